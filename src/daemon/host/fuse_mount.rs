//! One of peelfs's mounts in the kernel: probing it, flushing it, and taking it away.

use std::ffi::OsStr;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::time::Duration;

use rustix::fs::{Mode, OFlags};
use rustix::io::Errno;
use rustix::mount::UnmountFlags;

use super::probe;
use crate::account::{self, Owner};
use crate::drive::PoolId;
use crate::failure::{Failure, Result};
use crate::mount_table::{self, MountTable};
use crate::printable::{show, word};

/// How long a daemon may take to show that it is alive.
const PROBE_TIME_OUT: Duration = Duration::from_secs(5);
/// A flush that takes longer than this is left to go on by itself.
const LONGEST_FLUSH: Duration = Duration::from_secs(30);
const SOURCE_PREFIX: &str = "peelfs:";

/// A peelfs entry of the mount table, as it was when the table was read.
#[derive(Clone)]
pub struct Mount {
    pub point: PathBuf,
    /// The directory of the pool that it shows. Only in a bind mount is it not the root.
    pub root: PathBuf,
    pub pool: PoolId,
    /// The user who mounted it.
    pub owner: Owner,
    /// Where other filesystems are mounted in it. Detaching it takes those away too.
    pub children: Vec<PathBuf>,
    /// The options of this mount alone.
    pub(super) flags: Vec<String>,
    /// Those that it shares with its bind mounts.
    shared_options: Vec<String>,
    /// Its number in the table, which it keeps if it is moved.
    id: u64,
    /// The number by which the kernel lists its FUSE connection. Bind mounts share their source's.
    connection: u32,
    /// Whether another filesystem is mounted over it or above it, so that its path leads there.
    is_covered: bool,
}

/// What a probe of a mount shows of its daemon.
#[derive(PartialEq)]
enum Daemon {
    /// It answers, or it has the connection and is stuck.
    Present,
    Dead,
    /// We cannot get into the mount to ask.
    Unknown,
}

impl Mount {
    /// `None` if the entry is another filesystem's.
    pub(super) fn from_entry(entry: &mount_table::Mount, table: &MountTable) -> Option<Mount> {
        matches!(&*entry.kind, "fuse.peelfs" | "fuse").then_some(())?;
        let id = |name| entry.option(name)?.parse().ok();
        Some(Mount {
            pool: entry.source.strip_prefix(SOURCE_PREFIX)?.parse().ok()?,
            point: entry.point.clone(),
            root: entry.root.clone(),
            owner: Owner { user: id("user_id")?, group: id("group_id")? },
            children: table.children(entry).map(|child| child.point.clone()).collect(),
            flags: entry.flags.clone(),
            shared_options: entry.options.clone(),
            id: entry.id,
            connection: rustix::fs::minor(entry.device),
            is_covered: table.is_covered(entry),
        })
    }

    /// What the table shows as the source of a pool's mount.
    pub fn source(pool: PoolId) -> String {
        format!("{SOURCE_PREFIX}{pool}")
    }

    /// Whether a word has the form that [`Mount::source`] gives.
    pub fn is_source(word: &OsStr) -> bool {
        word.as_encoded_bytes().starts_with(SOURCE_PREFIX.as_bytes())
    }

    /// All the options in force. Both kinds have `ro` or `rw`, and either `ro` prevails.
    pub fn options(&self) -> Vec<String> {
        self.flags
            .iter()
            .chain(&self.shared_options)
            .filter(|word| *word != "rw")
            .cloned()
            .collect()
    }

    /// Whether the two are the same entry of the table.
    pub fn is(&self, other: &Mount) -> bool {
        self.id == other.id && self.shares_daemon_with(other)
    }

    /// Whether the user who runs this program has mounted it.
    pub fn is_callers(&self) -> bool {
        self.owner.user == account::caller()
    }

    /// Whether the two are served by one daemon, as a mount and its bind mounts are. The kernel gives
    /// the numbers of a mount that is gone to the next one, so they alone do not show that.
    pub fn shares_daemon_with(&self, other: &Mount) -> bool {
        (self.connection, self.pool, self.owner) == (other.connection, other.pool, other.owner)
    }

