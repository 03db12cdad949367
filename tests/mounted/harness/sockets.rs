//! Deleting the socket files of killed daemons. The next command for the pool would do that, but a
//! test's pool gets no next command.

use std::fs;
use std::path::{Path, PathBuf};

const FOLDERS: [&str; 3] = ["/run/peelfs", "/dev/shm", "/tmp"];

fn entries(folder: impl AsRef<Path>) -> impl Iterator<Item = PathBuf> {
    fs::read_dir(folder).into_iter().flatten().flatten().map(|entry| entry.path())
}

/// Deletes those of each pool that has a config in a folder directly under `root`.
pub fn remove_stale(root: &Path) {
    let is_config = |file: &PathBuf| file.extension().is_some_and(|end| end == "toml");
    let configs = entries(root).flat_map(entries).filter(is_config).filter(|file| file.is_file());

    for config in configs.filter_map(|file| fs::read_to_string(file).ok()) {
        let Some(id) = config.lines().find_map(|line| line.strip_prefix("pool = ")) else {
            continue;
        };
        let prefix = format!("/peelfs-{}-", id.trim_matches('"'));
        for file in FOLDERS.into_iter().flat_map(entries) {
            if file.to_string_lossy().contains(&prefix) {
                let _ = fs::remove_file(file);
            }
        }
    }
}
