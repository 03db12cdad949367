//! The transaction that renames a file.

use libc::S_IFDIR;

use super::links::{Name, bind, drop_link, live_dir, touch_dir};
use crate::fs::error::{Error, Result};
use crate::fs::format::{Attr, Entry, Ino, ROOT, Time};
use crate::fs::txn::{State, Txn};
use crate::wire::Malformed;

/// What a rename does if the new name exists.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Rename {
    Replace,
    NoReplace,
    /// The two names swap their files. Both have to exist.
    Exchange,
}

/// Returns the file that lost a link by being replaced, if one did.
pub fn rename(txn: &mut Txn, from: Name, to: Name, how: Rename) -> Result<Option<Attr>> {
    let source = from.existing_entry(txn)?;
    live_dir(txn, to.dir)?;
    let target = to.entry(txn)?;

    match (&target, how) {
        (Some(_), Rename::NoReplace) => return Err(Error::Exists),
        (None, Rename::Exchange) => return Err(Error::NotFound),
        (Some(target), _) if target.ino == source.ino => return Ok(None),
        _ => require_outside(txn, &source, to.dir)?,
    }

    // The old name is deleted, or given to the target's file.
    let mut replaced = None;
    match &target {
        Some(target) if how == Rename::Exchange => {
            require_outside(txn, target, from.dir)?;
            move_file(txn, target, to.dir, from, Some(&source))?;
        }
        Some(target) => {
            let is_dir = source.kind == S_IFDIR;
            replaced = Some(drop_link(txn, target, is_dir)?);
            touch_dir(txn, to.dir, -i32::from(is_dir))?;
            txn.entries_mut().delete(from.dir, &source)?;
        }
        None => txn.entries_mut().delete(from.dir, &source)?,
    }

    move_file(txn, &source, from.dir, to, target.as_ref())?;
    txn.require_storable()?;
    Ok(replaced)
}

/// Fails if `dir` is the directory that is being moved, or lies below it.
fn require_outside(state: &State, moved: &Entry, mut dir: Ino) -> Result<()> {
    if moved.kind != S_IFDIR {
        return Ok(());
    }

    // A chain of parents that is longer than the count of files has a loop in it.
    for _ in 0..=state.counters().files() {
        match dir {
            ROOT => return Ok(()),
            _ if dir == moved.ino => return Err(Error::Invalid),
            _ => dir = state.inodes().get_linked(dir)?.parent(),
        }
    }
    Err(Malformed("chain of parents").into())
}

/// Gives the file of an entry in `from_dir` the name `to`, whose entry so far is `replaced`.
fn move_file(
    txn: &mut Txn,
    entry: &Entry,
    from_dir: Ino,
    to: Name,
    replaced: Option<&Entry>,
) -> Result<()> {
    let mut file = txn.inodes().get_linked(entry.ino)?;
    file.ctime = Time::now();
    bind(txn, to, &mut file, replaced)?;
    txn.inodes_mut().put(&file)?;

    touch_dir(txn, from_dir, -i32::from(file.is_dir()))?;
    touch_dir(txn, to.dir, file.is_dir().into())
}
