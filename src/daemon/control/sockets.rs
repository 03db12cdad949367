//! The sockets by which a process shows that it holds a pool.
//!
//! They are files, so permissions guard them and a network namespace does not hide them. They
//! cannot be on a drive, because a socket would keep it from being unmounted.
//!
//! No folder is both private to a user and sure to exist under cron or `su`, so some sockets are in
//! folders that anyone can write to. A stranger could take a fixed name there first. So each name ends
//! in a random number, and a socket counts only if a trusted user listens on it.

use std::fs;
use std::io;
use std::os::fd::OwnedFd;
use std::os::unix::fs::{FileTypeExt, MetadataExt, PermissionsExt};
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::{Path, PathBuf};

use rustix::fs::Mode;
use rustix::net::{AddressFamily, SocketAddrUnix, SocketFlags, SocketType};
use rustix::rand::GetRandomFlags;

use crate::drive::PoolId;
use crate::failure::{Failure, Result};

const ROOTS_FOLDER: &str = "/run/peelfs";
/// Where sockets may be, the best place first.
pub const FOLDERS: [&str; 3] = [ROOTS_FOLDER, "/dev/shm", "/tmp"];
const BACKLOG: i32 = 128;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Role {
    /// Takes requests.
    Control,
    /// Only shows that the pool is held, to those who cannot see the control socket.
    Marker,
}

impl Role {
    pub fn extension(self) -> &'static str {
        match self {
            Role::Control => "control",
            Role::Marker => "held",
        }
    }
}

/// How the names of a pool's sockets begin.
pub fn prefix(pool: PoolId) -> String {
    format!("peelfs-{pool}-")
}

/// A path beside the sockets for a file that `user` keeps about the pool. Unless that is root, a
/// stranger may have taken the name, so check whose the file is.
pub fn private_file(pool: PoolId, user: u32, name: &str) -> PathBuf {
    Path::new(FOLDERS[usize::from(user != 0)]).join(format!("{}{user}.{name}", prefix(pool)))
}

/// A non-blocking socket. A blocking one would wait for ever on a listener whose queue is full.
fn new_socket() -> io::Result<OwnedFd> {
    let flags = SocketFlags::CLOEXEC | SocketFlags::NONBLOCK;
    Ok(rustix::net::socket_with(AddressFamily::UNIX, SocketType::STREAM, flags, None)?)
}

pub fn listen(address: &SocketAddrUnix) -> io::Result<UnixListener> {
    let socket = new_socket()?;
    // The file that `bind` makes gets this mode.
    rustix::fs::fchmod(&socket, Mode::RUSR | Mode::WUSR)?;
    rustix::net::bind(&socket, address)?;
    rustix::net::listen(&socket, BACKLOG)?;
    Ok(socket.into())
}

pub fn connect(address: &SocketAddrUnix) -> io::Result<UnixStream> {
    let socket = new_socket()?;
    rustix::net::connect(&socket, address)?;
    let stream = UnixStream::from(socket);
    stream.set_nonblocking(false)?;
    Ok(stream)
}

/// A socket file of this process. It is deleted when this is dropped.
pub struct Socket {
    listener: UnixListener,
    role: Role,
    path: PathBuf,
    owner: Option<u32>,
}

impl Socket {
    /// Makes a control socket in the best folder that can be used, and a marker in the next one, if
    /// any. The control socket comes first in the result. `owner` is the user to give them to.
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

    pub fn listener(&self) -> &UnixListener {
        &self.listener
    }

    pub fn role(&self) -> Role {
        self.role
    }

    pub fn path(&self) -> &Path {
        &self.path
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

/// Binds under a temporary name, and renames the socket once it listens. So a socket with a final
/// name that refuses connections belongs to a dead process, and anyone may delete it.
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
