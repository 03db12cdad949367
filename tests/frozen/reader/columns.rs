//! "Column files": from an address to its bytes.

use std::cell::{Cell, RefCell};
use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::PathBuf;

use super::encryption::Secrets;
use super::record::{Entries, Record, Segment, label};
use super::wire::{Address, Id, Pair, Wire, checksum, whole};

const PAGE: usize = 4096;
const PAYLOAD: usize = 4080;

pub struct Store {
    pool: Id,
    drives: BTreeMap<Id, PathBuf>,
    pub record: Record,
    pub segments: BTreeMap<Pair, Segment>,
    /// How many of the stripes read so far lacked a column.
    pub incomplete: Cell<usize>,
    /// An encrypted pool has them once it is unlocked.
    secrets: Option<Secrets>,
    stripes: RefCell<BTreeMap<(Pair, u64), Vec<u8>>>,
}

impl Store {
    pub fn open(paths: &[PathBuf]) -> Store {
        let (pool, record) = (label(&paths[0]).0, Record::newest(paths));
        let mut store = Store {
            pool,
            drives: paths.iter().map(|path| (label(path).1, path.clone())).collect(),
            segments: record.changes.segments.clone(),
            record,
            incomplete: Cell::new(0),
            secrets: None,
            stripes: RefCell::default(),
        };
        let base: Vec<u8> =
            store.record.base.iter().flat_map(|&block| store.block(block)).collect();
        if !base.is_empty() {
            for (id, segment) in whole(&base, Entries::read).segments {
                if !store.record.changes.gone.contains(&id) {
                    store.segments.entry(id).or_insert(segment);
                }
            }
        }
        store
    }

    /// Puts the plain root into the record, and unseals every block from now on. The base of the table,
    /// which is not sealed, has been read already. Returns `None` if the key opens no slot.
    pub fn unlock(mut self, key: &[u8]) -> Option<Store> {
        let master =
            self.record.key_slots.iter().rev().find_map(|slot| slot.open(self.pool, key))?;
        let (secrets, root) = Secrets::unseal_root(self.pool, master, &self.record.root);
        (self.secrets, self.record.root) = (Some(secrets), root);
        self.stripes.get_mut().clear();
        Some(self)
    }

    pub fn block(&self, at: Address) -> Vec<u8> {
        let mut stripes = self.stripes.borrow_mut();
        let stripe = stripes.entry((at.segment, at.start)).or_insert_with(|| match &self.secrets {
            Some(secrets) => secrets.unseal_stripe(at, &self.stripe(at)),
            None => self.stripe(at),
        });
        stripe[at.offset as usize..][..at.length as usize].to_vec()
    }

    /// The slot of the drive whose lane has all of an unsealed block, if any has.
    pub fn lane_of(&self, at: Address) -> Option<u64> {
        let (segment, cell_size) = (&self.segments[&at.segment], self.cell_size(at) as u64);
        let mut taken = BTreeSet::new();
        segment.code.columns.iter().zip(&segment.slots).find_map(|(cells, &slot)| {
            let start = taken.len() as u64 * cell_size;
            taken.extend(cells.iter().filter(|cell| cell.len() == 1).map(|cell| cell[0]));
            (start <= at.offset && at.offset + at.length <= taken.len() as u64 * cell_size)
                .then_some(slot)
        })
    }

    /// The pages of a stripe in a column of this height, not counting the header.
    fn pages(&self, at: Address, height: usize) -> std::ops::Range<usize> {
        let tallest = self.segments[&at.segment].code.columns.iter().map(Vec::len).max().unwrap();
        let page = |position: u64| (position as usize * height).div_ceil(tallest);
        page(at.start)..page(at.start + at.span)
    }

    fn cell_size(&self, at: Address) -> usize {
        let heights = self.segments[&at.segment].code.columns.iter().map(Vec::len);
        heights.map(|height| self.pages(at, height).len() * PAYLOAD / height).min().unwrap() / 16
            * 16
    }

