//! `peelfs unmount`. The mount table says which pool it is, so no config is needed.

use std::path::PathBuf;

use crate::cli::output::warn;
use crate::config::path;
use crate::daemon::host::mounts;
use crate::daemon::mount::unmount;
use crate::failure::{Exit, Failure, Result};
use crate::printable::show;

#[derive(clap::Args)]
pub struct Args {
    /// Unmount even if the latest writes cannot be made durable, and lose them
    #[arg(long)]
    force: bool,
    /// Where the pool is mounted
    mountpoint: PathBuf,
}

pub fn run(args: &Args) -> Result<Exit> {
    let point = path::real(&path::absolute(&args.mountpoint)?);
    let mount = mounts::at(&point).ok_or_else(|| {
        Failure::failed(format!("no pool is mounted at {}", show(&point)))
            .and("List the mounted pools with: findmnt -t fuse.peelfs")
    })?;
    if let Some(warning) = unmount(&mount, args.force)? {
        warn(&warning);
    }
    Ok(Exit::Done)
}
