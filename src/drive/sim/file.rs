//! One file of a simulated drive, and what a power cut leaves of it.

use std::collections::BTreeMap;
use std::time::Duration;

use fastrand::Rng;

const SECTOR: usize = 512;

#[derive(Clone, Default)]
pub struct File {
    pub bytes: Vec<u8>,
    /// `None` until the name is durable.
    pub synced: Option<Vec<u8>>,
    pub unsynced: Vec<(usize, Vec<u8>)>,
    /// The pages that give `EIO`.
    pub bad: BTreeMap<usize, BadSector>,
}

#[derive(Clone, Copy, Default)]
pub struct BadSector {
    /// How long it takes to fail.
    pub delay: Duration,
    /// Writing it does not repair it.
    pub is_lasting: bool,
    /// It fails only this many times.
    pub failures: Option<u32>,
}

pub fn put(bytes: &mut Vec<u8>, offset: usize, data: &[u8]) {
    bytes.resize(bytes.len().max(offset + data.len()), 0);
    bytes[offset..][..data.len()].copy_from_slice(data);
}

impl File {
    pub fn durable(bytes: Vec<u8>) -> Self {
        Self { synced: Some(bytes.clone()), bytes, ..Self::default() }
    }

    pub fn sync(&mut self) {
        let synced = self.synced.get_or_insert_default();
        self.unsynced.drain(..).for_each(|(offset, data)| put(synced, offset, &data));
    }

    /// What is left after a power cut.
    pub fn after_cut(mut self, rng: &mut Rng) -> Option<Self> {
        let mut bytes = self.synced.or_else(|| rng.bool().then(Vec::new))?;
        let durable_len = bytes.len();
        rng.shuffle(&mut self.unsynced);
        for (offset, data) in self.unsynced {
            let fate = rng.u8(..3);
            for (index, sector) in data.chunks(SECTOR).enumerate().filter(|_| fate > 0) {
                match if fate == 1 { 0 } else { rng.u8(..8) } {
                    0..=4 => put(&mut bytes, offset + index * SECTOR, sector),
                    5 => put(&mut bytes, offset + index * SECTOR, &[rng.u8(..); SECTOR]),
                    _ => {}
                }
            }
        }
        let longest = self.bytes.len().max(durable_len);
        let len = [durable_len, bytes.len(), longest, rng.usize(durable_len..=longest)];
        bytes.resize(len[rng.usize(..len.len())], 0);
        Some(Self { synced: Some(bytes.clone()), bytes, unsynced: Vec::new(), bad: self.bad })
    }
}
