//! What a run checks only on an encrypted pool. That no nonce repeats is checked where sealing is done.

use std::collections::BTreeSet;

use super::job::Job;
use super::operation::{Operation, noise};
use super::rig::Rig;
use super::trace::note;
use crate::drive::Volume;
use crate::fs::Error;
use crate::store::{self, Access, Unlock};
use crate::upkeep::Upkeep;

/// This many bytes do not turn up in ciphertext by chance.
const SAMPLE: usize = 8;
/// Each xattr's name starts so, with a digit. It stands for all that is in the tree.
const XATTR: &[u8] = b"user.";

/// The first bytes of each write.
#[derive(Default)]
pub struct Plaintexts(BTreeSet<Vec<u8>>);

impl Plaintexts {
    pub fn note(&mut self, operation: &Operation) {
        if let &Operation::Write(_, _, SAMPLE.., seed) = operation {
            self.0.insert(noise(seed, SAMPLE));
        }
    }

    /// Panics if the pool is encrypted, and any file on any of its drives shows what was written.
    pub fn check(&self, rig: &Rig) {
        // Looking at the first two bytes spares nearly every search.
        let start = |bytes: &[u8]| usize::from(u16::from_le_bytes([bytes[0], bytes[1]]));
        let mut may_start = vec![false; 1 << 16];
        self.0.iter().for_each(|sample| may_start[start(sample)] = true);
        may_start[start(XATTR)] = true;
        let is_plain = |window: &[u8]| {
            may_start[start(window)]
                && (self.0.contains(window)
                    || (window.starts_with(XATTR) && window[XATTR.len()].is_ascii_digit()))
        };

        for disk in rig.all_disks().filter(|_| rig.is_encrypted()) {
            for (name, bytes) in disk.platter().files() {
                let found = bytes.windows(SAMPLE).position(is_plain);
                assert!(
                    found.is_none(),
                    "{name} on {:?} holds plaintext at {found:?}",
                    disk.path()
                );
            }
        }
    }
}

/// Runs a job on the closed pool as a timer would. Faults may keep it from its end, but the lack of the
/// key must not. The mount that follows finds out whether it did harm.
pub fn maintain_without_key(rig: &mut Rig, job: Job) {
    rig.disks.iter().for_each(|disk| disk.platter().truth.restart());
    let result = rig.open_with(Access::ReadWrite, Unlock::Locked).and_then(|fs| {
        let outcome = job.run(&Upkeep::new(fs.clone()));
        let closed = fs.close();
        fs.store().close();

        let retired = fs.store().reshaper().take_retired();
        rig.disks.retain(|disk| !retired.iter().any(|path| path == disk.path()));
        closed.and(outcome)
    });
    note!("{job:?} without the key: {result:?}");
    assert!(!matches!(result, Err(Error::Store(store::Error::NeedsKey))), "{job:?} needs the key");
}
