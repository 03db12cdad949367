//! Keeping the drives' open files within the process's limit.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

/// Left for all but the drives: the mount, the control socket, the log and the hook.
const FOR_THE_PROCESS: u64 = 48;
/// What a drive uses beside the files that it keeps open: its directory, and the files and folders
/// that its threads have open for a moment.
const FOR_EACH_DRIVE: u64 = 10;
/// One file kept open to be read, and one to be written with the two folders above it.
const FOR_EACH_KEPT: u64 = 4;
const FEWEST_KEPT: u64 = 2;
const MOST_KEPT: u64 = 32;

/// Like the limit itself, this belongs to the process.
static KEPT: AtomicUsize = AtomicUsize::new(MOST_KEPT as usize);

/// How many files a drive may keep open for reading, and how many for writing.
pub(super) fn files_to_keep() -> usize {
    KEPT.load(Relaxed)
}

/// Shares the process's limit on open files among this many drives, or says why it is too low.
pub fn check_descriptors(drives: usize) -> Result<(), String> {
    let maximum = getrlimit(Resource::Nofile).maximum;
    // Any process may raise its soft limit to the hard one. If that fails, the old one counts.
    let _ = setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum });
    let limit = getrlimit(Resource::Nofile).current.unwrap_or(u64::MAX);
    KEPT.store(share(limit, drives as u64)? as usize, Relaxed);
    Ok(())
}

fn share(limit: u64, drives: u64) -> Result<u64, String> {
    let needed = FOR_THE_PROCESS + drives * (FOR_EACH_DRIVE + FEWEST_KEPT * FOR_EACH_KEPT);
    if limit < needed {
        return Err(format!(
            "{drives} drives need {needed} open files, but the limit is {limit}; raise it with \
             `ulimit -n`, or with LimitNOFILE in the systemd unit"
        ));
    }
    let each = (limit - FOR_THE_PROCESS) / drives.max(1);
    Ok(((each - FOR_EACH_DRIVE) / FOR_EACH_KEPT).min(MOST_KEPT))
}

#[test]
fn the_limit_is_shared_out_or_named() {
    assert_eq!((share(1024, 6), share(1024, 32), share(156, 6)), (Ok(32), Ok(5), Ok(2)));
    assert!(share(64, 6).unwrap_err().contains("need 156 open files, but the limit is 64"));
}
