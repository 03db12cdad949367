//! The files of a drive that are open for writing.

use std::collections::HashMap;
use std::fs::File;
use std::io;
use std::os::fd::OwnedFd;
use std::os::unix::fs::{FileExt, MetadataExt};

use rustix::fs::OFlags;

use super::beneath::{self, or_buffered};
use super::descriptors::files_to_keep;
use super::handles::{Handles, absent_is_gone, caching};
use super::label_files::HOME;
use crate::drive::error::gone;
use crate::drive::queue::note_progress;

/// One file that is open for writing.
pub(super) struct Writer {
    file: File,
    /// It has writes that have not been synced.
    dirty: bool,
    /// The folders from the file's up to the drive's, until they have been synced.
    folders: Vec<OwnedFd>,
}

impl Writer {
    /// Opens a file, and makes its folder if that is missing.
    pub fn open(handles: &Handles, name: &str, create: OFlags) -> io::Result<Self> {
        let root = handles.root()?;
        handles.check()?;
        let owner = handles.new_owner();

        let mut folders = vec![beneath::open_folder(&root, HOME).map_err(absent_is_gone)?];
        let (folder, file) = name.rsplit_once('/').unwrap_or(("", name));
        if !folder.is_empty() {
            folders.insert(0, beneath::make_folder(&folders[0], folder, owner)?);
        }

        let file = beneath::open_for(&folders[0], file, create | caching(name), owner)?;
        Ok(Self { file, dirty: false, folders })
    }

    pub fn file(&self) -> &File {
        &self.file
    }

    pub fn write(&mut self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        self.dirty = true;
        or_buffered(&self.file, || self.file.write_all_at(bytes, offset))
    }

    /// Makes the file's contents and its name durable.
    pub fn sync(&mut self) -> io::Result<()> {
        self.file.sync_data()?;
        for folder in &self.folders {
            note_progress();
            beneath::sync_folder(folder)?;
        }
        self.folders.clear();

        // Syncing succeeds even on a file that somebody has deleted.
        if self.file.metadata()?.nlink() == 0 {
            return Err(gone());
        }
        self.dirty = false;
        Ok(())
    }
}

/// The open [`Writer`]s, by name.
///
/// Invariant: a handle with unsynced writes is never closed and then opened again, unless the caller
/// knows that those writes are lost. A later sync through a new handle would not report what the
/// old one lost.
#[derive(Default)]
pub(super) struct Writers(HashMap<String, Writer>);

impl Writers {
    pub fn get_or_open(
        &mut self,
        handles: &Handles,
        name: &str,
        create: OFlags,
    ) -> io::Result<&mut Writer> {
        if !self.0.contains_key(name) {
            self.evict(handles)?;
            self.0.insert(name.to_owned(), Writer::open(handles, name, create)?);
        }
        Ok(self.0.get_mut(name).expect("the file has just been opened"))
    }

    /// Closes files until another may be opened.
    fn evict(&mut self, handles: &Handles) -> io::Result<()> {
        if self.0.len() >= files_to_keep() {
            self.0.retain(|_, writer| writer.dirty);
        }
        if self.0.len() >= files_to_keep() { self.sync_and_close_all(handles) } else { Ok(()) }
    }

    /// Whoever wrote these files does not hear the result of these syncs. So after a failure the
    /// medium takes no more calls, which makes that writer's own sync fail.
    pub fn sync_and_close_all(&mut self, handles: &Handles) -> io::Result<()> {
        let mut dirty = self.0.values_mut().filter(|writer| writer.dirty);
        let synced = dirty.try_for_each(|writer| writer.sync().inspect(|()| note_progress()));
        if synced.is_err() {
            handles.refuse_to_reopen();
        }
        self.0.clear();
        synced
    }

    pub fn close_if_synced(&mut self, name: &str) {
        if self.0.get(name).is_some_and(|writer| !writer.dirty) {
            self.0.remove(name);
        }
    }

    /// Closes a file without syncing it.
    pub fn discard(&mut self, name: &str) {
        self.0.remove(name);
    }

    pub fn discard_all(&mut self) {
        self.0.clear();
    }
}
