//! What must hold before a pool is mounted.

use std::io::ErrorKind;
use std::path::Path;

use crate::config::{self, Config};
use crate::daemon::host::{Layout, directories};
use crate::failure::{Failure, Result};
use crate::printable::{show, word};

/// Fails if the drives, the mount point and the daemon's own files overlap.
pub fn check_layout(config: &Config, point: &Path) -> Result<()> {
    let layout = Layout::of(&config.directories());
    layout.check_apart()?;
    layout.check_mountpoint(point)?;
    check_not_hidden(config, point)
}

/// Fails, with the remedy, if this user cannot mount a FUSE filesystem.
pub fn check_fuse(device: &Path) -> Result<()> {
    let Err(error) = std::fs::File::options().read(true).write(true).open(device) else {
        return Ok(());
    };
    let remedy = match error.kind() {
        ErrorKind::PermissionDenied => {
            "Run as root, or have it opened to all users: chmod 666 /dev/fuse."
        }
        _ => {
            "Load the module with `modprobe fuse`; a container needs `--device /dev/fuse --cap-add SYS_ADMIN`."
        }
    };
    Err(Failure::cannot("open", device)(error)
        .and(remedy)
        .and("`peelfs extract DEST` copies files out without FUSE."))
}

/// The daemon writes to these files, and must not do so through its own mount.
fn check_not_hidden(config: &Config, point: &Path) -> Result<()> {
    for file in config.log.iter().chain([&config.file]) {
        if config::path::real(file).starts_with(point) {
            return Err(Failure::usage(format!(
                "{} is inside the mount point {}, which would hide it",
                show(file),
                show(point)
            ))
            .and("Move it, or mount elsewhere."));
        }
    }
    Ok(())
}

/// Fails unless the mount point is a directory, and warns if it has files, which the mount will hide.
pub fn check_mountpoint(point: &Path) -> Result<()> {
    directories::require_directory("the mount point", point)?;
    if let Some(Ok(entry)) = point.read_dir().ok().and_then(|mut entries| entries.next()) {
        tracing::warn!(
            "the mount point {} is not empty. What it holds, such as {}, is not in the pool, and is \
             hidden until the pool is unmounted",
            show(point),
            word(entry.file_name())
        );
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_missing_fuse_device_is_named_with_its_remedy() {
        let message = check_fuse(Path::new("/no/such/fuse")).unwrap_err().message;
        assert!(message.contains("/no/such/fuse") && message.contains("modprobe fuse"));
    }
}
