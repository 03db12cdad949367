//! A workspace's files at one moment, and how they differ from the real ones.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::change::{Change, Name};
use super::content::Content;

/// Stands for an inode. It is not used again within a workspace's history.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct FileId(u64);

#[derive(Clone, Default)]
pub struct File {
    pub content: Content,
    pub xattrs: BTreeMap<&'static str, &'static [u8]>,
}

/// What was read from the mount under one name.
pub struct Found {
    pub inode: u64,
    pub links: usize,
    pub size: usize,
    pub bytes: Vec<u8>,
    pub xattrs: BTreeMap<String, Vec<u8>>,
}

/// Each name has a file, and each file has a name. A clone shares the files until they change.
#[derive(Clone, Default)]
pub struct State {
    names: BTreeMap<Name, FileId>,
    files: BTreeMap<FileId, Arc<File>>,
    last_id: FileId,
}

impl State {
    pub fn names(&self) -> Vec<Name> {
        self.names.keys().copied().collect()
    }

    pub fn id(&self, name: Name) -> Option<FileId> {
        self.names.get(&name).copied()
    }

    pub fn file(&self, name: Name) -> Option<&Arc<File>> {
        self.file_by_id(self.id(name)?)
    }

    pub fn file_by_id(&self, id: FileId) -> Option<&Arc<File>> {
        self.files.get(&id)
    }

    /// The length of all files together.
    pub fn bytes(&self) -> usize {
        self.files.values().map(|file| file.content.len()).sum()
    }

    pub fn after(&self, change: &Change) -> State {
        let mut next = self.clone();

        match *change {
            Change::Create(name) => {
                next.last_id.0 += 1;
                next.names.insert(name, next.last_id);
                next.files.insert(next.last_id, Arc::default());
            }
            Change::Write(ref write) => {
                let file = next.edit(write.name);
                file.content = file.content.overwritten(write.offset, &write.data);
            }
            Change::Truncate { name, length } => {
                let file = next.edit(name);
                file.content = file.content.resized(length);
            }
            // POSIX has a rename between two links to one file do nothing.
            Change::Rename { from, to } if self.id(from) == self.id(to) => {}
            Change::Rename { from, to } => {
                next.names.remove(&from);
                next.names.insert(to, self.names[&from]);
            }
            Change::Exchange(a, b) => next.names.extend([(a, self.names[&b]), (b, self.names[&a])]),
            Change::Link { from, to } => _ = next.names.insert(to, self.names[&from]),
            Change::Unlink(name) => _ = next.names.remove(&name),
            Change::SetXattr { name, key, value } => _ = next.edit(name).xattrs.insert(key, value),
            Change::RemoveXattr { name, key } => _ = next.edit(name).xattrs.remove(key),
        }

        next.files.retain(|id, _| next.names.values().any(|named| named == id));
        next
    }

    fn edit(&mut self, name: Name) -> &mut File {
        Arc::make_mut(self.files.get_mut(&self.names[&name]).unwrap())
    }

    /// Fails with the first way in which `found` differs from this state.
    pub fn compare(&self, found: &BTreeMap<Name, Found>) -> Result<(), String> {
        if !found.keys().eq(self.names.keys()) {
            return Err(format!("the files are {:?}, not {:?}", found.keys(), self.names.keys()));
        }

        for (name, real) in found {
            let id = self.names[name];
            let links: Vec<_> = self.names.keys().filter(|other| self.names[other] == id).collect();
            let real_links: Vec<_> =
                found.keys().filter(|other| found[other].inode == real.inode).collect();
            if links != real_links || links.len() != real.links {
                let count = real.links;
                return Err(format!(
                    "file {name} has {count} links and the names {real_links:?}, not {links:?}"
                ));
            }

            self.files[&id]
                .compare(real)
                .map_err(|difference| format!("file {name} {difference}"))?;
        }
        Ok(())
    }
}

impl File {
    fn compare(&self, real: &Found) -> Result<(), String> {
        let (length, read) = (self.content.len(), real.bytes.len());
        if (real.size, read) != (length, length) {
            return Err(format!("has the size {} and gives {read} bytes, not {length}", real.size));
        }

        let real_xattrs = real.xattrs.iter().map(|(key, value)| (&key[..], &value[..]));
        if !real_xattrs.eq(self.xattrs.iter().map(|(&key, &value)| (key, value))) {
            return Err(format!(
                "has wrong xattrs: {:?}, for {:?}",
                real.xattrs.keys(),
                self.xattrs.keys()
            ));
        }

        match self.content.common_prefix(&real.bytes) {
            offset if offset < length => Err(format!("has a wrong byte at {offset} of {length}")),
            _ => Ok(()),
        }
    }
}
