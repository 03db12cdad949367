//! "A drive", "Commit records" and "The segment table".

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};

use super::encryption::KeySlot;
use super::notes::ScrubHistory;
use super::wire::{Address, Id, Pair, Wire, checksum, whole};

/// The ids of the pool and of the drive.
pub fn label(drive: &Path) -> (Id, Id) {
    let text = fs::read_to_string(drive.join("peelfs.label")).unwrap();
    let words: Vec<_> = text.split_whitespace().collect();
    let named = format!("peelfs pool {} drive {}", words[2], words[4]);
    assert_eq!(text, format!("{named} check {:016x}\n", checksum(0, named.as_bytes())).repeat(4));
    let id = |hex| u128::from_str_radix(hex, 16).unwrap().to_be_bytes();
    (id(words[2]), id(words[4]))
}

/// Feature bit 0.
pub const SNAPSHOTS: u64 = 1;
/// Feature bit 1.
pub const COMPRESSION: u64 = 1 << 1;
/// Feature bit 2.
pub const KEY_SLOTS: u64 = 1 << 2;
/// Feature bit 3.
pub const LAYOUTS: u64 = 1 << 3;
pub const ALL_FEATURES: u64 = SNAPSHOTS | COMPRESSION | KEY_SLOTS | LAYOUTS;

pub struct Record {
    pub features: u64,
    pub stamp: Pair,
    pub forks: usize,
    /// The zstd level for new data, or 0 for none.
    pub level: u64,
    /// Whether an unfinished recode is to rewrite all file data with that level.
    pub is_recompressing: bool,
    /// There are none unless the pool is encrypted.
    pub key_slots: Vec<KeySlot>,
    /// Whether the layout is `whole`.
    pub is_whole: bool,
    /// The drive in each slot.
    pub members: BTreeMap<u64, Id>,
    pub base: Vec<Address>,
    pub changes: Entries,
    pub root: Vec<u8>,
    pub scrub_history: Option<ScrubHistory>,
}

impl Record {
    /// The drives must agree on their forks.
    pub fn newest(drives: &[PathBuf]) -> Record {
        let pool = label(&drives[0]).0;
        let files = ["peelfs/commit-a", "peelfs/commit-b"];
        let files = drives.iter().flat_map(|path| files.map(|file| path.join(file)));
        let records = files.filter_map(|file| Record::read(&file, pool));
        records.max_by_key(|record| record.stamp).unwrap()
    }

    /// `None` if the file is empty or torn.
    fn read(file: &Path, pool: Id) -> Option<Record> {
        let bytes = fs::read(file).ok()?;
        let mut header = Wire(bytes.get(..64)?);
        let (magic, owner, version) = (header.take(8), header.id(), header.u32());
        let (_epoch, _salt, length) = (header.u32(), header.u32(), header.u32());
        let (features, of_body, of_header) = (header.u64(), header.u64(), header.u64());
        let body = bytes[64..].get(..length as usize)?;
        if (of_header, of_body) != (checksum(0, &bytes[..56]), checksum(0, body)) {
            return None;
        }
        assert_eq!((magic, owner, version), (&b"PEELFSCR"[..], pool, 1));
        assert_eq!(features & !ALL_FEATURES, 0, "an unknown feature");
        let scrub_history = ScrubHistory::read(&bytes[64 + body.len()..], of_body);
        Some(Record { scrub_history, ..whole(body, |body| Record::body(body, features)) })
    }

    fn body(wire: &mut Wire, features: u64) -> Record {
        let (stamp, _changed, _changed_before) = (wire.pair(), wire.pair(), wire.pair());
        let forks = wire.list(|fork| (fork.num(), fork.pair(), fork.list(Wire::id)));
        let _participants = wire.list(Wire::id);
        let _earlier_rules = wire.list(|rules| (rules.list(Wire::id), rules.num()));
        if wire.flag() {
            Code::read(wire.blob());
        } else {
            wire.num();
        }
        let _restripe = wire.opt(|goal| (goal.pair(), goal.flag()));
        let _next_seat = wire.num();
        let (level, is_recompressing) =
            if features & COMPRESSION == 0 { (0, false) } else { (wire.num(), wire.flag()) };
        assert!(level <= 19);
        let key_slots = if features & KEY_SLOTS == 0 { None } else { wire.opt(KeySlot::read_list) };
        let is_whole = features & LAYOUTS != 0 && wire.flag();
        let members = wire.list(|member| {
            let (slot, id, _path) = (member.num(), member.id(), member.blob());
            let (_offline, _draining) = (member.flag(), member.flag());
            let _replacing = member.opt(|old| (old.id(), old.blob()));
            let _counts = member.nums::<5>();
            (slot, id)
        });
        let _next_sequence = wire.num();
        Record {
            features,
            stamp,
            forks: forks.len(),
            level,
            is_recompressing,
            key_slots: key_slots.unwrap_or_default(),
            is_whole,
            members: members.into_iter().collect(),
            base: wire.list(Wire::address),
            changes: Entries::read(wire),
            root: wire.blob().to_vec(),
            scrub_history: None,
        }
    }
}

#[derive(Clone)]
pub struct Code {
    pub name: String,
    pub bytes: Vec<u8>,
    /// For each column its cells, and for each cell its fragments.
    pub columns: Vec<Vec<Vec<u64>>>,
}

impl Code {
    fn read(bytes: &[u8]) -> Code {
        whole(bytes, |wire| {
            let name = String::from_utf8(wire.blob().to_vec()).unwrap();
            let _tolerance = wire.num();
            let columns = wire.list(|column| column.list(|cell| cell.list(Wire::num)));
            Code { name, bytes: bytes.to_vec(), columns }
        })
    }
}

#[derive(Clone)]
pub struct Segment {
    pub salt: u32,
    pub code: Code,
    pub live_bytes: u64,
    pub is_grouped: bool,
    /// The slot of each column.
    pub slots: Vec<u64>,
}

#[derive(Default)]
pub struct Entries {
    pub segments: BTreeMap<Pair, Segment>,
    pub gone: Vec<Pair>,
}

impl Entries {
    pub fn read(wire: &mut Wire) -> Entries {
        let codes = wire.list(|code| Code::read(code.blob()));
        let segments = wire.list(|wire| {
            let (id, salt, bits) = (wire.pair(), wire.u32(), wire.u8());
            let [code, _length, live_bytes] = wire.nums();
            let code = codes[code as usize].clone();
            let slots = code.columns.iter().map(|_| wire.nums::<2>()[0]).collect();
            (id, Segment { salt, code, live_bytes, is_grouped: bits & 8 != 0, slots })
        });
        Entries { segments: segments.into_iter().collect(), gone: wire.list(Wire::pair) }
    }
}