    /// Whether a daemon is known to be behind it.
    pub fn has_daemon(&self) -> bool {
        self.probe_daemon() == Daemon::Present
    }

    /// Whether the daemon behind it is known to have died.
    pub fn is_dead(&self) -> bool {
        self.probe_daemon() == Daemon::Dead
    }

    fn probe_daemon(&self) -> Daemon {
        if self.is_covered {
            return Daemon::Unknown;
        }

        match self.enter(PROBE_TIME_OUT, |point| rustix::fs::statfs(point)) {
            Some(Err(Errno::NOTCONN | Errno::CONNABORTED)) => Daemon::Dead,
            // If the user may not enter the mount, the kernel answers with zeros by itself.
            Some(Ok(answer)) if answer.f_namelen == 0 => Daemon::Unknown,
            Some(Err(_)) => Daemon::Unknown,
            Some(Ok(_)) | None => Daemon::Present,
        }
    }

    /// Runs `body` on the mount point, and gives up after `limit`. The kernel keeps even root out
    /// of another user's mount, so root does this on a thread that becomes that user.
    pub fn enter<T: Send + 'static>(
        &self,
        limit: Duration,
        body: impl FnOnce(&Path) -> T + Send + 'static,
    ) -> Option<T> {
        let (point, owner) = (self.point.clone(), self.owner);
        if account::caller() != 0 || owner.user == 0 {
            return probe::within(limit, move || account::as_caller(|| body(&point)));
        }

        probe::isolated(limit, move || {
            // If this fails, the kernel keeps `body` out, and that shows in its result.
            let _ = account::become_thread_of(owner);
            body(&point)
        })
    }

    /// Makes the kernel send the daemon the pages that were written through mmap, and reports any
    /// that were refused. The kernel does not wait for them to arrive.
    pub fn flush(&self) -> Result<()> {
        if self.is_covered {
            return Ok(());
        }

        // The daemon also asks the kernel for these pages, so nothing is lost if the mount cannot be
        // opened from here.
        let flush = |point: &Path| std::fs::File::open(point).map_or(Ok(()), rustix::fs::syncfs);
        let flushed = self.enter(LONGEST_FLUSH, flush).unwrap_or(Ok(()));
        flushed.map_err(Failure::cannot("flush the writes to", &self.point))
    }

    /// Fails every request that waits for the daemon, now and from now on. The mount stays. It takes
    /// root, or a system on which the `fusectl` filesystem is mounted, as it usually is.
    pub fn abort(&self) {
        account::as_caller(|| {
            let switch = format!("/sys/fs/fuse/connections/{}/abort", self.connection);
            if std::fs::write(switch, "1").is_ok() || self.is_covered {
                return;
            }

            // A forced unmount aborts first, and then fails if the mount is in use.
            let flags = OFlags::PATH | OFlags::NOFOLLOW | OFlags::CLOEXEC;
            if let Ok(_in_use) = rustix::fs::open(&self.point, flags, Mode::empty()) {
                let flags = UnmountFlags::FORCE | UnmountFlags::NOFOLLOW;
                let _ = rustix::mount::unmount(&self.point, flags);
            }
        });
    }

    /// Fails if another filesystem is mounted over this one, since unmounting by path would hit it.
    pub fn require_on_top(&self) -> Result<()> {
        if self.is_covered {
            return Err(Failure::failed(format!(
                "another filesystem is mounted over the pool at {}",
                show(&self.point)
            ))
            .and(format!(
                "Take that away first. This shows it: findmnt -T {}",
                word(&self.point)
            )));
        }
        Ok(())
    }

    /// Fails if anything is open in it.
    pub fn unmount(&self) -> Result<()> {
        self.remove(UnmountFlags::empty(), "-u")
    }

    /// Takes it out of the table at once, in use or not.
    pub fn detach(&self) -> Result<()> {
        self.remove(UnmountFlags::DETACH, "-uz")
    }

    fn remove(&self, flags: UnmountFlags, helper_flags: &str) -> Result<()> {
        self.require_on_top()?;

        let unmount = || rustix::mount::unmount(&self.point, flags | UnmountFlags::NOFOLLOW);
        let cause = match account::as_caller(unmount) {
            Ok(()) => return Ok(()),
            Err(Errno::PERM) => {
                let mut helper = Command::new("fusermount3");
                helper.args([helper_flags, "--"]).arg(&self.point).env("LC_ALL", "C");
                match helper.stdin(Stdio::null()).output() {
                    Ok(output) if output.status.success() => return Ok(()),
                    Ok(output) => String::from_utf8_lossy(&output.stderr).trim().to_owned(),
                    Err(error) => {
                        format!("fusermount3, from the package fuse3, does not run: {error}")
                    }
                }
            }
            Err(error) => error.to_string(),
        };

        if cause.contains("resource busy") || cause.contains("Resource busy") {
            return Err(Failure::failed(format!(
                "{} is busy, so it stays mounted",
                show(&self.point)
            ))
            .and(format!(
                "A program has a file or its working directory there. Find it with: fuser -vm {}",
                word(&self.point)
            )));
        }
        Err(Failure::cannot("unmount", &self.point)(cause))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const POOL: &str = "00112233445566778899aabbccddeeff";

    fn parse_table(table: &[u8]) -> Vec<Mount> {
        let table = MountTable::parse(table);
        table.mounts().iter().filter_map(|entry| Mount::from_entry(entry, &table)).collect()
    }

    #[test]
    fn a_line_gives_the_point_the_pool_and_the_owner() {
        let line = format!(
            r"40 25 0:50 / /mnt/my\040pool\134 rw shared:7 - fuse.peelfs peelfs:{POOL} rw,user_id=1000,group_id=9"
        );
        let mount = parse_table(line.as_bytes()).remove(0);
        assert_eq!(mount.point, Path::new(r"/mnt/my pool\"));
        assert_eq!(Mount::source(mount.pool), format!("peelfs:{POOL}"));
        assert_eq!(mount.owner, Owner { user: 1000, group: 9 });
    }

    #[test]
    fn only_a_later_mount_on_the_same_point_or_above_it_covers_another() {
        let pool = format!(
            "25 1 0:1 / / rw - ext4 a rw\n40 25 0:50 / /srv/mnt rw - fuse peelfs:{POOL} user_id=0,group_id=0"
        );
        for (other, covers) in [
            ("41 40 0:51 / /srv/mnt", true),
            ("41 25 0:51 / /srv", true),
            ("41 40 0:51 / /srv/mnt/in", false),
            ("41 25 0:51 / /srv/mnt2", false),
        ] {
            let table = format!("{pool}\n{other} rw - tmpfs tmpfs rw\n");
            assert_eq!(parse_table(table.as_bytes())[0].is_covered, covers, "{other}");
        }

        let beneath = "25 1 0:51 / /mnt rw - tmpfs tmpfs rw";
        let table =
            format!("40 25 0:50 / /mnt rw - fuse peelfs:{POOL} user_id=0,group_id=0\n{beneath}");
        assert!(!parse_table(table.as_bytes())[0].is_covered);
    }

    #[test]
    fn another_pools_mount_that_got_the_same_numbers_is_not_taken_for_the_first() {
        let [first, again, other] = [POOL, POOL, &POOL.replace('f', "0")].map(|pool| {
            let line = format!("40 25 0:50 / /mnt rw - fuse peelfs:{pool} user_id=0,group_id=0");
            parse_table(line.as_bytes()).remove(0)
        });
        assert!(first.is(&again) && !first.is(&other) && !first.shares_daemon_with(&other));
    }

    #[test]
    fn other_filesystems_are_not_ours() {
        let line =
            format!("40 25 0:50 / /mnt rw - fuse.sshfs peelfs:{POOL} rw,user_id=0,group_id=0");
        assert!(parse_table(line.as_bytes()).is_empty());
        assert!(parse_table(b"").is_empty());
    }
}
