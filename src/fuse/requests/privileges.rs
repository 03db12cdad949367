//! The parts of the setuid and setgid rules that the kernel leaves to a FUSE daemon.

use fuser::Request;

use crate::fs::{Attr, Error, Fs, Ino, Result, SetAttr};

/// The value of a line in a file of /proc.
fn field<'a>(text: &'a str, label: &str) -> Option<&'a str> {
    text.lines().find_map(|line| line.strip_prefix(label)).map(str::trim)
}

/// Requests carry no secondary groups, so those are read from /proc.
fn is_in_group(request: &Request, gid: u32) -> bool {
    request.gid() == Some(gid) || {
        let status = std::fs::read_to_string(format!("/proc/{}/status", request.pid()));
        let status = status.unwrap_or_default();
        let groups = field(&status, "Groups:").unwrap_or("");
        groups.split_whitespace().any(|group| group.parse() == Ok(gid))
    }
}

/// Whether the caller has a descriptor for writing to a file of this number, or /proc does not tell.
fn may_have_descriptor(request: &Request, ino: Ino) -> bool {
    let Ok(descriptors) = std::fs::read_dir(format!("/proc/{}/fdinfo", request.pid())) else {
        return true;
    };

    descriptors.flatten().any(|descriptor| match std::fs::read_to_string(descriptor.path()) {
        Ok(info) => {
            let flags = field(&info, "flags:").and_then(|flags| i32::from_str_radix(flags, 8).ok());
            flags.is_none_or(|flags| flags & libc::O_ACCMODE != libc::O_RDONLY)
                && field(&info, "ino:").is_none_or(|number| number.parse() == Ok(ino.0))
        }
        Err(error) => error.kind() != std::io::ErrorKind::NotFound,
    })
}

/// The file's setgid bit, if the caller is neither root nor in the file's group.
pub fn setgid_to_clear(request: &Request, file: &Attr) -> u32 {
    let setgid = file.mode & libc::S_ISGID;
    if setgid == 0 || request.uid() == Some(0) || is_in_group(request, file.gid) {
        0
    } else {
        setgid
    }
}

/// Sets attributes, and clears the setuid and setgid bits where that is due.
///
/// Usually the kernel says when to clear them. But before a write, `fallocate` or `copy_file_range`,
/// and for `chown(-1, -1)`, it sends an empty request instead, and the four look alike. Only `chown`
/// may be refused, and only to a caller who does not own the file. So an empty request is granted to
/// the owner, and to whoever could be writing to the open file: because its mode allows that, or
/// through a descriptor that somebody else opened.
pub fn set_attributes(
    fs: &Fs,
    request: &Request,
    ino: Ino,
    mut set: SetAttr,
    kernel_asks_to_clear: bool,
) -> Result<Attr> {
    let empty = set == SetAttr::default();
    if kernel_asks_to_clear || empty {
        let file = fs.getattr(ino)?;
        let setgid = if file.is_dir() { 0 } else { setgid_to_clear(request, &file) };
        set.clear = file.privileges() | setgid;

        let owns = [Some(0), Some(file.uid)].contains(&request.uid());
        let by_group = || is_in_group(request, file.gid) || fs.has_acl(ino);
        let writes = || file.mode & 0o002 != 0 || (file.mode & 0o020 != 0 && by_group());
        let is_writer =
            || fs.is_open_to_write(ino) && (writes() || may_have_descriptor(request, ino));
        if empty && set.clear != 0 && !owns && !is_writer() {
            return Err(Error::NotPermitted);
        }
    }
    fs.setattr(ino, &set)
}
