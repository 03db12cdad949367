//! The steps of `peelfs extract`: open the pool, find the source, check the destination, and copy.

use std::ffi::OsStr;
use std::fs::File;
use std::os::unix::ffi::OsStrExt;
use std::path::{Component, Path, PathBuf};

use libc::S_IFDIR;

use super::contents::Contents;
use super::copy::{Copier, Ends, Target};
use super::dest::Dir;
use super::marker::Marker;
use super::tally::{Fault, Tally};
use super::walk;
use crate::cli::output::warn;
use crate::config::{self, Config};
use crate::daemon::control::Lock;
use crate::daemon::host::{Layout, directories};
use crate::daemon::{Purpose, key, mount, pool};
use crate::failure::{Exit, Failure, Result};
use crate::fs::{self, Fs, Ino, ROOT, Snapshot};
use crate::printable::show;

#[derive(clap::Args)]
pub struct Args {
    /// Copy only this file, or what is in this directory, from the pool's root
    #[arg(long)]
    path: Option<PathBuf>,
    /// Copy from this snapshot instead of the live files
    #[arg(long, value_name = "NAME")]
    snapshot: Option<String>,
    /// Keep what is left of a damaged file as NAME.partial, with holes for the rest
    #[arg(long)]
    partial: bool,
    /// The directory to copy into; it is made if need be, and nothing in it is overwritten. If
    /// the same command was stopped early, the copy goes on
    dest: PathBuf,
}

/// What is to be copied: all that is in a directory, or one file of it.
struct Source {
    dir: Ino,
    path: PathBuf,
    only: Option<fs::Entry>,
}

pub fn run(config: &Config, args: &Args) -> Result<Exit> {
    let dest = config::path::absolute(&args.dest)?;
    Layout::of(&config.directories()).check_outside("the destination", &dest)?;
    let unlock = key::unlock_for_files(config)?;

    // A rescue only reads, so it goes on even where the pool cannot be locked.
    let lock = Lock::try_take(config).inspect_err(|failure| warn(&failure.message));
    if matches!(lock, Ok(None)) {
        warn("the pool is in use; files that change meanwhile may be reported as unreadable");
        if let Err(failure) = mount::sync(config) {
            warn(&failure.message);
        }
    }

    let store = pool::salvage(config, unlock, Purpose::Extract { dest: &dest })?;
    if let Some(why) = store.health().read_only {
        warn(&why);
    }
    let fs = Fs::open(store)?;
    let inside = Path::new("/").join(args.path.as_deref().unwrap_or(Path::new("")));
    let snapshot = args.snapshot.as_ref().map(|name| fs.snapshots().named(name)).transpose()?;
    let source = find(&fs, snapshot.as_ref(), &inside)?;

    if dest.exists() {
        directories::require_directory("the destination", &dest)?;
    }
    std::fs::create_dir_all(&dest).map_err(Failure::cannot("create", &dest))?;
    let snapshot_id = snapshot.as_ref().map_or(&[][..], |snapshot| &snapshot.id);
    let marker = Marker::find(&dest, (config.pool()?, snapshot_id), &inside);
    if !marker.resumes() {
        require_vacant(&fs, &source, &dest)?;
    }

    let tally = copy(&fs, &source, &dest, &marker, args.partial)?;
    tally.conclude(&dest, !matches!(lock, Ok(Some(_))), args.partial)
}

/// Follows a path by its entries alone, so that a lost inode on the way does not matter.
fn find(fs: &Fs, snapshot: Option<&Snapshot>, path: &Path) -> Result<Source> {
    let absent = || {
        let place =
            snapshot.map_or("the pool".to_owned(), |it| format!("the snapshot {}", show(&it.name)));
        Failure::usage(format!("{place} has no {}", show(path)))
            .and("Give the path from the pool's root, without the mount point.")
    };

    let mut source =
        Source { dir: snapshot.map_or(ROOT, Snapshot::root), path: "/".into(), only: None };
    for part in path.components().filter(|part| *part != Component::RootDir) {
        if source.only.is_some() {
            return Err(absent());
        }
        let entry =
            fs.entry(source.dir, part.as_os_str().as_bytes()).map_err(|error| match error {
                fs::Error::NotFound | fs::Error::NameTooLong | fs::Error::Invalid => absent(),
                error => error.into(),
            })?;

        if entry.kind == S_IFDIR {
            source.dir = entry.ino;
            source.path.push(part);
        } else {
            source.only = Some(entry);
        }
    }
    Ok(source)
}

fn require_vacant(fs: &Fs, source: &Source, dest: &Path) -> Result<()> {
    let taken = match &source.only {
        Some(file) => Some(dest.join(OsStr::from_bytes(&file.name)))
            .filter(|path| path.symlink_metadata().is_ok()),
        None => walk::first_taken(fs, source.dir, dest),
    };
    taken.map_or(Ok(()), |path| {
        Err(Failure::usage(format!("{} already exists", show(path)))
            .and("Nothing was copied. Extract into a new directory."))
    })
}

/// Copies, and leaves the marker in place if another run could do more.
fn copy(fs: &Fs, source: &Source, dest: &Path, marker: &Marker, partial: bool) -> Result<Tally> {
    let open = || File::open(dest).map(Dir::new).map_err(Failure::cannot("open", dest));
    let (root, top) = (open()?, Target { source: source.dir, dir: open()?, path: PathBuf::new() });
    let contents = Contents::new(fs, partial).map_err(Failure::failed)?;
    let ends = Ends { source: &source.path, dest, dest_handle: &root };
    let mut copier = Copier::new(fs, ends, marker, contents);

    let (claim, here) = (marker.claim()?, Path::new(""));
    if marker.resumes() {
        copier.record(here, walk::remove_leftovers(&root, marker));
    }
    match &source.only {
        Some(file) => {
            copier.copy(&top, OsStr::from_bytes(&file.name), file.ino);
            copier.publish(&top);
        }
        None => walk::walk(fs, &mut copier, marker, top),
    }

    let flush = |copier: &mut Copier| {
        let synced = root.sync().and_then(|()| Ok(rustix::fs::syncfs(&root)?));
        copier.record(here, synced.map_err(Fault::from));
    };
    flush(&mut copier);
    if !copier.tally().is_unfinished() {
        drop(claim);
        marker.remove()?;
        if let (true, None, Ok(attr)) = (marker.owns_dest(), &source.only, fs.getattr(source.dir)) {
            copier.apply_attributes(&root, ".".as_ref(), &attr, here);
        }
        flush(&mut copier);
    }
    Ok(copier.into_tally())
}
