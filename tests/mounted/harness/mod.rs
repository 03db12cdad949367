//! What the tests share. A test starts like this:
//!
//! ```ignore
//! let sandbox = sandbox!(Loop, Tool("git"));
//! let pool = sandbox.pool(6, Ext4(64), "--tolerate 2");
//! pool.mount();
//! pool.sh("git init mnt/repo && peelfs drive offline d0").ok();
//! ```

mod disk;
mod drive;
mod files;
mod load;
mod medium;
mod needs;
mod pool;
mod process;
mod sandbox;
mod sockets;
mod teardown;

use std::time::{Duration, Instant};

pub use files::{Files, MIB, noise, read_uncached, write_synced};
pub use medium::Medium::{
    self, Btrfs, Directory, Exfat, Ext4, FaultyExt4, Ntfs, Sshfs, Tmpfs, Xfs,
};
pub use medium::SFTP_SERVER;
pub use needs::{Need, are_met};
pub use pool::Pool;
pub use process::{Outcome, Process};
pub use sandbox::{Sandbox, TIME_OUT};

/// A [`Sandbox`], if this machine has FUSE and these [`Need`]s. If not, the test ends here.
macro_rules! sandbox {
    ($($need:expr),*) => {{
        use $crate::harness::Need::*;
        if !$crate::harness::are_met(&[Fuse, $($need),*]) {
            return;
        }
        $crate::harness::Sandbox::new()
    }};
}

/// Whether `condition` came to hold within `limit`.
pub fn within(limit: Duration, mut condition: impl FnMut() -> bool) -> bool {
    let deadline = Instant::now() + limit;
    loop {
        let is_last_try = Instant::now() >= deadline;
        if condition() {
            return true;
        }
        if is_last_try {
            return false;
        }
        std::thread::sleep(Duration::from_millis(50));
    }
}

/// Waits for something that must happen by itself.
#[track_caller]
pub fn eventually(what: &str, condition: impl FnMut() -> bool) {
    let limit = Duration::from_secs(60);
    assert!(within(limit, condition), "waited in vain until {what}");
}

/// Every way to choose `size` of `count` drives.
pub fn subsets(count: usize, size: usize) -> Vec<Vec<usize>> {
    let members = |bits: u32| (0..count).filter(|i| bits >> i & 1 == 1).collect();
    (0..1u32 << count).filter(|bits| bits.count_ones() as usize == size).map(members).collect()
}
