//! The methods of [`Fs`] for names, attributes and xattrs.

use super::filesystem::Fs;
use crate::fs::error::{Error, Result};
use crate::fs::format::{Attr, Entry, Ino};
use crate::fs::names::{Listing, NewFile, SetXattr};
use crate::fs::ops::{Name, Rename, SetAttr};

impl Fs {
    pub fn lookup(&self, dir: Ino, name: &[u8]) -> Result<Attr> {
        self.namespace.lookup(Name { dir, name })
    }

    /// Finds a file by its number alone, as for a file handle, and [holds](Fs::hold) it. A file without
    /// a name is not found.
    pub fn hold_if_linked(&self, ino: Ino) -> Result<Attr> {
        self.namespace.hold_if_linked(ino)
    }

    /// The entry of a name. Unlike [`Fs::lookup`], this works even if the inode cannot be read.
    pub fn entry(&self, dir: Ino, name: &[u8]) -> Result<Entry> {
        self.namespace.entry(Name { dir, name })
    }

    pub fn readlink(&self, ino: Ino) -> Result<Vec<u8>> {
        self.namespace.readlink(ino)
    }

    /// Up to `limit` entries after a cookie, where 0 is the start. Fails if any may be missing.
    #[cfg(test)]
    pub fn readdir(&self, dir: Ino, after_cookie: u64, limit: usize) -> Result<Vec<Entry>> {
        self.namespace.readdir(dir, after_cookie, limit)
    }

    /// Begins a pass over the names that a directory has at this moment.
    pub fn begin_listing(&self, dir: Ino) -> Listing {
        self.namespace.begin_listing(dir)
    }

    /// Up to `limit` entries after a cookie, or none at the end. A damaged directory gives all the
    /// entries that can be read, and then fails instead of ending.
    pub fn list(
        &self,
        listing: &mut Listing,
        after_cookie: u64,
        limit: usize,
    ) -> Result<Vec<Entry>> {
        self.namespace.list(listing, after_cookie, limit)
    }

    /// Makes a file of any type. A file without a name has no links, and is [held](Fs::hold) once.
    pub fn create(&self, dir: Ino, name: Option<&[u8]>, new: &NewFile) -> Result<Attr> {
        self.namespace.create(dir.require_live()?, name, new)
    }

    pub fn link(&self, ino: Ino, dir: Ino, name: &[u8]) -> Result<Attr> {
        let name = Name { dir: dir.require_live()?, name };
        self.namespace.link(ino.require_live().or(Err(Error::CrossesSnapshots))?, name)
    }

    /// Removes a name: that of an empty directory if `as_dir`, and otherwise that of any other file.
    pub fn remove(&self, dir: Ino, name: &[u8], as_dir: bool) -> Result<()> {
        self.namespace.remove(Name { dir: dir.require_live()?, name }, as_dir)
    }

    pub fn rename(
        &self,
        (dir, name): (Ino, &[u8]),
        (new_dir, new_name): (Ino, &[u8]),
        how: Rename,
    ) -> Result<()> {
        let (dir, new_dir) = (dir.require_live()?, new_dir.require_live()?);
        self.namespace.rename(Name { dir, name }, Name { dir: new_dir, name: new_name }, how)
    }

    /// Like [`Fs::rename`], but leaves a whiteout of this user and group under the old name.
    pub fn rename_leaving_whiteout(
        &self,
        (dir, name): (Ino, &[u8]),
        (new_dir, new_name): (Ino, &[u8]),
        how: Rename,
        owner: (u32, u32),
    ) -> Result<()> {
        let from = Name { dir: dir.require_live()?, name };
        let to = Name { dir: new_dir.require_live()?, name: new_name };
        self.namespace.rename_leaving_whiteout(from, to, how, owner)
    }

    pub fn getattr(&self, ino: Ino) -> Result<Attr> {
        self.attributes.get(ino)
    }

    /// The attributes of a file that a listing has just named. If it is absent, that is damage.
    pub fn linked_attr(&self, ino: Ino) -> Result<Attr> {
        self.attributes.get_linked(ino)
    }

    /// A truncation takes effect at once. The blocks of a large one are freed in steps.
    pub fn setattr(&self, ino: Ino, set: &SetAttr) -> Result<Attr> {
        self.attributes.set(ino.require_live()?, set)
    }

    pub fn get_xattr(&self, ino: Ino, name: &[u8]) -> Result<Vec<u8>> {
        self.attributes.get_xattr(ino, name)
    }

    pub fn has_acl(&self, ino: Ino) -> bool {
        self.attributes.has_acl(ino)
    }

    pub fn list_xattrs(&self, ino: Ino) -> Result<Vec<Vec<u8>>> {
        self.attributes.list_xattrs(ino)
    }

    pub fn set_xattr(&self, ino: Ino, name: &[u8], value: &[u8], how: SetXattr) -> Result<()> {
        self.attributes.set_xattr(ino.require_live()?, name, value, how)
    }

    pub fn remove_xattr(&self, ino: Ino, name: &[u8]) -> Result<()> {
        self.attributes.remove_xattr(ino.require_live()?, name)
    }
}
