//! The sockets by which a process shows that it holds a pool, and how others find them.
//!
//! They are files, so permissions guard them and a network namespace does not hide them. They
//! cannot be on a drive, which a socket would keep from being unmounted. No folder is private to a
//! user and also there under cron or `su`, so some are in folders that anyone can write to. For that
//! reason no name is fixed: each ends in a random number, and counts only if a trusted user listens.

use std::fs;
use std::io::{self, ErrorKind};
use std::os::fd::OwnedFd;
use std::os::unix::fs::{FileTypeExt, MetadataExt, PermissionsExt};
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::{Path, PathBuf};

use rustix::fs::Mode;
use rustix::io::Errno;
use rustix::net::{AddressFamily, SocketAddrUnix, SocketFlags, SocketType};
use rustix::rand::GetRandomFlags;

use super::owner::Trust;
use super::protocol;
use crate::drive::PoolId;
use crate::failure::{Failure, Result};
use crate::printable::show;

const ROOTS_FOLDER: &str = "/run/peelfs";
/// Where sockets may be, the best place first.
const FOLDERS: [&str; 3] = [ROOTS_FOLDER, "/dev/shm", "/tmp"];
const BACKLOG: i32 = 128;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Role {
    /// Takes requests.
    Control,
    /// Only shows that the pool is held, to those who cannot see the control socket.
    Marker,
}

impl Role {
    fn extension(self) -> &'static str {
        match self {
            Role::Control => "control",
            Role::Marker => "held",
        }
    }
}

fn prefix(pool: PoolId) -> String {
    format!("peelfs-{pool}-")
}

/// The abstract socket that release 0.1.0 has for its lock and its control socket. Any user can
/// bind that name, so it is never needed, but it keeps the releases from writing at once.
fn legacy_address(pool: PoolId) -> io::Result<SocketAddrUnix> {
    Ok(SocketAddrUnix::new_abstract_name(format!("peelfs/{pool}").as_bytes())?)
}

/// It does not block, since connecting to a listener whose queue is full would never end.
fn new_socket() -> io::Result<OwnedFd> {
    let flags = SocketFlags::CLOEXEC | SocketFlags::NONBLOCK;
    Ok(rustix::net::socket_with(AddressFamily::UNIX, SocketType::STREAM, flags, None)?)
}

fn listen(address: &SocketAddrUnix) -> io::Result<UnixListener> {
    let socket = new_socket()?;
    // The file that `bind` makes gets this mode.
    rustix::fs::fchmod(&socket, Mode::RUSR | Mode::WUSR)?;
    rustix::net::bind(&socket, address)?;
    rustix::net::listen(&socket, BACKLOG)?;
    Ok(socket.into())
}

fn connect(address: &SocketAddrUnix) -> io::Result<UnixStream> {
    let socket = new_socket()?;
    rustix::net::connect(&socket, address)?;
    let stream = UnixStream::from(socket);
    stream.set_nonblocking(false)?;
    Ok(stream)
}

pub fn listen_as_legacy(pool: PoolId) -> io::Result<UnixListener> {
    listen(&legacy_address(pool)?)
}

/// A connection to the abstract socket, if a trusted user listens there.
pub fn connect_to_legacy(pool: PoolId, trust: &Trust) -> Result<Option<UnixStream>> {
    let attempt = || match connect(&legacy_address(pool)?) {
        Ok(stream) => Ok(trust.includes(protocol::peer(&stream)?).then_some(stream)),
        Err(error)
            if matches!(error.kind(), ErrorKind::ConnectionRefused | ErrorKind::WouldBlock) =>
        {
            Ok(None)
        }
        Err(error) => Err(error),
    };
    attempt().map_err(|error: io::Error| {
        Failure::failed(format!("cannot look for the daemon of pool {pool}: {error}"))
    })
}

/// A socket file of this process. It is deleted when this is dropped.
pub struct Socket {
    pub listener: UnixListener,
    pub role: Role,
    pub path: PathBuf,
    owner: Option<u32>,
}

impl Socket {
    /// A control socket in the best folder that can be used, and a marker in the next one, if any.
    /// `owner` is the user to give them to.
    pub fn announce(pool: PoolId, owner: Option<u32>) -> Result<Vec<Socket>> {
        let (mut sockets, mut causes) = (Vec::new(), Vec::new());
        for folder in FOLDERS {
            let Some(&role) = [Role::Control, Role::Marker].get(sockets.len()) else { break };
            let made = new_name(pool, role)
                .and_then(|name| Socket::make(Path::new(folder).join(name), role, owner));
            match made {
                Ok(socket) => sockets.push(socket),
                Err(error) => causes.push(format!("{folder}: {error}")),
            }
        }

        if sockets.is_empty() {
            return Err(Failure::failed(format!(
                "cannot lock the pool {pool}, since no socket can be made in any of these folders"
            ))
            .and(causes.join("\n"))
            .and("Make one of them writable, for instance by mounting a tmpfs there."));
        }
        Ok(sockets)
    }

    fn make(path: PathBuf, role: Role, owner: Option<u32>) -> io::Result<Socket> {
        let listener = listen_at(&path, owner)?;
        Ok(Socket { listener, role, path, owner })
    }

