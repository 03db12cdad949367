//! Sizes and times that a pool may be opened with. None of them is part of the format.

use std::time::Duration;

use super::crypto::KeyCost;

#[derive(Clone, Debug)]
pub struct Tuning {
    /// Bytes of tree nodes kept in memory.
    pub node_cache: usize,
    /// Bytes of pages that are read ahead, whether they have arrived or not.
    pub read_cache: usize,
    /// How long a drive may be silent, while the others answer, before it is dropped.
    pub timeout: Duration,
    /// The shortest wait before a faulty drive is tried again; longer waits are multiples of it.
    pub retry: Duration,
    /// With a seed, on the simulator's clock, a run can be replayed.
    pub seed: Option<u64>,
    /// Pages in a full stripe's tallest column. 192 makes requests that keep a disk streaming.
    pub stripe_pages: u32,
    /// The least and most bytes in a column file; between them, a 200th of its drive.
    pub column_bytes: (u64, u64),
    /// Bytes left free on each drive for its own filesystem.
    pub slack: u64,
    /// The least and most bytes of ballast on a drive; between them, five of its full columns.
    pub ballast_bytes: (u64, u64),
    /// How many changed segments a commit record carries before the table gets a new base.
    pub table_changes: usize,
    /// About how many of a drive's column files are surveyed before it is attached.
    pub files_surveyed_first: usize,
    /// The length of a new record file, so that a full drive can still take a commit record.
    pub record_file_bytes: usize,
    /// The most bytes of stripes that may wait in memory for their sync. Up to that, the limit is
    /// a part of the ballast, and so grows with the number of drives.
    pub unsynced_bytes: usize,
    /// The size that tree nodes aim for.
    pub node_bytes: usize,
    /// Written data is compressed in frames that end at multiples of this. The format allows 64 KiB.
    pub frame_bytes: usize,
    /// Bytes of changes that an fsync may carry in the commit record itself.
    pub carried_bytes: usize,
    /// Cache drives hold the files that are no longer than this.
    pub small_file_bytes: u64,
    /// What each try of a new passphrase is to cost.
    pub key_cost: KeyCost,
}

impl Default for Tuning {
    fn default() -> Self {
        Self {
            node_cache: 128 << 20,
            read_cache: 96 << 20,
            timeout: Duration::from_secs(15),
            retry: Duration::from_secs(1),
            seed: None,
            stripe_pages: 192,
            column_bytes: (1 << 20, 256 << 20),
            slack: 512 << 10,
            ballast_bytes: (3 << 20, 128 << 20),
            table_changes: 128,
            files_surveyed_first: 2048,
            record_file_bytes: 256 << 10,
            unsynced_bytes: 128 << 20,
            node_bytes: 8 << 10,
            frame_bytes: 64 << 10,
            carried_bytes: 64 << 10,
            small_file_bytes: 1 << 20,
            key_cost: KeyCost::USUAL,
        }
    }
}

impl Tuning {
    pub(super) fn rng(&self) -> fastrand::Rng {
        fastrand::Rng::with_seed(self.seed.unwrap_or_else(|| {
            let mut seed = [0; 8];
            rustix::rand::getrandom(&mut seed, rustix::rand::GetRandomFlags::empty())
                .expect("the kernel gives no random numbers");
            u64::from_le_bytes(seed)
        }))
    }
}
