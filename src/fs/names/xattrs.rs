//! Extended attributes, including the two kinds that the filesystem itself has to maintain: ACLs
//! and file capabilities.

use crate::fs::error::{Error, Result};
use crate::fs::format::acl::{self, Acl};
use crate::fs::format::{Attr, Ino, NAME_MAX, Part, Prefix};
use crate::fs::history::{Files, FilesMut};
use crate::fs::scan;

/// The kernel's limit on one value, and on the list of a file's names.
const MAX_BYTES: usize = 64 << 10;
pub const CAPABILITIES: &[u8] = b"security.capability";
const NAMESPACES: [&[u8]; 3] = [b"user.", b"trusted.", b"security."];

/// The conditions and side effects of setting an xattr.
#[derive(Clone, Copy, Debug, Default)]
pub struct SetXattr {
    /// `Some(true)` if it has to exist already, and `Some(false)` if it must not.
    pub existing: Option<bool>,
    /// Mode bits that setting an ACL clears: setgid, for a caller outside the file's group.
    pub clear: u32,
}

/// A name and a value that have passed every check that does not depend on the file.
pub struct ValidXattr<'a> {
    name: &'a [u8],
    value: &'a [u8],
    /// The parsed value, if the name is that of an ACL.
    acl: Option<Acl>,
}

impl<'a> ValidXattr<'a> {
    pub fn new(name: &'a [u8], value: &'a [u8]) -> Result<Self> {
        if !is_acl(name) && !NAMESPACES.iter().any(|space| name.starts_with(space)) {
            return Err(Error::Unsupported);
        }
        if name.len() > NAME_MAX || value.len() > MAX_BYTES {
            return Err(Error::AttributeTooLarge);
        }

        if name.contains(&0) {
            return Err(Error::Invalid);
        }

        let acl = is_acl(name).then(|| Acl::parse(value)).transpose()?;
        Ok(Self { name, value, acl })
    }
}

fn key(ino: Ino, name: &[u8]) -> Vec<u8> {
    Prefix::file(ino.original(), Part::Xattrs).named(name)
}

/// The bytes that these names take in an answer to `listxattr`.
fn list_len(names: &[Vec<u8>]) -> usize {
    names.iter().map(|name| name.len() + 1).sum()
}

fn is_acl(name: &[u8]) -> bool {
    name == acl::ACCESS || name == acl::DEFAULT
}

/// Reads xattrs.
#[derive(Clone, Copy)]
pub struct Xattrs<'a> {
    files: Files<'a>,
}

impl<'a> Xattrs<'a> {
    pub fn new(files: Files<'a>) -> Self {
        Self { files }
    }

    pub fn get(self, ino: Ino, name: &[u8]) -> Result<bytes::Bytes> {
        self.get_if_set(ino, name)?.ok_or(Error::NoAttribute)
    }

    pub fn get_if_set(self, ino: Ino, name: &[u8]) -> Result<Option<bytes::Bytes>> {
        Ok(self.files.view_of(ino)?.get(&key(ino, name))?)
    }

    pub fn names(self, ino: Ino) -> Result<Vec<Vec<u8>>> {
        let family = Prefix::file(ino.original(), Part::Xattrs);
        let view = self.files.view_of(ino)?;
        scan::collect(&view, family.all(), usize::MAX, |key, _| Ok(family.rest(key).to_vec()))
    }
}

/// Changes xattrs within a transaction. Some methods change a file's mode too, and the caller then
/// stores the inode.
///
/// Invariant: a file's ACL agrees with its mode, and is stored only if it says more than the mode.
pub struct XattrsMut<'a> {
    files: FilesMut<'a>,
}

impl<'a> XattrsMut<'a> {
    pub fn new(files: FilesMut<'a>) -> Self {
        Self { files }
    }

