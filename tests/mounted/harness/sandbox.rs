//! A test's folder, with a time-out, and cleaned up when the test passes, fails or is interrupted.

use std::fs;
use std::io::Write;
use std::path::{Path, PathBuf};
use std::sync::{Arc, LazyLock, Once, Weak};
use std::thread;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use rustix::process::Pid;
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};
use signal_hook::iterator::Signals;

use super::teardown;

/// Under User-Mode Linux, programs start many times more slowly, so `scripts/boot` sets more seconds.
pub static TIME_OUT: LazyLock<Duration> = LazyLock::new(|| {
    let seconds = std::env::var("PEELFS_TEST_TIME_OUT").map_or(300, |text| text.parse().unwrap());
    Duration::from_secs(seconds)
});
/// How long a test may take to notice that its mounts are gone.
const GRACE: Duration = Duration::from_secs(60);

static SITES: Mutex<Vec<Weak<Site>>> = Mutex::new(Vec::new());

pub struct Sandbox(pub(super) Arc<Site>);

pub(super) struct Site {
    root: PathBuf,
    deadline: Instant,
    /// The process groups of the commands that are running.
    pub groups: Mutex<Vec<Pid>>,
}

impl Site {
    fn release(&self) -> bool {
        teardown::release(&self.root, &self.groups.lock())
    }

    fn remove(&self) {
        if self.release() {
            super::sockets::remove_stale(&self.root);
            let _ = fs::remove_dir_all(&self.root);
        }
    }
}

impl Sandbox {
    pub fn new() -> Sandbox {
        static WATCHDOG: Once = Once::new();
        WATCHDOG.call_once(|| {
            let signals = Signals::new([SIGINT, SIGTERM, SIGHUP]).unwrap();
            thread::spawn(|| watch(signals));
        });
        // A child that another test starts would hold copies of this test's descriptors for a
        // moment, and make its mounts busy. So each test gets a table of its own.
        // SAFETY: a test passes descriptors only to threads that it starts after this, which
        // share its table, and the watchdog holds none of a test's.
        unsafe { libc::unshare(libc::CLONE_FILES) };
        let folder = tempfile::TempDir::with_prefix("peelfs-test-").unwrap();
        let site = Arc::new(Site {
            root: folder.keep().canonicalize().unwrap(),
            deadline: Instant::now() + *TIME_OUT,
            groups: Mutex::default(),
        });
        SITES.lock().push(Arc::downgrade(&site));
        Sandbox(site)
    }

    pub fn root(&self) -> &Path {
        &self.0.root
    }

    /// Whether no mount and no daemon is left in it.
    pub fn is_vacant(&self) -> bool {
        teardown::mounts_under(self.root()).is_empty()
            && teardown::daemons_under(self.root()).is_empty()
    }

    fn logs(&self) -> String {
        let entries = fs::read_dir(self.root()).into_iter().flatten().flatten();
        entries
            .map(|entry| entry.path())
            .filter(|path| path.extension().is_some_and(|end| end == "log"))
            .filter_map(|path| fs::read_to_string(path).ok())
            .collect()
    }
}

impl Drop for Sandbox {
    fn drop(&mut self) {
        let (logs, is_late) = (self.logs(), Instant::now() > self.0.deadline);
        self.0.remove();
        let lines: Vec<_> = logs.lines().collect();
        let tail = lines[lines.len().saturating_sub(30)..].join("\n");
        eprintln!("The daemons' logs end with:\n{tail}");
        if is_late {
            eprintln!("The test timed out after {:?}.", *TIME_OUT);
        }
        if !thread::panicking() {
            assert!(!is_late, "timed out");
            assert!(!logs.contains("panicked"), "a daemon panicked");
        }
    }
}

/// Takes a late test's mounts and processes away, which fails whatever call it is stuck in.
fn watch(mut signals: Signals) {
    loop {
        thread::sleep(Duration::from_millis(200));
        let listed = SITES.lock();
        let sites: Vec<_> = listed.iter().filter_map(Weak::upgrade).collect();
        let now = Instant::now();
        let stuck = sites.iter().find(|site| now > site.deadline + GRACE);
        if let Some(site) = stuck {
            let _ = writeln!(std::io::stderr(), "the test in {:?} is stuck", site.root);
        }
        if stuck.is_some() || signals.pending().next().is_some() {
            // The list stays locked, so that no other test starts.
            sites.iter().for_each(|site| site.remove());
            std::process::exit(1);
        }
        drop(listed);
        for site in sites.iter().filter(|site| now > site.deadline) {
            site.release();
        }
    }
}
