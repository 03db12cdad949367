//! Bugs that a test can switch on, to show that the simulator and the race tests find them.

use std::cell::Cell;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Bug {
    /// Every page is believed, whatever its checksum.
    SkipChecksums,
    /// The margin takes no account of known damage.
    IgnoreKnownDamage,
    /// `df` offers the reserve too.
    OfferTheReserve,
    /// What an absent drive may hold is called lost.
    GiveUpOnAbsentDrives,
    /// A repair is believed without being read back.
    TrustRepairs,
    /// A full drive is charged with a write error.
    BlameFullDrives,
    /// The background moves blocks although files are unreadable.
    MoveUnasked,
    /// The table gets a new base although the drives may be old copies.
    WriteBaseAnywhere,
    /// A change does not save the old value for the snapshots.
    ForgetOldValues,
    /// Deleting a snapshot drops the versions that an earlier one reads too.
    ExpireEveryVersion,
    /// A mount draws no secret of its own, so segments with the same id get the same key.
    ShareSegmentKeys,
    /// An encrypted pool's stripes are written in the clear.
    SkipSealing,
    /// Reclaiming reports that it has freed the space, and frees none.
    ReclaimNothing,
    /// Regrouping leaves some blocks where they are.
    LeaveBlocksAstray,
    /// What would be lost is worked out as if nothing could be read past the tolerance.
    ForecastTheWorst,
    /// The search for small files finds none.
    CacheNoFiles,
    /// A race: a commit notes which version it has made durable only when it ends, so it claims the
    /// changes that were made while it was waiting for the drives.
    ReadVersionLate,
    /// A race: a commit saves the filesystem's root after releasing the lock under which it prepared
    /// the store's part, so the root may name stripes that the commit does not cover.
    SaveRootLate,
    /// A race: blocks are moved without checking that they have not changed since they were read.
    MoveStaleBlocks,
}

thread_local! {
    static PLANTED: Cell<Option<Bug>> = const { Cell::new(None) };
}

impl Bug {
    /// It stays in place on this thread until another is planted.
    pub fn plant(self) {
        PLANTED.set(Some(self));
    }

    /// Takes out whichever bug is planted on this thread.
    pub fn remove() {
        PLANTED.set(None);
    }

    pub fn is_planted(self) -> bool {
        PLANTED.get() == Some(self)
    }
}