    pub fn set(&mut self, file: &mut Attr, xattr: &ValidXattr, how: SetXattr) -> Result<()> {
        let names = self.read().names(file.ino)?;
        let exists = names.iter().any(|name| name == xattr.name);
        match (exists, how.existing) {
            (true, Some(false)) => return Err(Error::Exists),
            (false, Some(true)) => return Err(Error::NoAttribute),
            (false, _) if list_len(&names) + xattr.name.len() >= MAX_BYTES => {
                return Err(Error::NoSpace);
            }
            _ => {}
        }

        match &xattr.acl {
            Some(acl) if xattr.name == acl::ACCESS => {
                self.put_access_acl(file, acl).map(|()| file.mode &= !how.clear)
            }
            _ => self.put(file.ino, xattr),
        }
    }

    /// Stores an xattr from a stream, which has brought the mode that goes with it. The names that the
    /// stream has yet to remove may be as many as those that it adds.
    pub fn put_received(&mut self, file: &Attr, xattr: &ValidXattr) -> Result<()> {
        let access_acl = xattr.acl.as_ref().filter(|_| xattr.name == acl::ACCESS);
        if access_acl.is_some_and(|acl| acl.mode() != file.mode & 0o777) {
            return Err(Error::Invalid);
        }
        if list_len(&self.read().names(file.ino)?) > 2 * MAX_BYTES {
            return Err(Error::AttributeTooLarge);
        }
        self.put(file.ino, xattr)
    }

    fn put(&mut self, ino: Ino, xattr: &ValidXattr) -> Result<()> {
        self.files.put(key(ino, xattr.name), xattr.value.to_vec())
    }

    /// Removing an ACL that is not there succeeds.
    pub fn remove(&mut self, ino: Ino, name: &[u8]) -> Result<()> {
        if self.read().get_if_set(ino, name)?.is_none() && !is_acl(name) {
            return Err(Error::NoAttribute);
        }
        self.files.delete(key(ino, name))
    }

    /// Limits a new file's permissions by its directory's default ACL, or else by the umask.
    pub fn inherit_acl(&mut self, dir: Ino, file: &mut Attr, umask: u32) -> Result<()> {
        let Some(mut acl) = self.acl(dir, acl::DEFAULT)? else {
            file.mode &= !(umask & 0o777);
            return Ok(());
        };

        if file.is_dir() {
            self.files.put(key(file.ino, acl::DEFAULT), acl.encode())?;
        }
        acl.set_mode(acl.mode() & file.mode);
        self.put_access_acl(file, &acl)
    }

    /// Updates a file's ACL, if it has one, after a change of its mode.
    pub fn match_acl_to_mode(&mut self, file: &mut Attr) -> Result<()> {
        if let Some(mut acl) = self.acl(file.ino, acl::ACCESS)? {
            acl.set_mode(file.mode);
            self.put_access_acl(file, &acl)?;
        }
        Ok(())
    }

    /// A program loses its capabilities when its contents or its owner change.
    pub fn drop_capabilities(&mut self, ino: Ino) -> Result<()> {
        if self.read().get_if_set(ino, CAPABILITIES)?.is_some() {
            self.files.delete(key(ino, CAPABILITIES))?;
        }
        Ok(())
    }

    fn acl(&self, ino: Ino, name: &[u8]) -> Result<Option<Acl>> {
        self.read().get_if_set(ino, name)?.map(|bytes| Acl::parse(&bytes)).transpose()
    }

    fn read(&self) -> Xattrs<'_> {
        Xattrs::new(self.files.read())
    }

    /// Sets a file's ACL, and its mode from that.
    fn put_access_acl(&mut self, file: &mut Attr, acl: &Acl) -> Result<()> {
        file.mode = file.mode & !0o777 | acl.mode();
        if acl.is_minimal() {
            self.files.delete(key(file.ino, acl::ACCESS))
        } else {
            self.files.put(key(file.ino, acl::ACCESS), acl.encode())
        }
    }
}
