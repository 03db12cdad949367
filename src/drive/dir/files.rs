//! The files of a real directory as a [`Medium`].

use std::io;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use parking_lot::Mutex;
use rustix::fs::{FileType, OFlags};

use super::beneath::{self, is_absent, or_buffered};
use super::filesystem;
use super::handles::{Handles, at_home};
use super::label_files::{FoundLabel, HOME, LABELS, find_label, write_labels};
use super::writers::{Writer, Writers};
use crate::drive::buffer::PAGE;
use crate::drive::error::{gone, is_unanswered};
use crate::drive::label::Label;
use crate::drive::medium::{Medium, Space};
use crate::drive::queue::note_progress;

pub(super) struct Files {
    handles: Handles,
    /// Held across writes and syncs.
    writers: Mutex<Writers>,
    /// See [`Medium::reports_errors_late`].
    late_errors: bool,
}

impl Files {
    pub fn new(path: PathBuf, label: FoundLabel, late_errors: bool) -> Self {
        Self { handles: Handles::new(path, label), writers: Mutex::default(), late_errors }
    }

    /// Runs `work` on a file that is open for writing, and opens it first if need be.
    fn with_writer(
        &self,
        name: &str,
        create: OFlags,
        work: impl FnOnce(&mut Writer) -> io::Result<()>,
    ) -> io::Result<()> {
        self.handles.root()?;
        let mut writers = self.writers.lock();
        let result = writers.get_or_open(&self.handles, name, create).and_then(work);

        // The caller has been told of the loss. The handle might go on repeating it for ever.
        if result.is_err() && self.late_errors {
            writers.discard(name);
        }
        if self.handles.is_closed() {
            writers.discard_all();
        }
        result.map_err(|error| self.explain(error))
    }

    fn explain(&self, error: io::Error) -> io::Error {
        match self.handles.root() {
            Ok(root) => filesystem::explain(&root, error),
            Err(_) => error,
        }
    }

    /// The names and lengths of the plain files in a folder.
    fn list(&self, folder: &str) -> io::Result<Vec<(String, u64)>> {
        let folder = match beneath::open_folder(self.handles.root()?, &at_home(folder)) {
            Err(error) if is_absent(&error) => return self.check().map(|()| Vec::new()),
            opened => opened?,
        };

        let mut listed = Vec::new();
        for name in beneath::names_in(&folder)? {
            note_progress();
            match beneath::stat(&folder, &name) {
                Ok(stat) if FileType::from_raw_mode(stat.st_mode) == FileType::RegularFile => {
                    listed.push((name, stat.st_size as u64));
                }
                Err(error) if is_unanswered(&error) => return Err(error),
                // One bad inode is one missing file.
                _ => {}
            }
        }
        Ok(listed)
    }
}

impl Medium for Files {
    fn path(&self) -> &Path {
        self.handles.path()
    }

    fn label(&self) -> Label {
        self.handles.label().label
    }

    fn label_is_whole(&self) -> bool {
        self.handles.label().whole
    }

    fn reread_label(&self) -> io::Result<()> {
        self.handles.reopen().map(drop)
    }

    fn repair_label(&self) -> io::Result<()> {
        let root = self.handles.root()?;
        write_labels(&root, self.label(), self.handles.new_owner())?;
        self.handles.set_label(find_label(&root)?.ok_or_else(gone)?);
        Ok(())
    }

    fn check(&self) -> io::Result<()> {
        self.handles.check()
    }

    fn read(&self, name: &str, offset: u64, into: &mut [u8]) -> io::Result<usize> {
        let file = self.handles.reader(name)?;
        let mut done = 0;
        while done < into.len() && done.is_multiple_of(PAGE) {
            let at = offset + done as u64;
            match or_buffered(&file, || file.read_at(&mut into[done..], at))? {
                0 => break,
                count => done += count,
            }
        }
        Ok(done)
    }

    fn write(&self, name: &str, offset: u64, bytes: &[u8]) -> io::Result<()> {
        let mut create = OFlags::empty();
        create.set(OFlags::CREATE, offset == 0);
        self.with_writer(name, create, |writer| writer.write(offset, bytes))
    }

    fn reports_errors_late(&self) -> bool {
        self.late_errors
    }

    fn allocate(&self, name: &str, len: u64) -> io::Result<()> {
        let created = Writer::open(&self.handles, name, OFlags::CREATE | OFlags::EXCL);
        let allocated = created.and_then(|writer| filesystem::allocate(writer.file(), len));
        allocated.map_err(|error| self.explain(error))
    }

    fn allocated(&self, name: &str) -> io::Result<u64> {
        match beneath::stat(self.handles.root()?, &at_home(name)) {
            Err(error) if is_absent(&error) => self.check().map(|()| 0),
            stat => stat.map(|stat| filesystem::allocated(&stat)),
        }
    }

    fn sync(&self, name: &str) -> io::Result<()> {
        self.with_writer(name, OFlags::empty(), Writer::sync)
    }

    fn length(&self, name: &str) -> io::Result<u64> {
        // The name may have come to mean another file than the one that is open.
        self.handles.close_reader(name);
        self.writers.lock().close_if_synced(name);

        match beneath::stat(self.handles.root()?, &at_home(name)) {
            Err(error) if is_absent(&error) => self.check().map(|()| 0),
            stat => Ok(stat?.st_size as u64),
        }
    }

    fn shorten(&self, name: &str, len: u64) -> io::Result<()> {
        if self.length(name)? <= len {
            return Ok(());
        }
        self.with_writer(name, OFlags::empty(), |writer| writer.file().set_len(len))
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        let root = self.handles.root()?;
        self.handles.close_reader(name);
        self.writers.lock().discard(name);

        beneath::unlink(&root, &at_home(name))?;
        if let Some((folder, _)) = name.rsplit_once('/') {
            beneath::remove_if_empty(&root, &at_home(folder));
        }
        Ok(())
    }

    fn folders(&self) -> io::Result<Vec<String>> {
        match beneath::open_folder(self.handles.root()?, HOME) {
            Err(error) if is_absent(&error) => self.check().map(|()| Vec::new()),
            home => beneath::folders_in(&home?),
        }
    }

    fn files(&self, folder: &str) -> io::Result<Vec<(String, u64)>> {
        let listed = self.list(folder)?.into_iter();
        Ok(listed.map(|(name, len)| (format!("{folder}/{name}"), len)).collect())
    }

    fn space(&self) -> io::Result<Space> {
        let space = filesystem::space(&*self.handles.root()?)?;
        // Some network filesystems always say that they have no inode left. If one really has none,
        // the next write finds that out.
        Ok(Space { inodes: space.inodes.filter(|&left| left > 0 || !self.late_errors), ..space })
    }

    fn flush(&self) -> io::Result<()> {
        self.handles.root().map(filesystem::flush)
    }

    fn disown(&self) -> io::Result<()> {
        let root = self.handles.root()?;
        LABELS.iter().try_for_each(|name| beneath::unlink(&root, name))?;
        beneath::remove_if_empty(&root, HOME);
        beneath::sync_folder(&root)
    }

    fn rest(&self) -> io::Result<()> {
        // A write is in progress, so the drive is not idle after all.
        let Some(mut writers) = self.writers.try_lock() else {
            return Ok(());
        };
        let synced = writers.sync_and_close_all(&self.handles);
        self.handles.close_until_used();
        synced
    }

    fn close(&self) {
        self.handles.refuse_to_reopen();
        self.handles.close_until_used();

        // A write that is in progress closes the files itself when it ends.
        if let Some(mut writers) = self.writers.try_lock() {
            writers.discard_all();
        }
    }
}
