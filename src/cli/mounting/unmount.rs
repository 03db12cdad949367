//! `peelfs unmount`. The mount table says which pool it is, so no config is needed.

use std::path::PathBuf;

use super::point::mounted_at;
use crate::cli::output::warn;
use crate::daemon::mount::unmount;
use crate::failure::{Exit, Result};

#[derive(clap::Args)]
pub struct Args {
    /// Unmount even if the latest writes cannot be made durable, and lose them
    #[arg(long)]
    force: bool,
    /// Where the pool is mounted
    mountpoint: PathBuf,
}

pub fn run(args: &Args) -> Result<Exit> {
    if let Some(warning) = unmount(&mounted_at(&args.mountpoint)?, args.force)? {
        warn(&warning);
    }
    Ok(Exit::Done)
}
