//! The parts of the setuid and setgid rules that the kernel leaves to a FUSE daemon.

use fuser::Request;

use crate::fs::{Attr, Error, Fs, Ino, Result, SetAttr};

/// Requests carry no secondary groups, so those are read from /proc.
fn is_in_group(request: &Request, gid: u32) -> bool {
    request.gid() == Some(gid) || {
        let status = std::fs::read_to_string(format!("/proc/{}/status", request.pid()));
        let status = status.unwrap_or_default();
        let groups = status.lines().find_map(|line| line.strip_prefix("Groups:")).unwrap_or("");
        groups.split_whitespace().any(|group| group.parse() == Ok(gid))
    }
}

/// The file's setgid bit, if the caller is neither root nor in the file's group.
pub fn unearned_setgid(request: &Request, file: &Attr) -> u32 {
    let setgid = file.mode & libc::S_ISGID;
    if setgid == 0 || request.uid() == Some(0) || is_in_group(request, file.gid) {
        0
    } else {
        setgid
    }
}

/// The kernel says when to drop setuid and setgid, except that for
/// `fallocate`, `copy_file_range` and `chown(-1, -1)` it sends a request that changes nothing. It
/// does the same before a write. Only `chown` may be refused, so the request is granted to whoever
/// could be writing: by the file's mode, or through a descriptor that somebody else opened.
pub fn set_attributes(
    fs: &Fs,
    request: &Request,
    ino: Ino,
    mut set: SetAttr,
    told: bool,
) -> Result<Attr> {
    let empty = set == SetAttr::default();
    if told || empty {
        let file = fs.getattr(ino)?;
        let unearned = if file.is_dir() { 0 } else { unearned_setgid(request, &file) };
        set.clear = file.privileges() | unearned;
        let owns = [Some(0), Some(file.uid)].contains(&request.uid());
        let by_group = || is_in_group(request, file.gid) || fs.has_acl(ino);
        let writes = || file.mode & 0o002 != 0 || (file.mode & 0o020 != 0 && by_group());
        if empty && set.clear != 0 && !owns && !fs.is_open_to_write(ino) && !writes() {
            return Err(Error::NotPermitted);
        }
    }
    fs.setattr(ino, &set)
}
