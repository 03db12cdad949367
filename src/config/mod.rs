//! The config file: where it is, what it says, and how it is changed.
//!
//! A config only tells where the drives are and how to run the daemon. All that is needed to
//! read the data is on the drives, and they win where the two disagree.

pub mod edit;
pub mod locate;
mod parse;
pub mod path;
mod protection;
mod size;

use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

pub use protection::Protection;

use crate::drive::PoolId;
use crate::failure::{Failure, Result};
use crate::printable::show;
use crate::store::Tuning;

/// No config is anywhere near this long; a wrong path may well be.
const LONGEST: u64 = 1 << 20;

/// A config with every path made absolute.
#[derive(Clone, Default)]
pub struct Config {
    pub file: PathBuf,
    /// The user id that owns the file.
    pub owner: u32,
    /// Absent until `init` has run.
    pool: Option<PoolId>,
    pub drives: Vec<PathBuf>,
    pub protection: Option<Protection>,
    /// A shell command to run on events.
    pub hook: Option<String>,
    pub log: Option<PathBuf>,
    read_cache: Option<usize>,
    node_cache: Option<usize>,
    drive_timeout: Option<Duration>,
}

impl Config {
    pub fn load(file: &Path) -> Result<Config> {
        let unreadable =
            |cause| Failure::usage(format!("cannot read the config {}: {cause}", show(file)));
        let file = file.canonicalize().map_err(unreadable)?;
        let owner = file.metadata().map_err(unreadable)?.uid();
        let config = parse::parse(&read(&file)?, &file)?;
        Ok(Config { owner, ..config })
    }

    /// The pool that this config describes.
    pub fn pool(&self) -> Result<PoolId> {
        self.pool.ok_or_else(|| {
            Failure::usage(format!("{} has no `pool` key yet", show(&self.file)))
                .and("Run `peelfs init` to make a new pool on its drives, or `peelfs import DIR...` if they hold one.")
        })
    }

    pub fn tuning(&self) -> Tuning {
        let mut tuning = Tuning::default();
        tuning.read_cache = self.read_cache.unwrap_or(tuning.read_cache);
        tuning.node_cache = self.node_cache.unwrap_or(tuning.node_cache);
        tuning.patience = self.drive_timeout.unwrap_or(tuning.patience);
        tuning
    }
}

/// The file's text, however an editor encoded it.
fn read(file: &Path) -> Result<String> {
    let decoded = match file.metadata() {
        Ok(meta) if !meta.is_file() => Err("it is not a plain file".to_owned()),
        Ok(meta) if meta.len() > LONGEST => Err("it is over 1 MiB long".to_owned()),
        _ => match std::fs::read(file) {
            Ok(bytes) => peelfs::text::decode(&bytes),
            Err(error) => Err(error.to_string()),
        },
    };
    decoded.map_err(|why| Failure::usage(format!("cannot read the config {}: {why}", show(file))))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_shipped_example_loads_and_fits_its_drives() {
        let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("config");
        let mut loaded = 0;
        for entry in folder.read_dir().unwrap() {
            let file = entry.unwrap().path();
            if file.is_file() {
                let config = Config::load(&file).unwrap();
                config.protection.unwrap().policy(config.drives.len()).unwrap();
                loaded += 1;
            }
        }
        assert!(loaded >= 3);
    }

    #[test]
    fn encodings_that_editors_save_all_load() {
        let text = "# pool\r\ndrives = ['é a/', './b']\r\ntolerate = 1\r\n";
        let marked = format!("\u{feff}{text}");
        let folder = tempfile::tempdir().unwrap();
        let base = folder.path().canonicalize().unwrap();
        for bytes in [
            text.as_bytes().to_vec(),
            marked.as_bytes().to_vec(),
            marked.encode_utf16().flat_map(u16::to_le_bytes).collect(),
            marked.encode_utf16().flat_map(u16::to_be_bytes).collect(),
        ] {
            std::fs::write(base.join("p.toml"), bytes).unwrap();
            let config = Config::load(&base.join("p.toml")).unwrap();
            assert_eq!(config.drives, [base.join("é a"), base.join("b")]);
        }
    }
}
