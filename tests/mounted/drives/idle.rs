//! An idle pool leaves its drives alone.

use std::fs;
use std::mem::MaybeUninit;
use std::thread::sleep;
use std::time::Duration;

use rustix::fs::inotify::{self, CreateFlags, WatchFlags};

use crate::harness::{Directory, Ext4, Files, MIB, within};

#[test]
fn nothing_is_held_open_a_second_after_its_last_use() {
    let sandbox = sandbox!();
    let pool = sandbox.pool(4, Directory, "");
    pool.mount();
    let pid = &pool.status()["pid"];
    let holds_nothing = || {
        let handles = fs::read_dir(format!("/proc/{pid}/fd")).unwrap().flatten();
        let mut targets = handles.filter_map(|handle| fs::read_link(handle.path()).ok());
        !targets.any(|target| pool.drives.iter().any(|d| target.starts_with(&d.path)))
    };
    // The rest is for a busy machine to get round to it.
    let is_let_go = || within(Duration::from_millis(1500), holds_nothing);

    let mut files = Files::sample(&pool, "files", 16);
    // A file that is open in the mount must keep nothing open on a drive.
    let _open = fs::File::open(files.folder.join("large")).unwrap();
    pool.sh("peelfs sync").ok();
    assert!(is_let_go(), "after writing");
    files.verify();
    assert!(is_let_go(), "after reading");
    files.write("later", MIB);
    pool.sh("peelfs scrub").ok();
    assert!(is_let_go(), "after a scrub");
}

#[test]
fn neither_time_nor_status_nor_df_wakes_a_drive() {
    let sandbox = sandbox!(Loop);
    let pool = sandbox.pool(4, Ext4(64), "");
    pool.mount();
    let requests = || -> Vec<_> { pool.drives.iter().map(|drive| drive.requests()).collect() };
    let at_first = requests();
    Files::sample(&pool, "files", 8).verify();
    pool.sh("peelfs sync; sleep 3").ok();
    // Freezing makes ext4 finish what it would otherwise write some time later.
    for drive in &pool.drives {
        drive.freeze();
        drive.thaw();
    }

    // The page cache would hide a read from the loop device, but not from inotify.
    let watcher = inotify::init(CreateFlags::CLOEXEC | CreateFlags::NONBLOCK).unwrap();
    for drive in &pool.drives {
        for folder in [drive.path.clone(), drive.path.join("peelfs")] {
            inotify::add_watch(&watcher, folder, WatchFlags::ACCESS | WatchFlags::MODIFY).unwrap();
        }
    }
    let before = requests();
    assert_ne!(before, at_first, "the counters do not count");
    // Longer than the five seconds between commits.
    for _ in 0..7 {
        pool.sh("peelfs status; peelfs status --prometheus; df mnt").ok();
        sleep(Duration::from_secs(1));
    }
    assert_eq!(requests(), before, "reads, writes and flushes");
    let mut buffer = [MaybeUninit::uninit(); 4096];
    let mut events = inotify::Reader::new(&watcher, &mut buffer);
    assert!(events.next().is_err(), "a drive was read or written");
}
