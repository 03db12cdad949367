//! Copying and comparing the bytes of regular files.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use signal_hook::consts::{SIGINT, SIGTERM};

use super::tally::Fault;
use crate::cli::output::Progress;
use crate::daemon::monitor::status::Job;
use crate::fs::{self, Attr, Fs};

const CHUNK: u64 = 4 << 20;
/// With `--partial`, a chunk that cannot be read is tried again in pieces of this size.
const SMALL_CHUNK: u64 = 64 << 10;
/// How much of a file `--partial` tries to read without knowing where its holes are. A sparse file
/// can be far too large to read to its end.
const MOST_UNMAPPED: u64 = 64 << 30;

/// What was copied of a file.
#[derive(Default)]
pub struct Copied {
    pub bytes: u64,
    /// Why that is not all of it.
    pub damage: Option<fs::Error>,
}

/// Reads files from the pool, showing progress, until it is interrupted.
pub struct Contents<'a> {
    fs: &'a Fs,
    keep_partial: bool,
    interrupted: Arc<AtomicBool>,
    progress: Progress,
    done: u64,
}

/// The ranges of at most `step` bytes that make up a range.
fn steps(range: Range<u64>, step: u64) -> impl Iterator<Item = Range<u64>> {
    range.clone().step_by(step as usize).map(move |start| start..range.end.min(start + step))
}

fn read(file: &File, range: &Range<u64>) -> io::Result<Vec<u8>> {
    let mut bytes = vec![0; (range.end - range.start) as usize];
    file.read_exact_at(&mut bytes, range.start).map(|()| bytes)
}

pub fn are_equal(a: &File, b: &File) -> io::Result<bool> {
    let size = a.metadata()?.len();
    if size != b.metadata()?.len() {
        return Ok(false);
    }
    for range in steps(0..size, CHUNK) {
        if read(a, &range)? != read(b, &range)? {
            return Ok(false);
        }
    }
    Ok(true)
}

impl<'a> Contents<'a> {
    /// From now on, Ctrl-C or SIGTERM stops the copy cleanly. A second one ends the process.
    pub fn new(fs: &'a Fs, keep_partial: bool) -> io::Result<Self> {
        let interrupted = Arc::new(AtomicBool::new(false));
        for signal in [SIGINT, SIGTERM] {
            signal_hook::flag::register_conditional_default(signal, interrupted.clone())?;
            signal_hook::flag::register(signal, interrupted.clone())?;
        }
        Ok(Self { fs, keep_partial, interrupted, progress: Progress::new(), done: 0 })
    }

    pub fn check_signals(&self) -> Result<(), Fault> {
        if self.interrupted.load(Relaxed) { Err(Fault::Interrupted) } else { Ok(()) }
    }

    pub fn advance(&mut self, bytes: u64) {
        self.done += bytes;
        let space = self.fs.space();
        let total = space.total.saturating_sub(space.available);
        self.progress.show(Some(Job {
            name: "extract".into(),
            done: self.done,
            total,
            paused: false,
        }));
    }

    fn next_data(&self, attr: &Attr, offset: u64) -> fs::Result<Option<Range<u64>>> {
        let Some(start) = self.fs.seek_data(attr.ino, offset)? else {
            return Ok(None);
        };
        Ok(Some(start..self.fs.seek_hole(attr.ino, start)?.unwrap_or(attr.size)))
    }

    /// Copies all but the holes. Damage is a fault, unless partial files are wanted.
    pub fn copy(&mut self, attr: &Attr, file: &File) -> Result<Copied, Fault> {
        let (mut copied, mut offset, mut unmapped) = (Copied::default(), 0, 0);
        while offset < attr.size {
            let data = match self.next_data(attr, offset) {
                Ok(Some(data)) => data,
                Ok(None) => break,
                Err(error) if unmapped >= MOST_UNMAPPED => {
                    self.note_damage(&mut copied, error)?;
                    break;
                }
                // The damage may lie further on, so reading tells more.
                Err(_) => {
                    unmapped += CHUNK;
                    offset..attr.size.min(offset + CHUNK)
                }
            };

            offset = data.end;
            for chunk in steps(data, CHUNK) {
                self.copy_range(attr, file, chunk, &mut copied)?;
            }
        }

        if file.metadata()?.len() < attr.size {
            file.set_len(attr.size)?;
        }
        Ok(copied)
    }

    fn copy_range(
        &mut self,
        attr: &Attr,
        file: &File,
        range: Range<u64>,
        copied: &mut Copied,
    ) -> Result<(), Fault> {
        self.check_signals()?;
        let length = range.end - range.start;
        match self.fs.read(attr.ino, range.start, length as usize) {
            Ok(bytes) => {
                file.write_all_at(&bytes, range.start)?;
                copied.bytes += length;
                self.advance(length);
                Ok(())
            }
            Err(_) if self.keep_partial && length > SMALL_CHUNK => steps(range, SMALL_CHUNK)
                .try_for_each(|part| self.copy_range(attr, file, part, copied)),
            Err(error) => self.note_damage(copied, error),
        }
    }

    /// If a file is partly lost and partly out of reach, it is reported as out of reach, since another
    /// run may then save more of it.
    fn note_damage(&self, copied: &mut Copied, error: fs::Error) -> Result<(), Fault> {
        if !self.keep_partial {
            return Err(error.into());
        }
        if copied.damage.as_ref().is_none_or(fs::Error::is_lost) {
            copied.damage = Some(error);
        }
        Ok(())
    }

    /// Whether a file of the right size has the bytes of the original.
    pub fn matches(&self, attr: &Attr, file: &File) -> Result<bool, Fault> {
        for range in steps(0..attr.size, CHUNK) {
            self.check_signals()?;
            let found = read(file, &range)?;
            if self.fs.read(attr.ino, range.start, found.len())? != found {
                return Ok(false);
            }
        }
        Ok(true)
    }
}
