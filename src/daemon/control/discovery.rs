//! Finding the sockets of the processes that hold a pool, or are about to.

use std::fs;
use std::io::{self, ErrorKind};
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};

use rustix::io::Errno;
use rustix::net::SocketAddrUnix;

use super::protocol;
use super::sockets::{FOLDERS, Role, Socket, connect, prefix};
use crate::daemon::host::owner::Trust;
use crate::drive::PoolId;
use crate::failure::{Failure, Result};
use crate::printable::show;

/// A trusted user's socket, on which a process may be listening.
pub struct Found {
    pub role: Role,
    pub path: PathBuf,
    /// An error if we are not allowed to connect, or if the listener's queue is full.
    pub stream: io::Result<UnixStream>,
}

/// The sockets of the pool's holders, other than `ours`. It deletes those of dead processes.
pub fn find(pool: PoolId, trust: &Trust, ours: &[Socket]) -> Result<Vec<Found>> {
    let (prefix, mut found) = (prefix(pool), Vec::new());
    for folder in FOLDERS.map(Path::new) {
        let unlisted = Failure::cannot("look for the pool's lock in", folder);
        let entries = match fs::read_dir(folder) {
            Ok(entries) => entries,
            Err(error) if is_unusable(&error) => continue,
            Err(error) => return Err(unlisted(error)),
        };

        for entry in entries {
            let entry = entry.map_err(&unlisted)?;
            let name = entry.file_name();
            let is_ours = ours.iter().any(|socket| socket.path().file_name() == Some(&name));
            if name.as_encoded_bytes().starts_with(prefix.as_bytes()) && !is_ours {
                found.extend(examine(entry.path(), trust)?);
            }
        }
    }
    Ok(found)
}

/// Whether the error means that this user could not have made a socket in the folder either.
fn is_unusable(error: &io::Error) -> bool {
    use ErrorKind::{NotADirectory, NotFound, PermissionDenied};
    matches!(error.kind(), NotFound | NotADirectory | PermissionDenied)
}

/// Connects to a file that is named like a socket of the pool. `None` if it does not count as one.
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
            // A stranger could link to some unrelated socket of root's, which would pass the check of
            // the user. So the name that the listener has bound must match the file's.
            let bound = stream.peer_addr().ok();
            let bound = bound.as_ref().and_then(|address| address.as_pathname()?.file_stem());

            // When root runs a user's pool, root listens and the user owns the file. Trust in either
            // is enough: `unmount` knows only who mounted, and in a user namespace root is unknown.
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
