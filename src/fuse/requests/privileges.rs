//! The parts of the setuid and setgid rules that the kernel leaves to a FUSE daemon.

use fuser::Request;

use crate::fs::{Attr, Error, Fs, Ino, Result, SetAttr};

/// The process that made a request.
#[derive(Clone, Copy)]
pub struct Caller {
    uid: Option<u32>,
    gid: Option<u32>,
    pid: u32,
}

impl Caller {
    pub fn of(request: &Request) -> Caller {
        Caller { uid: request.uid(), gid: request.gid(), pid: request.pid() }
    }

    pub fn is_root(self) -> bool {
        self.uid == Some(0)
    }
}

/// The value of a line in a file of /proc.
fn field<'a>(text: &'a str, label: &str) -> Option<&'a str> {
    text.lines().find_map(|line| line.strip_prefix(label)).map(str::trim)
}

/// Requests carry no secondary groups, so those are read from /proc.
fn is_in_group(caller: Caller, gid: u32) -> bool {
    caller.gid == Some(gid) || {
        let status = std::fs::read_to_string(format!("/proc/{}/status", caller.pid));
        let status = status.unwrap_or_default();
        let groups = field(&status, "Groups:").unwrap_or("");
        groups.split_whitespace().any(|group| group.parse() == Ok(gid))
    }
}

/// Whether the caller has a descriptor for writing to a file of this number, or /proc does not tell.
fn may_have_descriptor(caller: Caller, ino: Ino) -> bool {
    let Ok(descriptors) = std::fs::read_dir(format!("/proc/{}/fdinfo", caller.pid)) else {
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
pub fn setgid_to_clear(caller: Caller, file: &Attr) -> u32 {
    let setgid = file.mode & libc::S_ISGID;
    if setgid == 0 || caller.is_root() || is_in_group(caller, file.gid) { 0 } else { setgid }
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
    caller: Caller,
    ino: Ino,
    mut set: SetAttr,
    kernel_asks_to_clear: bool,
) -> Result<Attr> {
    let empty = set == SetAttr::default();
    if kernel_asks_to_clear || empty {
        let file = fs.getattr(ino)?;
        let setgid = if file.is_dir() { 0 } else { setgid_to_clear(caller, &file) };
        set.clear = file.privileges() | setgid;

        let owns = [Some(0), Some(file.uid)].contains(&caller.uid);
        let by_group = || is_in_group(caller, file.gid) || fs.has_acl(ino);
        let writes = || file.mode & 0o002 != 0 || (file.mode & 0o020 != 0 && by_group());
        let is_writer =
            || fs.is_open_to_write(ino) && (writes() || may_have_descriptor(caller, ino));
        if empty && set.clear != 0 && !owns && !is_writer() {
            return Err(Error::NotPermitted);
        }
    }
    fs.setattr(ino, &set)
}
