//! Noticing that drives come and go, without touching those that stay.
//!
//! The kernel tells us when the mount table changes, and when a drive's directory, a directory
//! above it or its label moves. Only then are present drives checked, so that they may sleep.
//! An inotify watch does not keep a filesystem from being unmounted.

use std::fs::File;
use std::io;
use std::mem::MaybeUninit;
use std::os::fd::OwnedFd;
use std::path::{Path, PathBuf};
use std::time::Duration;

use parking_lot::Condvar;
use rustix::event::{EventfdFlags, PollFd, PollFlags, Timespec};
use rustix::fs::inotify::{self, CreateFlags, WatchFlags};

use super::drives::is_present;
use crate::drive::LABEL_FILE;
use crate::mount_table;
use crate::store::Store;
use crate::sync::Mutex;

/// How often the paths of absent drives are probed.
const INTERVAL: Timespec = Timespec { tv_sec: 0, tv_nsec: 500_000_000 };

/// How long the mount table must stay unchanged before drives are probed. A probe in the middle
/// of `umount a b` would make a drive busy.
const QUIET_TIME: Duration = Duration::from_millis(150);

/// Waits for signs that a drive has come or gone. One thread calls [`Watch::round`] in a loop.
pub struct Watch {
    mount_table: File,
    /// Absent when the user's inotify instances are used up. A moved drive is then noticed
    /// at its next use.
    inotify: Option<OwnedFd>,
    /// An eventfd by which [`Watch::catch_up`] ends the wait of a round.
    wake: OwnedFd,
    /// The drives that have inotify watches.
    watched: Mutex<Vec<PathBuf>>,
    /// It has no rank because it is paired with a condition variable. No lock is taken under it.
    rounds: parking_lot::Mutex<Rounds>,
    finished: Condvar,
}

#[derive(Default)]
struct Rounds {
    /// How often [`Watch::catch_up`] has been called.
    asked: u64,
    /// How many of those calls came before the last finished probe began.
    served: u64,
}

impl Watch {
    pub fn new() -> io::Result<Watch> {
        Ok(Watch {
            mount_table: File::open(mount_table::PATH)?,
            inotify: inotify::init(CreateFlags::CLOEXEC | CreateFlags::NONBLOCK).ok(),
            wake: rustix::event::eventfd(0, EventfdFlags::CLOEXEC | EventfdFlags::NONBLOCK)?,
            watched: Mutex::default(),
            rounds: Default::default(),
            finished: Condvar::new(),
        })
    }

    /// Waits briefly until what happened before this call has been noticed.
    pub fn catch_up(&self) {
        let mut rounds = self.rounds.lock();
        rounds.asked += 1;
        let ticket = rounds.asked;
        let _ = rustix::io::write(&self.wake, &1u64.to_ne_bytes());
        self.finished.wait_while_for(
            &mut rounds,
            |rounds| rounds.served < ticket,
            Duration::from_secs(1),
        );
    }

    /// Waits for a change or for the interval. After a change the store checks all its drives, and
    /// otherwise it probes only the paths of absent ones.
    pub fn round(&self, store: &Store) {
        let drives = store.health().drives.into_iter().filter(is_present);
        let mut changed = self.cover(drives.map(|drive| drive.path).collect());
        if !changed && self.wait(&INTERVAL) {
            changed = true;
            for _ in 0..5 {
                std::thread::sleep(QUIET_TIME);
                if !self.wait(&Timespec::default()) {
                    break;
                }
            }
        }

        let _ = rustix::io::read(&self.wake, &mut [0; 8]);
        let ticket = self.rounds.lock().asked;
        // The kernel is polled once more after the ticket is read, so that this round covers every
        // change that came before a waiting call of `catch_up`.
        if self.wait(&Timespec::default()) || changed {
            store.check_drives();
        } else {
            store.probe_for_drives();
        }

        self.rounds.lock().served = ticket;
        self.finished.notify_all();
    }

    /// Watches these drives. Returns whether any is new, and so may have moved unseen.
    fn cover(&self, drives: Vec<PathBuf>) -> bool {
        // Adding a watch can wait for a drive, so it is not done under the lock.
        let before = std::mem::replace(&mut *self.watched.lock(), drives.clone());
        let new: Vec<_> = drives.iter().filter(|drive| !before.contains(drive)).collect();
        new.iter().for_each(|drive| self.add(drive));
        !new.is_empty()
    }

    fn add(&self, drive: &Path) {
        let Some(inotify) = &self.inotify else { return };
        let itself = WatchFlags::MOVE_SELF | WatchFlags::DELETE_SELF | WatchFlags::MASK_ADD;
        let entries = WatchFlags::DELETE
            | WatchFlags::MOVED_FROM
            | WatchFlags::MOVED_TO
            | WatchFlags::CLOSE_WRITE;
        // A path that is gone already is found out by the check that follows.
        let _ = inotify::add_watch(inotify, drive, itself | entries);
        for above in drive.ancestors() {
            let _ = inotify::add_watch(inotify, above, itself | WatchFlags::DONT_FOLLOW);
        }
    }

    /// Waits up to `limit` for a notification. Returns whether a present drive may have moved.
    fn wait(&self, limit: &Timespec) -> bool {
        let mut sources = vec![
            PollFd::new(&self.mount_table, PollFlags::PRI),
            PollFd::new(&self.wake, PollFlags::IN),
        ];
        sources.extend(self.inotify.iter().map(|inotify| PollFd::new(inotify, PollFlags::IN)));
        let _ = rustix::event::poll(&mut sources, Some(limit));

        let mut moved = false;
        if let Some(inotify) = &self.inotify {
            let mut buffer = [MaybeUninit::uninit(); 4096];
            let mut events = inotify::Reader::new(inotify, &mut buffer);
            while let Ok(event) = events.next() {
                let ours = |name: &[u8]| name == LABEL_FILE.as_bytes() || name == b"peelfs";
                moved |= event.file_name().is_none_or(|name| ours(name.to_bytes()));
            }
        }
        if moved {
            // Watches follow inodes, and other inodes may be at these paths now.
            self.watched.lock().clear();
        }
        moved || !sources[0].revents().is_empty()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn moves_of_a_drive_its_label_or_its_parent_are_noticed_but_other_files_are_not() {
        for (moved, expected) in [
            ("top/drive", true),
            ("top", true),
            (&format!("top/drive/{LABEL_FILE}"), true),
            ("top/drive/other", false),
        ] {
            let folder = tempfile::tempdir().unwrap();
            let drive = folder.path().join("top/drive");
            std::fs::create_dir_all(&drive).unwrap();
            for name in [LABEL_FILE, "other"] {
                std::fs::write(drive.join(name), "").unwrap();
            }
            let watch = Watch::new().unwrap();
            assert!(watch.cover(vec![drive.clone()]));
            std::fs::rename(folder.path().join(moved), folder.path().join("away")).unwrap();
            watch.wait(&Timespec::default());
            assert_eq!(watch.cover(vec![drive]), expected, "{moved}");
        }
    }
}
