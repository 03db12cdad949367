//! The kernel's mount table, and taking a peelfs mount out of it.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStringExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::time::Duration;

use rustix::io::Errno;
use rustix::mount::UnmountFlags;

use super::probe;
use crate::drive::PoolId;
use crate::failure::{Failure, Result};
use crate::printable::{show, word};

pub const TABLE: &str = "/proc/self/mountinfo";
const SOURCE_PREFIX: &str = "peelfs:";

/// A peelfs line of the mount table.
#[derive(Clone)]
pub struct Mount {
    pub point: PathBuf,
    pub pool: PoolId,
    /// The user who mounted it.
    pub owner: u32,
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

pub fn of(pool: PoolId) -> Option<Mount> {
    all().into_iter().find(|mount| mount.pool == pool)
}

fn all() -> Vec<Mount> {
    let table = std::fs::read(TABLE).unwrap_or_default();
    table.split(|&byte| byte == b'\n').filter_map(parse_line).collect()
}

fn parse_line(line: &[u8]) -> Option<Mount> {
    let mut fields = line.split(|&byte| byte == b' ');
    let point = unescape(fields.nth(4)?);
    let mut fields = fields.skip_while(|field| *field != b"-").skip(1).map(String::from_utf8_lossy);
    let (kind, source, options) = (fields.next()?, fields.next()?, fields.next()?);
    if kind != "fuse.peelfs" && kind != "fuse" {
        return None;
    }
    let pool = source.strip_prefix(SOURCE_PREFIX)?.parse().ok()?;
    let owner =
        options.split(',').find_map(|option| option.strip_prefix("user_id="))?.parse().ok()?;
    Some(Mount { point, pool, owner })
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
        let point = self.point.clone();
        let answer =
            probe::within(Duration::from_secs(5), move || rustix::fs::statfs(&point).err());
        matches!(answer, Some(Some(Errno::NOTCONN | Errno::CONNABORTED)))
    }

    /// Makes the kernel hand the daemon what it still holds, such as pages written through mmap.
    pub fn flush(&self) -> Result<()> {
        // Even root is kept out of another user's mount; the unmount itself flushes then.
        let Ok(root) = std::fs::File::open(&self.point) else {
            return Ok(());
        };
        rustix::fs::syncfs(root).map_err(Failure::cannot("flush the writes to", &self.point))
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
        let cause = match rustix::mount::unmount(&self.point, flags | UnmountFlags::NOFOLLOW) {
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

    const ID: &str = "00112233445566778899aabbccddeeff";

    #[test]
    fn a_line_gives_the_point_the_pool_and_the_owner() {
        let line = format!(
            r"40 25 0:50 / /mnt/my\040pool\134 rw shared:7 - fuse.peelfs peelfs:{ID} rw,user_id=1000,group_id=9"
        );
        let mount = parse_line(line.as_bytes()).unwrap();
        assert_eq!(mount.point, Path::new(r"/mnt/my pool\"));
        assert_eq!(source(mount.pool), format!("peelfs:{ID}"));
        assert_eq!(mount.owner, 1000);
    }

    #[test]
    fn other_filesystems_are_not_ours() {
        let line = format!("40 25 0:50 / /mnt rw - fuse.sshfs peelfs:{ID} rw,user_id=0");
        assert!(parse_line(line.as_bytes()).is_none());
        assert!(parse_line(b"").is_none());
    }
}
