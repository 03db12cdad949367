//! Reading and setting a file's attributes, its size among them.

use libc::S_IFMT;

use super::inode::MOST_SIZE;
use super::space::Demand;
use super::state::State;
use super::{Attr, Error, Fs, Ino, Result, Time};

/// The attributes to change.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct SetAttr {
    pub mode: Option<u32>,
    pub uid: Option<u32>,
    pub gid: Option<u32>,
    pub size: Option<u64>,
    pub atime: Option<Time>,
    pub mtime: Option<Time>,
    /// Mode bits to clear: setuid and setgid, where the caller may not keep them.
    pub clear: u32,
}

impl State {
    /// Everything but the size, which is left to follow since it changes the buffer.
    fn set_attributes(&mut self, file: &mut Attr, set: &SetAttr) -> Result<()> {
        if set.uid.or(set.gid).is_some() && !file.is_dir() {
            self.drop_capabilities(file.ino)?;
        }
        file.mode &= !set.clear;
        if let Some(mode) = set.mode {
            file.mode = file.mode & S_IFMT | mode & !S_IFMT;
            self.follow_mode(file)?;
        }
        file.ctime = Time::now();
        file.uid = set.uid.unwrap_or(file.uid);
        file.gid = set.gid.unwrap_or(file.gid);
        file.atime = set.atime.unwrap_or(file.atime);
        file.mtime = set.mtime.or(set.size.map(|_| file.ctime)).unwrap_or(file.mtime);
        Ok(())
    }
}

impl Fs {
    pub fn getattr(&self, ino: Ino) -> Result<Attr> {
        self.state.read().inode(ino)
    }

    /// The attributes of a file that a listing has just named, so that its absence is damage.
    pub fn linked_attr(&self, ino: Ino) -> Result<Attr> {
        self.state.read().linked_inode(ino)
    }

    /// A truncation takes effect at once; the blocks of a large one are freed in steps.
    pub fn setattr(&self, ino: Ino, set: &SetAttr) -> Result<Attr> {
        let file = match set.size {
            Some(size) if size > MOST_SIZE => return Err(Error::FileTooLarge),
            Some(size) => self.edit(ino, Demand::Shrink, |state, file| {
                state.require_storable_extents(ino, &(file.size..size))?;
                state.set_attributes(file, set)?;
                if std::mem::replace(&mut file.size, size) > size {
                    state.trim_step(file)?;
                }
                Ok(*file)
            }),
            None => self.change(Demand::Alter, |state| {
                let mut file = state.inode(ino)?;
                state.set_attributes(&mut file, set)?;
                state.put_inode(&file);
                Ok(file)
            }),
        }?;
        if set.mtime.is_some() && set.size.is_none() {
            self.writers.lock().pin_times(ino);
        }
        if !file.trimming {
            return Ok(file);
        }
        self.reap(ino);
        self.getattr(ino)
    }
}
