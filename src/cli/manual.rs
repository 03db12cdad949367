//! `peelfs manual`: man pages and completions, made from the command line's own definition.

use std::path::PathBuf;

use clap_complete::{Generator, Shell};

use crate::failure::{Exit, Failure, Result};

#[derive(clap::Args)]
pub struct Args {
    /// Gets the folders man1 and completions
    dir: PathBuf,
}

/// `definition` builds the command line that is to be described.
pub fn run(args: &Args, definition: fn() -> clap::Command) -> Result<Exit> {
    let write = || {
        let (pages, completions) = (args.dir.join("man1"), args.dir.join("completions"));
        std::fs::create_dir_all(&pages)?;
        std::fs::create_dir_all(&completions)?;
        clap_mangen::generate_to(definition(), &pages)?;
        for shell in [Shell::Bash, Shell::Zsh, Shell::Fish] {
            // The generator panics if it cannot write, so it writes to memory.
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut definition(), "peelfs", &mut script);
            std::fs::write(completions.join(shell.file_name("peelfs")), script)?;
        }
        std::io::Result::Ok(Exit::Done)
    };
    write().map_err(Failure::cannot("write to", &args.dir))
}
