//! `peelfs extract`: copies files out on the worst day. It never writes to a drive.

mod attributes;
mod copy;

use std::fs::File;
use std::os::unix::ffi::OsStrExt;
use std::path::{Component, Path, PathBuf};

use rustix::fs::FileType;

use super::output::{bytes, say, warn};
use crate::config::{self, Config};
use crate::daemon::layout::{self, Layout};
use crate::daemon::{self, Lock, client};
use crate::failure::{Exit, Failure, Result};
use crate::fs::{self, Attr, Fs, ROOT};
use crate::printable::{count, show};
use copy::{Copier, Tally};

#[derive(clap::Args)]
pub struct Args {
    /// Copy only this file, or what is in this directory, from the pool's root
    #[arg(long)]
    path: Option<PathBuf>,
    /// Keep what is left of a damaged file as NAME.partial, with holes for the rest
    #[arg(long)]
    partial: bool,
    /// The directory to copy into; it is made if need be, and nothing in it is overwritten
    dest: PathBuf,
}

pub fn run(config: &Config, args: &Args) -> Result<Exit> {
    let dest = config::path::absolute(&args.dest)?;
    Layout::of(&config.drives).check_outside("the destination", &dest)?;
    // A rescue only reads, so it goes on even where the pool cannot be locked.
    let lock = Lock::try_take(config).inspect_err(|failure| warn(&failure.message));
    if matches!(lock, Ok(None)) {
        warn("the pool is in use; files that change meanwhile may be reported as unreadable");
        if let Err(failure) = client::sync(config) {
            warn(&failure.message);
        }
    }
    let store = daemon::salvage(config)?;
    if let Some(why) = store.health().read_only {
        warn(&why);
    }
    let fs = Fs::open(store)?;
    let inside = Path::new("/").join(args.path.as_deref().unwrap_or(Path::new("")));
    let source = find(&fs, &inside)?;

    if dest.exists() {
        layout::require_directory("the destination", &dest)?;
    }
    std::fs::create_dir_all(&dest).map_err(Failure::cannot("create", &dest))?;
    let root = File::open(&dest).map_err(Failure::cannot("open", &dest))?;
    let tally = Copier::new(&fs, &root, &dest, args.partial).run(&source, &inside)?;
    rustix::fs::syncfs(&root).map_err(Failure::cannot("flush", &dest))?;
    conclude(&tally, &dest)
}

fn find(fs: &Fs, path: &Path) -> Result<Attr> {
    let mut found = fs.getattr(ROOT)?;
    for part in path.components().filter(|part| *part != Component::RootDir) {
        let absent = || {
            Failure::usage(format!("the pool has no {}", show(path)))
                .and("Give the path from the pool's root, without the mount point.")
        };
        if FileType::from_raw_mode(found.mode) != FileType::Directory {
            return Err(absent());
        }
        found = fs.lookup(found.ino, part.as_os_str().as_bytes()).map_err(|error| match error {
            fs::Error::NotFound | fs::Error::NameTooLong => absent(),
            error => error.into(),
        })?;
    }
    Ok(found)
}

fn conclude(tally: &Tally, dest: &Path) -> Result<Exit> {
    say(format!(
        "Extracted {} with {} to {}.",
        count(tally.files, "file"),
        bytes(tally.bytes),
        show(dest)
    ));
    for (what, (files, cause)) in &tally.attributes_dropped {
        warn(&format!("could not keep the {what} of {}: {cause}", count(*files, "file")));
    }
    for (path, cause) in &tally.not_written {
        warn(&format!("could not write {}: {cause}", show(path)));
    }
    for path in &tally.damaged {
        say(format!("damaged: {}", show(path)));
    }
    if !tally.damaged.is_empty() {
        return Err(Failure::new(Exit::Unavailable, format!("{} could not be read whole", count(tally.damaged.len(), "path")))
            .and("More drives would help. With --partial, what is left of each file is kept as NAME.partial."));
    }
    if !tally.not_written.is_empty() {
        return Err(Failure::failed(format!(
            "{} could not be written",
            count(tally.not_written.len(), "path")
        )));
    }
    Ok(Exit::Done)
}
