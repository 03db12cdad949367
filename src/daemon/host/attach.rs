//! The system calls that bind a folder of a mount somewhere, and that restrict a mount. They take root.

use std::io;
use std::os::fd::{AsFd, AsRawFd, OwnedFd};
use std::path::Path;

use rustix::fs::{CWD, Mode, OFlags, ResolveFlags};
use rustix::mount::{MountAttrFlags, MoveMountFlags, OpenTreeFlags};

use super::fuse_mount::Mount;

/// The words of the mount table that restrict a mount.
const RESTRICTIONS: [(&str, MountAttrFlags); 5] = [
    ("ro", MountAttrFlags::MOUNT_ATTR_RDONLY),
    ("nosuid", MountAttrFlags::MOUNT_ATTR_NOSUID),
    ("nodev", MountAttrFlags::MOUNT_ATTR_NODEV),
    ("noexec", MountAttrFlags::MOUNT_ATTR_NOEXEC),
    ("nosymfollow", MountAttrFlags::MOUNT_ATTR_NOSYMFOLLOW),
];
const PATH_ONLY: OFlags = OFlags::PATH.union(OFlags::CLOEXEC);

/// Adds attributes to the mount at `point`. This sends its daemon no request.
pub fn restrict(point: &Path, attributes: MountAttrFlags) -> io::Result<()> {
    if attributes.is_empty() {
        return Ok(());
    }
    add_attributes(rustix::fs::open(point, PATH_ONLY, Mode::empty())?, attributes)
}

fn add_attributes(mount: impl AsFd, attributes: MountAttrFlags) -> io::Result<()> {
    let attr_set = attributes.bits().into();
    let change = libc::mount_attr { attr_set, attr_clr: 0, propagation: 0, userns_fd: 0 };
    let (fd, size) = (mount.as_fd().as_raw_fd(), size_of_val(&change));
    // SAFETY: the path ends with a zero byte, and the kernel only reads `size` bytes of `change`.
    let result = unsafe {
        libc::syscall(libc::SYS_mount_setattr, fd, c"".as_ptr(), libc::AT_EMPTY_PATH, &change, size)
    };
    if result == 0 { Ok(()) } else { Err(io::Error::last_os_error()) }
}

/// Replaces a dead bind mount with one of the same folder in the mount at `source`, and with the same
/// restrictions.
pub fn bind_again(dead: &Mount, source: &Path) -> io::Result<()> {
    let new = copy_of(source, &dead.root)?;
    let had = RESTRICTIONS.into_iter().filter(|(word, _)| dead.options.iter().any(|it| it == word));
    add_attributes(&new, had.map(|(_, attribute)| attribute).collect())?;

    let attach = |flags| {
        let flags = flags | MoveMountFlags::MOVE_MOUNT_F_EMPTY_PATH;
        rustix::mount::move_mount(&new, "", CWD, &dead.point, flags)
    };

    // From Linux 6.5 on, the new one can go beneath the dead one, so that the folder is never bare.
    let is_beneath = attach(MoveMountFlags::MOVE_MOUNT_BENEATH).is_ok();
    dead.detach().map_err(|failure| io::Error::other(failure.message))?;
    if !is_beneath {
        attach(MoveMountFlags::empty())?;
    }
    Ok(())
}

/// A bind mount, not yet attached anywhere, of a path from the root of the mount at `source`. Users of
/// the pool may have put a link on that path since, so none is followed.
fn copy_of(source: &Path, inner: &Path) -> io::Result<OwnedFd> {
    // This is how the mount table marks a folder that has been deleted.
    if inner.as_os_str().as_encoded_bytes().ends_with(b"//deleted") {
        return Err(io::Error::other("it has been deleted"));
    }

    let root = rustix::fs::open(source, PATH_ONLY, Mode::empty())?;
    let within = ResolveFlags::IN_ROOT | ResolveFlags::NO_SYMLINKS | ResolveFlags::NO_XDEV;
    let folder = rustix::fs::openat2(root, inner, PATH_ONLY, Mode::empty(), within)?;

    let flags = OpenTreeFlags::OPEN_TREE_CLONE | OpenTreeFlags::OPEN_TREE_CLOEXEC;
    Ok(rustix::mount::open_tree(folder, "", flags | OpenTreeFlags::AT_EMPTY_PATH)?)
}
