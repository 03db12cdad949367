//! Extended attributes, including the ones that the filesystem itself must keep up.

use super::acl::{self, Acl};
use super::keys::{NAME_MAX, Part, Prefix};
use super::space::Demand;
use super::state::State;
use super::{Attr, Error, Fs, Ino, Result, Time};

/// The most that the kernel passes on: of one value, and of the list of a file's names.
const MOST_BYTES: usize = 64 << 10;
const CAPABILITIES: &[u8] = b"security.capability";
const NAMESPACES: [&[u8]; 3] = [b"user.", b"trusted.", b"security."];

#[derive(Clone, Copy, Debug, Default)]
pub struct SetXattr {
    /// Whether it has to exist already, or must not.
    pub existing: Option<bool>,
    /// Mode bits that setting an ACL clears: setgid, for a caller outside the file's group.
    pub clear: u32,
}

fn key(ino: Ino, name: &[u8]) -> Vec<u8> {
    Prefix::file(ino, Part::Xattrs).named(name)
}

fn is_acl(name: &[u8]) -> bool {
    name == acl::ACCESS || name == acl::DEFAULT
}

impl State {
    pub fn xattr_names(&self, ino: Ino) -> Result<Vec<Vec<u8>>> {
        let prefix = Prefix::file(ino, Part::Xattrs);
        self.collect((&prefix, &key(ino, b"")), usize::MAX, |key, _| Ok(prefix.rest(key).to_vec()))
    }

    fn acl(&self, ino: Ino, name: &[u8]) -> Result<Option<Acl>> {
        self.tree.get(&key(ino, name))?.map(|bytes| Acl::parse(&bytes)).transpose()
    }

    /// Sets a file's ACL and its mode from it. The caller stores the file.
    fn put_access_acl(&mut self, file: &mut Attr, acl: &Acl) {
        file.mode = file.mode & !0o777 | acl.mode();
        if acl.is_minimal() {
            self.tree.delete(key(file.ino, acl::ACCESS));
        } else {
            self.tree.put(key(file.ino, acl::ACCESS), acl.encode());
        }
    }

    /// Limits a new file by its directory's default ACL, or else by the umask.
    pub fn inherit_acl(&mut self, dir: Ino, file: &mut Attr, umask: u32) -> Result<()> {
        let Some(mut acl) = self.acl(dir, acl::DEFAULT)? else {
            file.mode &= !(umask & 0o777);
            return Ok(());
        };
        if file.is_dir() {
            self.tree.put(key(file.ino, acl::DEFAULT), acl.encode());
        }
        acl.set_mode(acl.mode() & file.mode);
        self.put_access_acl(file, &acl);
        Ok(())
    }

    /// Brings a file's ACL in line with its new mode.
    pub fn follow_mode(&mut self, file: &mut Attr) -> Result<()> {
        if let Some(mut acl) = self.acl(file.ino, acl::ACCESS)? {
            acl.set_mode(file.mode);
            self.put_access_acl(file, &acl);
        }
        Ok(())
    }

    /// A program that has been changed, or given away, loses its capabilities.
    pub fn drop_capabilities(&mut self, ino: Ino) -> Result<()> {
        let key = key(ino, CAPABILITIES);
        if self.tree.get(&key)?.is_some() {
            self.tree.delete(key);
        }
        Ok(())
    }
}

impl Fs {
    pub fn get_xattr(&self, ino: Ino, name: &[u8]) -> Result<Vec<u8>> {
        let value = self.state.read().tree.get(&key(ino, name))?;
        Ok(value.ok_or(Error::NoAttribute)?.to_vec())
    }

    pub fn has_acl(&self, ino: Ino) -> bool {
        self.get_xattr(ino, acl::ACCESS).is_ok()
    }

    pub fn list_xattrs(&self, ino: Ino) -> Result<Vec<Vec<u8>>> {
        self.state.read().xattr_names(ino)
    }

    pub fn set_xattr(&self, ino: Ino, name: &[u8], value: &[u8], how: SetXattr) -> Result<()> {
        if !is_acl(name) && !NAMESPACES.iter().any(|space| name.starts_with(space)) {
            return Err(Error::Unsupported);
        }
        if name.len() > NAME_MAX || value.len() > MOST_BYTES {
            return Err(Error::AttributeTooLarge);
        }
        let acl = is_acl(name).then(|| Acl::parse(value)).transpose()?;
        self.change(Demand::Grow(value.len() as u64), |state| {
            let (mut file, names) = (state.inode(ino)?, state.xattr_names(ino)?);
            let listed: usize = names.iter().map(|name| name.len() + 1).sum();
            match (names.iter().any(|known| known == name), how.existing) {
                (true, Some(false)) => return Err(Error::Exists),
                (false, Some(true)) => return Err(Error::NoAttribute),
                (false, _) if listed + name.len() >= MOST_BYTES => return Err(Error::NoSpace),
                _ => {}
            }
            match acl {
                Some(acl) if name == acl::ACCESS => {
                    state.put_access_acl(&mut file, &acl);
                    file.mode &= !how.clear;
                }
                _ => state.tree.put(key(ino, name), value.to_vec()),
            }
            file.ctime = Time::now();
            state.put_inode(&file);
            self.require_storable(state)
        })
    }

    pub fn remove_xattr(&self, ino: Ino, name: &[u8]) -> Result<()> {
        self.change(Demand::Shrink, |state| {
            let mut file = state.inode(ino)?;
            if state.tree.get(&key(ino, name))?.is_none() && !is_acl(name) {
                return Err(Error::NoAttribute);
            }
            state.tree.delete(key(ino, name));
            file.ctime = Time::now();
            state.put_inode(&file);
            self.require_storable(state)
        })
    }
}
