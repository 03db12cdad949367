//! Giving a small pool the segment table of a large one, as docs/format.md describes it.
//!
//! The added segments count as full of live blocks, but no file uses those. Their column files have
//! the right lengths and are all holes. So the pool is healthy for as long as nothing reads them.

#[expect(dead_code, reason = "the frozen pools' reader needs more of it")]
#[path = "../../../tests/frozen/reader/wire.rs"]
mod wire;

use std::fs::{self, File};
use std::ops::Range;
use std::path::{Path, PathBuf};

use wire::{Wire, checksum};

const HEADER_BYTES: usize = 64;
/// A full segment's length in pages, which is 256 MiB in each column.
const POSITIONS: u64 = 1 << 16;
/// What a full segment of a 4+2 pool holds.
const FULL_BYTES: u64 = POSITIONS * 4080 * 4;

/// Adds segments to a closed 4+2 pool whose first segment holds file data, and that has no base yet.
pub fn add_segments(drives: &[PathBuf], count: u64) {
    std::thread::scope(|scope| {
        for (slot, drive) in (0..).zip(drives) {
            scope.spawn(move || {
                let home = drive.join("peelfs");
                let [added, same] = ["commit-a", "commit-b"].map(|name| {
                    let (record, added) = extend(&fs::read(home.join(name)).unwrap(), count);
                    fs::write(home.join(name), record).unwrap();
                    added
                });
                assert!(added == same, "the two records are of different states");
                added.make_files(&home, slot);
            });
        }
    });
}

/// The segments that are added. They are like the pool's first, and take turns on the drives as
/// real ones do.
#[derive(PartialEq)]
struct Added {
    epoch: u64,
    sequences: Range<u64>,
    salt: u32,
    code: u64,
    header_pages: u64,
}

impl Added {
    const WIDTH: u64 = 6;

    fn put_entries(&self, out: &mut Vec<u8>) {
        for sequence in self.sequences.clone() {
            // Every fourth has dead space, enough for `df` to count but too little to be compacted.
            let live = if sequence % 4 == 0 { FULL_BYTES / 10 * 9 } else { FULL_BYTES };
            put_numbers(out, &[self.epoch, sequence]);
            out.extend(self.salt.to_le_bytes());
            put_numbers(out, &[0, self.code, POSITIONS, live]);
            for column in 0..Self::WIDTH {
                put_numbers(out, &[(column + sequence) % Self::WIDTH, 0]);
            }
        }
    }

    fn make_files(&self, home: &Path, slot: u64) {
        let Self { epoch, salt, .. } = self;
        for sequence in self.sequences.clone() {
            let folder = home.join(format!("{:06x}", sequence / 1024));
            if sequence % 1024 == 0 {
                fs::create_dir(&folder).unwrap();
            }
            let column = (slot + Self::WIDTH - sequence % Self::WIDTH) % Self::WIDTH;
            let name = format!("{epoch:08x}{sequence:08x}-{salt:08x}-{column:02}");
            let file = File::create(folder.join(name)).unwrap();
            file.set_len((self.header_pages + POSITIONS) * 4096).unwrap();
        }
    }
}

fn put_numbers(out: &mut Vec<u8>, numbers: &[u64]) {
    for mut number in numbers.iter().copied() {
        while number >= 0x80 {
            out.push(number as u8 | 0x80);
            number >>= 7;
        }
        out.push(number as u8);
    }
}

/// A record file whose record carries `count` more segments.
fn extend(file: &[u8], count: u64) -> (Vec<u8>, Added) {
    let length = Wire(&file[36..]).u32() as usize;
    let old = &file[HEADER_BYTES..][..length];
    let mut wire = Wire(old);
    let read_so_far = |wire: &Wire| old.len() - wire.0.len();

    skip_to_next_sequence(&mut wire);
    let mut body = old[..read_so_far(&wire)].to_vec();
    let next = wire.num();
    put_numbers(&mut body, &[next + count]);

    let start = read_so_far(&wire);
    assert!(wire.list(Wire::address).is_empty(), "the pool has a base already");
    let codes = wire.list(Wire::blob);
    body.extend(&old[start..read_so_far(&wire)]);
    put_numbers(&mut body, &[wire.num() + count]);

    let rest = wire.0;
    let ((epoch, _), salt, bits, code) = (wire.pair(), wire.u32(), wire.u8(), wire.num());
    assert_eq!(bits, 0, "the first segment is not one of plain file data");
    let header_pages = (48 + codes[code as usize].len() as u64).div_ceil(4080);
    let added = Added { epoch, sequences: next..next + count, salt, code, header_pages };
    added.put_entries(&mut body);
    body.extend(rest);

    let mut record = file[..36].to_vec();
    record.extend((body.len() as u32).to_le_bytes());
    record.extend(&file[40..48]);
    record.extend(checksum(0, &body).to_le_bytes());
    record.extend(checksum(0, &record).to_le_bytes());
    record.extend(body);
    record.resize(record.len().next_multiple_of(4096).max(file.len()), 0);
    (record, added)
}

fn skip_to_next_sequence(wire: &mut Wire) {
    let _stamps = wire.nums::<6>();
    let _forks = wire.list(|fork| (fork.nums::<3>(), fork.list(Wire::id)));
    let _participants = wire.list(Wire::id);
    let _earlier_rules = wire.list(|rule| (rule.list(Wire::id), rule.num()));
    assert_eq!(wire.nums(), [0, 2], "the policy is not `auto` with a tolerance of 2");
    let _restripe = wire.opt(Wire::nums::<3>);
    let _next_slot = wire.num();
    let _members = wire.list(|member| {
        let _identity = (member.num(), member.id(), member.blob(), member.nums::<2>());
        (member.opt(|old| (old.id(), old.blob())), member.nums::<5>())
    });
}
