//! The order in which locks are taken. This is the only place where it is written down.
//!
//! A thread may wait for a lock only if that lock comes later in [`Rank`] than every lock that the
//! thread holds already. Then no two threads can wait for each other. Debug builds check this.

/// A lock's place in the order, from the first to be taken to the last.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Rank {
    /// The daemon takes the drives that have left the pool out of the config file.
    RetiredDrives,
    /// The daemon compares the pool's health with what it last reported.
    Report,
    /// Upkeep stops its jobs, and calls their work off.
    Cancel,
    /// Upkeep chooses and runs a background job.
    Background,
    /// Upkeep moves files onto one drive each.
    Regroup,
    /// Upkeep works on one segment, or changes the pool's drives or code.
    UpkeepStep,
    /// Upkeep fills the cache drives.
    CacheFill,
    /// The live files are being rolled back, or received from a stream.
    Restore,
    /// A writer that found the pool full frees space.
    Reclaim,
    /// The filesystem makes a commit.
    Checkpoint,
    /// The right to append stripes. A commit keeps it from freezing the state until it has its draft.
    Append,
    /// The filesystem's tree and write buffer. Every request needs it, so it is never held while
    /// waiting for a drive.
    FsState,
    /// A thread waits until the files that commits have freed are deleted.
    DeletionWait,
    /// The store writes or verifies commit records.
    Commit,
    /// The store waits for the syncs of stripes.
    SyncWait,
    /// The segments that are being appended to.
    OpenSegments,
    /// The store plans and queues a batch of reading ahead.
    ReadAhead,
    /// The store probes paths for drives, and attaches them.
    Probe,
    /// The pool's members. From here on, no lock is ever held while waiting for a drive.
    Members,
    /// The stripes that are not durable yet.
    Unsynced,
    /// The segment table.
    Segments,
    /// The filesystem's lookup counts.
    LookupCounts,
    /// Any lock under which no other lock of this list is taken.
    Leaf,
}

impl Rank {
    /// Whether a thread may wait for a drive while it holds a lock of this rank.
    pub fn may_be_held_across_io(self) -> bool {
        self < Self::Members && self != Self::FsState
    }
}
