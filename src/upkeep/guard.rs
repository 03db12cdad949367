//! The rule that the background moves no blocks while any file is unreadable.
//!
//! The cause may be that the wrong drives are connected, such as old copies. Moving blocks and the
//! tree onto those would leave the right drives without them.

use std::collections::BTreeMap;
use std::time::Instant;

use crate::clock;
use crate::fs::Fs;
use crate::store::{PoolVersion, SegmentId};
use crate::sync::Mutex;

/// While files are unreadable, trying them again gets one part in this many of the time.
const WALK_SHARE: u32 = 50;

/// Finding out whether any file is unreadable takes a walk of the whole tree. So that is done only
/// while some segments are suspect, and again only once the answer may have changed.
#[derive(Default)]
pub struct MoveGuard {
    last_walk: Mutex<Option<Walk>>,
}

struct Walk {
    /// The suspect segments, each with its live bytes.
    suspects: BTreeMap<SegmentId, u64>,
    version: PoolVersion,
    found_unreadable: bool,
    /// If it did, the next walk waits until then.
    rest_until: Instant,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Verdict {
    Allowed,
    /// It stays so until something changes.
    Refused,
    /// It cannot be told yet, and is worth asking again.
    Undecided,
}

impl MoveGuard {
    /// Whether files were unreadable when it was last asked.
    pub fn has_refused(&self) -> bool {
        self.last_walk.lock().as_ref().is_some_and(|walk| walk.found_unreadable)
    }

    /// Whether blocks may be moved unasked. Only the background's one thread asks.
    pub fn ask(&self, fs: &Fs) -> Verdict {
        #[cfg(test)]
        if crate::planted::Bug::MoveUnasked.is_planted() {
            return Verdict::Allowed;
        }
        let repairer = fs.store().repairer();
        if !fs.store().is_surveyed() {
            return Verdict::Undecided;
        }
        let suspects = repairer.due(|due| due.suspect());
        let suspects: BTreeMap<_, _> = suspects.iter().map(|due| (due.id, due.live)).collect();
        if suspects.is_empty() {
            *self.last_walk.lock() = None;
            return Verdict::Allowed;
        }

        let version = repairer.version();
        let known = self.last_walk.lock().as_ref().and_then(|w| w.verdict_on(&suspects, &version));
        known.unwrap_or_else(|| self.walk(fs, suspects, version))
    }

    fn walk(&self, fs: &Fs, suspects: BTreeMap<SegmentId, u64>, version: PoolVersion) -> Verdict {
        let began = clock::now();
        let found_unreadable = !fs.unreadable_paths(&suspects.keys().copied().collect()).is_empty();
        if found_unreadable && !self.has_refused() {
            tracing::warn!(
                "some files cannot be read, so no data is moved unasked; make sure that the right \
                 drives are connected, and run `peelfs heal`"
            );
        }

        let rest_until = began + clock::since(began) * WALK_SHARE;
        *self.last_walk.lock() = Some(Walk { suspects, version, found_unreadable, rest_until });
        if found_unreadable { Verdict::Refused } else { Verdict::Allowed }
    }
}

impl Walk {
    /// Returns `None` if it takes another walk to tell.
    fn verdict_on(
        &self,
        suspects: &BTreeMap<SegmentId, u64>,
        version: &PoolVersion,
    ) -> Option<Verdict> {
        let has_same_drives = self.version.has_same_drives(version);
        if !self.found_unreadable {
            let is_no_worse = self.version.has_same_damage(version)
                && suspects.keys().all(|id| self.suspects.contains_key(id));
            return (has_same_drives && is_no_worse).then_some(Verdict::Allowed);
        }

        // Files become readable when drives return, and deleting them takes live bytes away.
        if has_same_drives && self.suspects == *suspects {
            return Some(Verdict::Refused);
        }
        (clock::now() < self.rest_until).then_some(Verdict::Undecided)
    }
}
