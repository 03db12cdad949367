//! Names: looking up, making, linking, removing and renaming.

use libc::{S_IFDIR, S_IFLNK, S_IFMT, S_ISGID};

use super::keys::{Part, Prefix};
use super::space::Demand;
use super::state::State;
use super::{Attr, Entry, Error, Fs, Ino, ROOT, Result, Time};
use crate::wire::Malformed;

const TARGET_MAX: usize = 4095;

#[derive(Clone, Copy, Debug)]
pub struct NewFile<'a> {
    /// The type and the permissions asked for.
    pub mode: u32,
    /// Applies unless the directory has a default ACL.
    pub umask: u32,
    pub owner: (u32, u32),
    pub rdev: u32,
    /// Of a symlink.
    pub target: &'a [u8],
}

impl NewFile<'_> {
    pub fn new(mode: u32, owner: (u32, u32)) -> Self {
        Self { mode, umask: 0, owner, rdev: 0, target: b"" }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Rename {
    Replace,
    NoReplace,
    Exchange,
}

impl State {
    /// A name that is taken over keeps its cookie, so that a listing meets it exactly once.
    fn put_name(&mut self, dir: Ino, name: &[u8], file: &Attr, cookie: Option<u64>) {
        let cookie = cookie.unwrap_or_else(|| self.new_cookie());
        self.put_entry(
            dir,
            &Entry { name: name.to_vec(), ino: file.ino, kind: file.kind(), cookie },
        );
    }

    /// A directory that can take new names.
    fn living_dir(&self, dir: Ino) -> Result<Attr> {
        let dir = self.inode(dir)?.require_dir()?;
        (dir.nlink > 0).then_some(dir).ok_or(Error::NotFound)
    }

    fn require_vacant(&self, dir: Ino, name: &[u8]) -> Result<()> {
        self.entry(dir, name)?.map_or(Ok(()), |_| Err(Error::Exists))
    }

    /// Notes that a directory's entries changed, and that it has more or fewer subdirectories.
    fn touch_dir(&mut self, dir: Ino, subdirs: i32) -> Result<()> {
        let mut dir = match self.inode(dir) {
            // Names can still be taken out of a directory whose inode is lost.
            Err(error) if error.is_lost() => return Ok(()),
            dir => dir?,
        };
        dir.nlink = dir.nlink.checked_add_signed(subdirs).ok_or(Error::TooManyLinks)?;
        dir.touch(Time::now());
        self.put_inode(&dir);
        Ok(())
    }

    pub fn new_inode(&mut self, parent: Ino, new: &NewFile) -> Attr {
        let (now, is_dir) = (Time::now(), new.mode & S_IFMT == S_IFDIR);
        self.counters.next_ino += 1;
        self.counters.files += 1;
        Attr {
            ino: Ino(self.counters.next_ino - 1),
            mode: new.mode,
            nlink: 1 + u32::from(is_dir),
            uid: new.owner.0,
            gid: new.owner.1,
            rdev: new.rdev,
            size: new.target.len() as u64,
            stored: 0,
            atime: now,
            mtime: now,
            ctime: now,
            btime: now,
            parent: if is_dir { parent } else { Ino(0) },
            trimming: false,
        }
    }

    /// Takes one link from an entry's file, which must be a directory exactly if `as_dir`. Entries
    /// and inodes that are lost for good do not stand in the way, but those out of reach do.
    fn drop_link(&mut self, entry: &Entry, as_dir: bool) -> Result<Attr> {
        match (entry.kind == S_IFDIR, as_dir) {
            (true, false) => return Err(Error::IsDirectory),
            (false, true) => return Err(Error::NotDirectory),
            (true, true) if !self.entries(entry.ino, 0..u64::MAX, 1)?.surviving()?.is_empty() => {
                return Err(Error::NotEmpty);
            }
            _ => {}
        }

        let mut file = match self.linked_inode(entry.ino) {
            // Its count of links is unknown, but it cannot be read by any other name either.
            Err(error) if error.is_lost() => {
                self.abandon(entry.ino);
                return Ok(Attr { nlink: 0, ..Attr::stand_in(entry.ino, entry.kind) });
            }
            file => file?,
        };
        file.nlink = if as_dir { 0 } else { file.nlink.saturating_sub(1) };
        file.ctime = Time::now();
        if file.nlink == 0 {
            self.put_orphaned(&file);
        } else {
            self.put_inode(&file);
        }
        Ok(file)
    }

    /// Refuses to move a directory into itself.
    fn require_outside(&self, moved: &Entry, mut dir: Ino) -> Result<()> {
        if moved.kind != S_IFDIR {
            return Ok(());
        }
        for _ in 0..=self.counters.files {
            match dir {
                ROOT => return Ok(()),
                _ if dir == moved.ino => return Err(Error::Invalid),
                _ => dir = self.linked_inode(dir)?.parent,
            }
        }
        Err(Malformed("chain of parents").into())
    }

    /// Puts the file of an entry in `from` under a name in `to`.
    fn move_entry(
        &mut self,
        entry: &Entry,
        (from, to): (Ino, Ino),
        name: &[u8],
        cookie: Option<u64>,
    ) -> Result<()> {
        let mut file = self.linked_inode(entry.ino)?;
        file.ctime = Time::now();
        if file.is_dir() {
            file.parent = to;
        }
        self.put_inode(&file);
        self.put_name(to, name, &file, cookie);
        self.touch_dir(from, -i32::from(file.is_dir()))?;
        self.touch_dir(to, file.is_dir().into())
    }
}

impl Fs {
    pub fn lookup(&self, parent: Ino, name: &[u8]) -> Result<Attr> {
        let state = self.state.read();
        match state.entry(parent, name)? {
            Some(entry) => state.linked_inode(entry.ino),
            None => state.inode(parent)?.require_dir().and(Err(Error::NotFound)),
        }
    }

    pub fn readlink(&self, ino: Ino) -> Result<Vec<u8>> {
        let state = self.state.read();
        state.inode(ino)?;
        let target = state.tree.get(&Prefix::file(ino, Part::Target).key())?;
        Ok(target.ok_or(Error::Invalid)?.to_vec())
    }

    /// Makes a file of any type. Without a name it has no links, and is held once.
    pub fn create(&self, parent: Ino, name: Option<&[u8]>, new: &NewFile) -> Result<Attr> {
        if new.target.len() > TARGET_MAX {
            return Err(Error::NameTooLong);
        }
        let file = self.change(Demand::Grow(new.target.len() as u64), |state| {
            let dir = state.living_dir(parent)?;
            name.map_or(Ok(()), |name| state.require_vacant(parent, name))?;
            let mut file = state.new_inode(parent, new);
            if dir.mode & S_ISGID != 0 {
                file.gid = dir.gid;
                file.mode |= if file.is_dir() { S_ISGID } else { 0 };
            }
            if file.kind() == S_IFLNK {
                state.tree.put(Prefix::file(file.ino, Part::Target).key(), new.target.to_vec());
            } else {
                state.inherit_acl(parent, &mut file, new.umask)?;
            }
            if let Some(name) = name {
                state.put_inode(&file);
                state.put_name(parent, name, &file, None);
                state.touch_dir(parent, file.is_dir().into())?;
            } else {
                file.nlink = 0;
                state.put_orphaned(&file);
            }
            self.require_storable(state)?;

            // This is done under the lock, since pruning frees what has no name and is not held.
            if name.is_none() {
                self.hold(file.ino);
            }
            Ok(file)
        })?;
        if name.is_none() {
            self.unlinked(&file);
        }
        Ok(file)
    }

    pub fn link(&self, ino: Ino, parent: Ino, name: &[u8]) -> Result<Attr> {
        self.change(Demand::Grow(0), |state| {
            let mut file = state.inode(ino)?;
            state.living_dir(parent)?;
            state.require_vacant(parent, name)?;
            if file.is_dir() {
                return Err(Error::NotPermitted);
            }
            file.nlink = file.nlink.checked_add(1).ok_or(Error::TooManyLinks)?;
            file.ctime = Time::now();
            state.put_orphaned(&file);
            state.put_name(parent, name, &file, None);
            state.touch_dir(parent, 0)?;
            self.require_storable(state).map(|()| file)
        })
    }

    /// Removes a name, which must be an empty directory's exactly if `as_dir`.
    pub fn remove(&self, parent: Ino, name: &[u8], as_dir: bool) -> Result<()> {
        let file = self.change(Demand::Shrink, |state| {
            let entry = state.entry(parent, name)?.ok_or(Error::NotFound)?;
            let file = state.drop_link(&entry, as_dir)?;
            state.delete_entry(parent, &entry);
            state.touch_dir(parent, -i32::from(as_dir))?;
            self.require_storable(state).map(|()| file)
        })?;
        self.unlinked(&file);
        Ok(())
    }

    pub fn rename(
        &self,
        (from, name): (Ino, &[u8]),
        (to, new_name): (Ino, &[u8]),
        how: Rename,
    ) -> Result<()> {
        let replaced = self.change(Demand::Alter, |state| {
            let source = state.entry(from, name)?.ok_or(Error::NotFound)?;
            state.living_dir(to)?;
            let target = state.entry(to, new_name)?;
            match (&target, how) {
                (Some(_), Rename::NoReplace) => return Err(Error::Exists),
                (None, Rename::Exchange) => return Err(Error::NotFound),
                (Some(target), _) if target.ino == source.ino => return Ok(None),
                _ => state.require_outside(&source, to)?,
            }
            let mut replaced = None;
            match &target {
                Some(target) if how == Rename::Exchange => {
                    state.require_outside(target, from)?;
                    state.move_entry(target, (to, from), name, Some(source.cookie))?;
                }
                Some(target) => {
                    let is_dir = source.kind == S_IFDIR;
                    replaced = Some(state.drop_link(target, is_dir)?);
                    state.touch_dir(to, -i32::from(is_dir))?;
                    state.delete_entry(from, &source);
                }
                None => state.delete_entry(from, &source),
            }
            state.move_entry(&source, (from, to), new_name, target.map(|target| target.cookie))?;
            self.require_storable(state).map(|()| replaced)
        })?;
        replaced.inspect(|file| self.unlinked(file));
        Ok(())
    }
}
