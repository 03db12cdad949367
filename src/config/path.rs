//! One spelling for each path. Symbolic links are not resolved, since a link may be the stable name
//! of a drive whose mount point changes.

use std::path::{Component, Path, PathBuf};

use crate::account::{Account, Owner};
use crate::failure::{Failure, Result};
use crate::printable::show;

/// A path from the command line, made absolute.
pub fn absolute(path: &Path) -> Result<PathBuf> {
    std::path::absolute(path)
        .map(|path| tidy(&path))
        .map_err(|cause| Failure::usage(format!("cannot use the path '{}': {cause}", show(path))))
}

/// A drive's path from the command line, which the config must be able to hold.
pub fn drive(path: &Path) -> Result<PathBuf> {
    let path = absolute(path)?;
    if path.to_str().is_none() {
        return Err(Failure::usage(format!(
            "{} is not valid UTF-8, so a config cannot name it",
            show(&path)
        ))
        .and("Rename it, or give a symbolic link to it."));
    }
    Ok(path)
}

/// A path as written in the config `file`.
pub(super) fn written_in(file: &Path, written: &str) -> Result<PathBuf, String> {
    if written.is_empty() || written.contains('\0') {
        return Err(format!("{written:?} is not a path"));
    }
    let path = match Path::new(written).strip_prefix("~") {
        Ok(rest) => home_for(file).ok_or("`~` is used, but HOME is not set")?.join(rest),
        Err(_) => file.parent().unwrap_or(file).join(written),
    };
    Ok(tidy(&path))
}

/// What `~` means in the config `file`. When root reads a user's config, it is that user's home.
fn home_for(file: &Path) -> Option<PathBuf> {
    let author = file.metadata().ok().and_then(|meta| Account::behind(Owner::from(&meta)));
    author.as_ref().and_then(Account::home).map(Path::to_owned).or_else(std::env::home_dir)
}

/// Drops `.`, `..` and spare slashes from an absolute path.
fn tidy(path: &Path) -> PathBuf {
    let mut out = PathBuf::new();
    for part in path.components() {
        if part == Component::ParentDir {
            // The parent of a link is the parent of its target.
            if out.is_symlink() {
                out = out.canonicalize().unwrap_or(out);
            }
            out.pop();
        } else {
            out.push(part);
        }
    }
    out
}

/// The path with links resolved as far as it exists, so also for a dead mount or a new folder.
pub fn real(path: &Path) -> PathBuf {
    path.canonicalize().unwrap_or_else(|_| match (path.parent(), path.file_name()) {
        (Some(parent), Some(name)) => real(parent).join(name),
        _ => path.to_owned(),
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn spellings_of_one_path_agree() {
        let file = Path::new("/no/such/peelfs.toml");
        for written in ["a", "./a/", "b/../a", "/no//such/./a//"] {
            assert_eq!(written_in(file, written).unwrap().as_os_str(), "/no/such/a");
        }
        assert_eq!(written_in(file, "~/a").unwrap(), std::env::home_dir().unwrap().join("a"));
        assert_eq!(written_in(file, "~a").unwrap(), Path::new("/no/such/~a"));
    }

    #[test]
    fn dot_dot_after_a_link_goes_where_the_kernel_would() {
        let folder = tempfile::tempdir().unwrap();
        let base = real(folder.path());
        std::fs::create_dir_all(base.join("x/y")).unwrap();
        std::os::unix::fs::symlink("x/y", base.join("link")).unwrap();
        assert_eq!(tidy(&base.join("link/../z")), base.join("x/z"));
        assert_eq!(tidy(&base.join("link/z")), base.join("link/z"));
    }
}
