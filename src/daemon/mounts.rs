//! The kernel's mount table, and taking a peelfs mount out of it.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStringExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::time::Duration;

use rustix::fs::{Mode, OFlags};
use rustix::io::Errno;
use rustix::mount::UnmountFlags;

use super::owner::Trust;
use super::probe;
use crate::account::{self, Owner};
use crate::drive::PoolId;
use crate::failure::{Failure, Result};
use crate::printable::{show, word};

pub const TABLE: &str = "/proc/self/mountinfo";
/// How long a daemon may take to show that it is alive.
const PATIENCE: Duration = Duration::from_secs(5);
/// A flush that takes longer than this is left to go on by itself.
const LONGEST_FLUSH: Duration = Duration::from_secs(30);
const SOURCE_PREFIX: &str = "peelfs:";

// The places of fields in a line of the table.
const ID: usize = 0;
const PARENT: usize = 1;
const DEVICE: usize = 2;
const POINT: usize = 4;

/// A peelfs line of the mount table.
#[derive(Clone)]
pub struct Mount {
    pub point: PathBuf,
    pub pool: PoolId,
    /// The user who mounted it.
    pub owner: Owner,
    /// The number by which the kernel lists its FUSE connection.
    connection: u32,
    /// Whether another filesystem is mounted over it, so that its path leads there.
    is_covered: bool,
}

/// What asking a mount has shown of its daemon.
#[derive(PartialEq)]
enum Daemon {
    /// It answers, or it has the connection and is stuck.
    Present,
    Dead,
    /// We cannot get into the mount to ask.
    Unknown,
}

/// What the table shows as the source of a pool's mount.
pub fn source(pool: PoolId) -> String {
    format!("{SOURCE_PREFIX}{pool}")
}

pub fn is_source(word: &OsStr) -> bool {
    word.as_encoded_bytes().starts_with(SOURCE_PREFIX.as_bytes())
}

/// The topmost peelfs mount at a path whose links are resolved.
pub fn at(point: &Path) -> Option<Mount> {
    all().into_iter().rfind(|mount| mount.point == point)
}

/// The mounts that claim to be the pool's. Any user can make one that does.
pub fn all_of(pool: PoolId) -> impl Iterator<Item = Mount> {
    all().into_iter().filter(move |mount| mount.pool == pool)
}

pub fn of(pool: PoolId) -> Option<Mount> {
    all_of(pool).next()
}

/// A mount of the pool by the user who runs this program.
pub fn own(pool: PoolId) -> Option<Mount> {
    try_own(pool).ok().flatten()
}

/// Like [`own`], but fails if the table cannot be read, as when descriptors have run out.
pub fn try_own(pool: PoolId) -> std::io::Result<Option<Mount>> {
    let mut mounts = parse_table(&std::fs::read(TABLE)?).into_iter();
    Ok(mounts.find(|mount| mount.pool == pool && mount.owner.user == account::caller()))
}

/// A trusted user's mount of the pool that is known to have a daemon.
pub(super) fn served(pool: PoolId, trust: &Trust) -> Option<Mount> {
    all_of(pool).find(|mount| trust.includes(mount.owner.user) && mount.daemon() == Daemon::Present)
}

fn all() -> Vec<Mount> {
    parse_table(&std::fs::read(TABLE).unwrap_or_default())
}

fn parse_table(table: &[u8]) -> Vec<Mount> {
    let lines: Vec<Vec<&[u8]>> = (table.split(|&byte| byte == b'\n'))
        .map(|line| line.split(|&byte| byte == b' ').collect())
        .filter(|fields: &Vec<_>| fields.len() > POINT)
        .collect();

    let mount = |fields: &Vec<&[u8]>| {
        let mount = parse_line(fields)?;
        let covers = |other: &Vec<_>| other[PARENT] == fields[ID] && other[POINT] == fields[POINT];
        Some(Mount { is_covered: lines.iter().any(covers), ..mount })
    };
    lines.iter().filter_map(mount).collect()
}