    fn stripe(&self, at: Address) -> Vec<u8> {
        let (columns, cell_size) = (&self.segments[&at.segment].code.columns, self.cell_size(at));

        let (mut equations, mut is_complete) = (Vec::new(), true);
        for (column, cells) in columns.iter().enumerate() {
            let Some(payload) = self.payload(at, column, self.pages(at, cells.len())) else {
                is_complete = false;
                continue;
            };
            for (cell, bytes) in cells.iter().zip(payload.chunks(cell_size)) {
                equations.push((cell.iter().copied().collect(), bytes.to_vec()));
            }
        }
        self.incomplete.update(|count| count + usize::from(!is_complete));

        let mut fragments = solve(equations);
        let every: BTreeSet<_> = columns.iter().flatten().flatten().collect();
        assert_eq!(fragments.len(), every.len(), "too few columns");
        let plain = columns.iter().flatten().filter(|cell| cell.len() == 1).flatten();
        plain.chain(every).filter_map(|number| fragments.remove(number)).flatten().collect()
    }

    /// What one column holds of a stripe, if all of that verifies.
    fn payload(
        &self,
        at: Address,
        column: usize,
        pages: std::ops::Range<usize>,
    ) -> Option<Vec<u8>> {
        let Segment { salt, code, slots, .. } = &self.segments[&at.segment];
        let (epoch, sequence) = at.segment;
        let drive = self.drives.get(self.record.members.get(&slots[column])?)?;
        let name =
            format!("{:06x}/{epoch:08x}{sequence:08x}-{salt:08x}-{column:02}", sequence / 1024);
        let file = fs::read(drive.join("peelfs").join(name)).ok()?;

        let numbers = [epoch as u32, sequence as u32, *salt, column as u32].map(u32::to_le_bytes);
        let identity = [&self.pool, numbers.as_flattened()].concat();
        let read = |pages: std::ops::Range<usize>, stripe: [u64; 2]| {
            let mut payload = Vec::new();
            for number in pages {
                let page = file.get(number * PAGE..(number + 1) * PAGE)?;
                let mut trailer = Wire(&page[PAYLOAD..]);
                let named = [trailer.u32(), trailer.u32()].map(u64::from);
                let seed = checksum(0, &identity).wrapping_add(number as u64);
                (trailer.u64() == checksum(seed, &page[..PAGE - 8])).then_some(())?;
                assert_eq!(named, stripe);
                payload.extend(&page[..PAYLOAD]);
            }
            Some(payload)
        };

        let [version, length] = [1, code.bytes.len() as u32].map(u32::to_le_bytes);
        let mut header = [&b"PEELFSCO"[..], &version, &identity, &length, &code.bytes].concat();
        let first = header.len().div_ceil(PAYLOAD);
        header.resize(first * PAYLOAD, 0);
        assert!(read(0..first, [0, 0])? == header, "another header");
        read(first + pages.start..first + pages.end, [at.start, at.span])
    }
}

/// Some fragments, and their XOR.
type Equation = (BTreeSet<u64>, Vec<u8>);

/// Gauss-Jordan elimination. Cells beyond those needed must agree with the others.
fn solve(equations: Vec<Equation>) -> BTreeMap<u64, Vec<u8>> {
    let cancel = |fragment: u64, from: &mut Equation, with: &Equation| {
        if from.0.contains(&fragment) {
            from.0 = &from.0 ^ &with.0;
            from.1.iter_mut().zip(&with.1).for_each(|(byte, other)| *byte ^= other);
        }
    };
    let mut pivots: BTreeMap<u64, Equation> = BTreeMap::new();
    for mut equation in equations {
        pivots.iter().for_each(|(&fragment, pivot)| cancel(fragment, &mut equation, pivot));
        let Some(&fragment) = equation.0.first() else {
            assert!(equation.1.iter().all(|&byte| byte == 0), "the parity is wrong");
            continue;
        };
        pivots.values_mut().for_each(|pivot| cancel(fragment, pivot, &equation));
        pivots.insert(fragment, equation);
    }
    pivots.into_iter().map(|(fragment, (_, bytes))| (fragment, bytes)).collect()
}
