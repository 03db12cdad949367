//! The kernel's mount table, as proc_pid_mountinfo(5) describes it.

use std::ffi::OsString;
use std::io;
use std::os::unix::ffi::OsStringExt;
use std::path::{Path, PathBuf};

pub const PATH: &str = "/proc/self/mountinfo";

pub struct MountTable(Vec<Mount>);

pub struct Mount {
    pub id: u64,
    parent: u64,
    /// The device number of the filesystem.
    pub device: u64,
    /// The directory of the filesystem that is mounted. Only in a bind mount is it not the root.
    pub root: PathBuf,
    pub point: PathBuf,
    /// The options of this mount alone, such as `nosuid`.
    pub flags: Vec<String>,
    /// The type of the filesystem, such as `ext4` or `fuse.sshfs`.
    pub kind: String,
    pub source: String,
    /// The options of the filesystem, each as `name` or `name=value`.
    pub options: Vec<String>,
}

impl MountTable {
    pub fn read() -> io::Result<MountTable> {
        Ok(MountTable::parse(&std::fs::read(PATH)?))
    }

    pub fn parse(table: &[u8]) -> MountTable {
        MountTable(table.split(|&byte| byte == b'\n').filter_map(Mount::parse).collect())
    }

    pub fn mounts(&self) -> &[Mount] {
        &self.0
    }

    /// Whether another filesystem is mounted over this one or over a folder above it, so that its path
    /// leads there.
    pub fn is_covered(&self, mount: &Mount) -> bool {
        self.holding(&mount.point).is_some_and(|top| top.id != mount.id)
    }

    pub fn with_id(&self, id: u64) -> Option<&Mount> {
        self.0.iter().find(|mount| mount.id == id)
    }

    fn parent_of(&self, mount: &Mount) -> Option<&Mount> {
        self.with_id(mount.parent).filter(|parent| parent.id != mount.id)
    }

    /// The mount that an absolute path without symbolic links leads into.
    ///
    /// The longest matching mount point is not always the one, since a later mount on a folder
    /// above it hides it. So this walks down from the root, as the kernel does.
    pub fn holding(&self, path: &Path) -> Option<&Mount> {
        let on_the_way = || self.0.iter().filter(|mount| path.starts_with(&mount.point));
        let first_below = |parent: Option<u64>| {
            on_the_way()
                .filter(|mount| self.parent_of(mount).map(|parent| parent.id) == parent)
                .min_by_key(|mount| mount.point.as_os_str().len())
        };

        let walk = std::iter::successors(first_below(None), |mount| first_below(Some(mount.id)));
        // Mounts that change while the table is read could make it show a cycle.
        walk.take(self.0.len()).last()
    }
}

impl Mount {
    fn parse(line: &[u8]) -> Option<Mount> {
        let text = |field: &[u8]| String::from_utf8_lossy(&unescape(field)).into_owned();
        let mut fields = line.split(|&byte| byte == b' ');

        let id = text(fields.next()?).parse().ok()?;
        let parent = text(fields.next()?).parse().ok()?;
        let numbers = text(fields.next()?);
        let (major, minor) = numbers.split_once(':')?;
        let device = rustix::fs::makedev(major.parse().ok()?, minor.parse().ok()?);
        let mut path = || Some(PathBuf::from(OsString::from_vec(unescape(fields.next()?))));
        let (root, point) = (path()?, path()?);
        let words = |field: &[u8]| field.split(|&byte| byte == b',').map(text).collect();
        let flags = words(fields.next()?);

        let mut fields = fields.skip_while(|field| *field != b"-").skip(1);
        let (kind, source) = (text(fields.next()?), text(fields.next()?));
        let options = words(fields.next()?);
        Some(Mount { id, parent, device, root, point, flags, kind, source, options })
    }

    /// The value of the option `name=value`.
    pub fn option(&self, name: &str) -> Option<&str> {
        self.options.iter().find_map(|option| option.strip_prefix(name)?.strip_prefix('='))
    }
}

/// Undoes the table's escapes, which are a backslash and three octal digits.
fn unescape(field: &[u8]) -> Vec<u8> {
    let mut pieces = field.split(|&byte| byte == b'\\');
    let mut bytes = pieces.next().unwrap_or_default().to_vec();

    for piece in pieces {
        let (octal, rest) = piece.split_at(piece.len().min(3));
        bytes.extend(u8::from_str_radix(&String::from_utf8_lossy(octal), 8));
        bytes.extend(rest);
    }
    bytes
}