fn parse_line(fields: &[&[u8]]) -> Option<Mount> {
    let tail = fields.iter().skip_while(|field| **field != b"-").skip(1);
    let mut tail = tail.map(|field| String::from_utf8_lossy(field));
    let (kind, source, options) = (tail.next()?, tail.next()?, tail.next()?);
    if kind != "fuse.peelfs" && kind != "fuse" {
        return None;
    }

    let pool = source.strip_prefix(SOURCE_PREFIX)?.parse().ok()?;
    let id = |key| options.split(',').find_map(|option| option.strip_prefix(key))?.parse().ok();
    let owner = Owner { user: id("user_id=")?, group: id("group_id=")? };
    let connection = str::from_utf8(fields[DEVICE]).ok()?.strip_prefix("0:")?.parse().ok()?;
    Some(Mount { point: unescape(fields[POINT]), pool, owner, connection, is_covered: false })
}

/// Undoes the table's `\040` escapes.
fn unescape(field: &[u8]) -> PathBuf {
    let mut pieces = field.split(|&byte| byte == b'\\');
    let mut bytes = pieces.next().unwrap_or_default().to_vec();
    for piece in pieces {
        let (octal, rest) = piece.split_at(piece.len().min(3));
        bytes.extend(u8::from_str_radix(&String::from_utf8_lossy(octal), 8));
        bytes.extend(rest);
    }
    OsString::from_vec(bytes).into()
}

impl Mount {
    /// Whether the daemon behind it has died.
    pub fn is_dead(&self) -> bool {
        self.daemon() == Daemon::Dead
    }

    fn daemon(&self) -> Daemon {
        if self.is_covered {
            return Daemon::Unknown;
        }

        match self.enter(PATIENCE, |point| rustix::fs::statfs(point)) {
            Some(Err(Errno::NOTCONN | Errno::CONNABORTED)) => Daemon::Dead,
            // To a user whom it keeps out, the kernel gives zeros without asking the daemon.
            Some(Ok(answer)) if answer.f_namelen == 0 => Daemon::Unknown,
            Some(Err(_)) => Daemon::Unknown,
            Some(Ok(_)) | None => Daemon::Present,
        }
    }

    /// Runs `body` on the mount point, and gives up after `limit`. The kernel keeps even root out
    /// of another user's mount, so root does this on a thread that becomes that user.
    fn enter<T: Send + 'static>(
        &self,
        limit: Duration,
        body: impl FnOnce(&Path) -> T + Send + 'static,
    ) -> Option<T> {
        let (point, owner) = (self.point.clone(), self.owner);
        if account::caller() != 0 || owner.user == 0 {
            return probe::within(limit, move || account::as_caller(|| body(&point)));
        }

        probe::apart(limit, move || {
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

        // The daemon asks for the pages too, so nothing is lost where we cannot get in.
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

    /// Unmounting goes by the path, and must not hit another filesystem.
    pub fn require_on_top(&self) -> Result<()> {
        if self.is_covered {
            return Err(Failure::failed(format!(
                "another filesystem is mounted over the pool at {}",
                show(&self.point)
            ))
            .and(format!("Take that away first: umount {}", word(&self.point))));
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

    #[test]
    fn a_line_gives_the_point_the_pool_and_the_owner() {
        let line = format!(
            r"40 25 0:50 / /mnt/my\040pool\134 rw shared:7 - fuse.peelfs peelfs:{POOL} rw,user_id=1000,group_id=9"
        );
        let mount = parse_table(line.as_bytes()).remove(0);
        assert_eq!(mount.point, Path::new(r"/mnt/my pool\"));
        assert_eq!(source(mount.pool), format!("peelfs:{POOL}"));
        assert_eq!(mount.owner, Owner { user: 1000, group: 9 });
    }

    #[test]
    fn only_a_mount_on_the_same_point_covers_another() {
        let pool = format!("40 25 0:50 / /mnt rw - fuse peelfs:{POOL} user_id=0,group_id=0");
        for (other, covers) in [
            ("41 40 0:51 / /mnt", true),
            ("41 40 0:51 / /mnt/in", false),
            ("25 1 0:51 / /mnt", false),
        ] {
            let table = format!("{pool}\n{other} rw - tmpfs tmpfs rw\n");
            assert_eq!(parse_table(table.as_bytes())[0].is_covered, covers, "{other}");
        }
    }

    #[test]
    fn other_filesystems_are_not_ours() {
        let line =
            format!("40 25 0:50 / /mnt rw - fuse.sshfs peelfs:{POOL} rw,user_id=0,group_id=0");
        assert!(parse_table(line.as_bytes()).is_empty());
        assert!(parse_table(b"").is_empty());
    }
}