    /// Makes the file again if it has gone, as when a cleaner of temporary files has taken it.
    pub fn restore(&mut self, pool: PoolId) -> io::Result<()> {
        let owner = self.owner.unwrap_or_else(crate::account::caller);
        let is_ours = |meta: fs::Metadata| meta.file_type().is_socket() && meta.uid() == owner;
        if !self.path.symlink_metadata().is_ok_and(is_ours) {
            // Others have seen the old name, and may have taken it.
            let path = self.path.with_file_name(new_name(pool, self.role)?);
            *self = Socket::make(path, self.role, self.owner)?;
        }
        Ok(())
    }
}

impl Drop for Socket {
    fn drop(&mut self) {
        let _ = fs::remove_file(&self.path);
    }
}

fn new_name(pool: PoolId, role: Role) -> io::Result<String> {
    let mut random = [0; 8];
    rustix::rand::getrandom(&mut random, GetRandomFlags::INSECURE)?;
    Ok(format!("{}{:016x}.{}", prefix(pool), u64::from_ne_bytes(random), role.extension()))
}

/// The socket gets its name only once it listens, so one that refuses connections is dead for good.
fn listen_at(path: &Path, owner: Option<u32>) -> io::Result<UnixListener> {
    let folder = path.parent().unwrap_or(path);
    if folder == ROOTS_FOLDER && fs::create_dir(folder).is_ok() {
        fs::set_permissions(folder, fs::Permissions::from_mode(0o755))?;
    }
    // In a folder that cannot be listed, nobody would find it.
    fs::read_dir(folder)?;

    let draft = path.with_extension("new");
    let listener = listen(&SocketAddrUnix::new(&draft)?)?;
    let named =
        fs::rename(&draft, path).and_then(|()| std::os::unix::fs::lchown(path, owner, None));
    if named.is_err() {
        let _ = fs::remove_file(&draft).or_else(|_| fs::remove_file(path));
    }
    named.map(|()| listener)
}

/// A trusted user's socket, on which a process may be listening.
pub struct Found {
    pub role: Role,
    pub path: PathBuf,
    /// An error if we are not allowed to connect, or if the listener's queue is full.
    pub stream: io::Result<UnixStream>,
}

/// The sockets of the pool's holders, but for `ours`. Those of dead processes are deleted.
pub fn find(pool: PoolId, trust: &Trust, ours: &[Socket]) -> Result<Vec<Found>> {
    let (prefix, mut found) = (prefix(pool), Vec::new());
    for folder in FOLDERS.map(Path::new) {
        let unlisted = Failure::cannot("look for the pool's lock in", folder);
        let entries = match fs::read_dir(folder) {
            Ok(entries) => entries,
            Err(error) if is_out_of_use(&error) => continue,
            Err(error) => return Err(unlisted(error)),
        };

        for entry in entries {
            let entry = entry.map_err(&unlisted)?;
            let name = entry.file_name();
            let is_ours = ours.iter().any(|socket| socket.path.file_name() == Some(&name));
            if name.as_encoded_bytes().starts_with(prefix.as_bytes()) && !is_ours {
                found.extend(examine(entry.path(), trust)?);
            }
        }
    }
    Ok(found)
}

fn is_out_of_use(error: &io::Error) -> bool {
    use ErrorKind::{NotADirectory, NotFound, PermissionDenied};
    matches!(error.kind(), NotFound | NotADirectory | PermissionDenied)
}

fn examine(path: PathBuf, trust: &Trust) -> Result<Option<Found>> {
    let is_named_for = |role: &Role| path.extension().is_some_and(|end| end == role.extension());
    let role = [Role::Control, Role::Marker].into_iter().find(is_named_for);
    let meta = path.symlink_metadata().ok().filter(|meta| meta.file_type().is_socket());
    let (Some(role), Some(meta), Ok(address)) = (role, meta, SocketAddrUnix::new(&path)) else {
        return Ok(None);
    };

    let stream = connect(&address);
    let counts = match &stream {
        Ok(stream) => {
            // A link to some other socket of root's would pass the test of the user.
            let bound = stream.peer_addr().ok();
            let bound = bound.as_ref().and_then(|address| address.as_pathname()?.file_stem());
            // Root's socket for a user's pool is the user's file. `unmount` knows only of root, and
            // from inside a user namespace only the user can be recognised.
            let mut users = protocol::peer(stream).into_iter().chain([meta.uid()]);
            bound == path.file_stem() && users.any(|user| trust.includes(user))
        }
        Err(error) => match Errno::from_io_error(error) {
            Some(Errno::NOENT) => false,
            Some(Errno::CONNREFUSED) => {
                let _ = fs::remove_file(&path);
                false
            }
            Some(Errno::MFILE | Errno::NFILE | Errno::NOMEM | Errno::NOBUFS) => {
                return Err(Failure::failed(format!("cannot try {}: {error}", show(&path))));
            }
            _ => trust.includes(meta.uid()),
        },
    };
    Ok(counts.then_some(Found { role, path, stream }))
}
