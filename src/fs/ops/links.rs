//! The steps that creating, linking, removing and renaming have in common.

use libc::S_IFDIR;

use crate::fs::error::{Error, Result};
use crate::fs::format::{Attr, Entry, Ino, Time};
use crate::fs::txn::{State, Txn};

/// A name in a directory. It need not exist.
#[derive(Clone, Copy)]
pub struct Name<'a> {
    pub dir: Ino,
    pub name: &'a [u8],
}

impl Name<'_> {
    pub(super) fn entry(self, state: &State) -> Result<Option<Entry>> {
        state.entries().get(self.dir, self.name)
    }

    pub(super) fn existing_entry(self, state: &State) -> Result<Entry> {
        self.entry(state)?.ok_or(Error::NotFound)
    }

    pub(super) fn require_unused(self, state: &State) -> Result<()> {
        self.entry(state)?.map_or(Ok(()), |_| Err(Error::Exists))
    }
}

/// A directory that can take new names, because it has not been removed.
pub fn live_dir(state: &State, dir: Ino) -> Result<Attr> {
    let dir = state.inodes().get(dir)?.require_dir()?;
    (dir.nlink > 0).then_some(dir).ok_or(Error::NotFound)
}

/// Updates a directory's times after a change of its entries, and its link count by the number of
/// subdirectories that it gained.
pub fn touch_dir(txn: &mut Txn, dir: Ino, subdirs_added: i32) -> Result<()> {
    let mut dir = match txn.inodes().get(dir) {
        // Names can still be removed from a directory whose inode is lost.
        Err(error) if error.is_lost() => return Ok(()),
        dir => dir?,
    };

    dir.nlink = dir.nlink.checked_add_signed(subdirs_added).ok_or(Error::TooManyLinks)?;
    dir.touch(Time::now());
    txn.inodes_mut().put(&dir)
}

/// Gives a file a name, whose entry so far is `replaced`. The caller stores the inode.
pub fn bind(txn: &mut Txn, name: Name, file: &mut Attr, replaced: Option<&Entry>) -> Result<()> {
    if file.is_dir() || txn.notes_parents() {
        file.parent = name.dir;
    }
    txn.entries_mut().bind(name.dir, name.name, (file.ino, file.kind()), replaced)
}

/// Takes one link from an entry's file, and returns the file. It has to be an empty directory if
/// `as_dir` is true, and no directory otherwise. The caller deletes or replaces the entry.
///
/// Lost entries and inodes do not prevent this, but those that are only out of reach do.
pub fn drop_link(txn: &mut Txn, entry: &Entry, as_dir: bool) -> Result<Attr> {
    match (entry.kind == S_IFDIR, as_dir) {
        (true, false) => return Err(Error::IsDirectory),
        (false, true) => return Err(Error::NotDirectory),
        (true, true) => require_empty(txn, entry.ino)?,
        (false, false) => {}
    }

    let mut file = match txn.inodes().get_linked(entry.ino) {
        // Its count of links is unknown, but no other name could read the file either.
        Err(error) if error.is_lost() => {
            txn.orphans_mut().abandon(entry.ino)?;
            return Ok(Attr { nlink: 0, ..Attr::stand_in(entry.ino, entry.kind) });
        }
        file => file?,
    };

    file.nlink = if as_dir { 0 } else { file.nlink.saturating_sub(1) };
    file.ctime = Time::now();
    if file.nlink == 0 {
        txn.orphans_mut().put_inode(&file)?;
    } else {
        txn.inodes_mut().put(&file)?;
    }
    Ok(file)
}

fn require_empty(state: &State, dir: Ino) -> Result<()> {
    let entries = state.entries().list(dir, 0..u64::MAX, 1)?.surviving()?;
    if entries.is_empty() { Ok(()) } else { Err(Error::NotEmpty) }
}
