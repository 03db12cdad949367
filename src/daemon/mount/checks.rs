//! What must hold before a pool is mounted.

use std::io::ErrorKind;
use std::path::Path;

use crate::config::{self, Config};
use crate::daemon::host::owner::Trust;
use crate::daemon::host::{Layout, directories, mounts};
use crate::drive::PoolId;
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

/// Removes the mounts that killed daemons left at `point`, and those of this pool anywhere. Fails if
/// one of them is alive.
pub fn clear_dead_mounts(point: &Path, pool: PoolId, trust: &Trust) -> Result<()> {
    let elsewhere = || mounts::all_of(pool).find(|mount| trust.includes(mount.owner.user));
    while let Some(mount) = mounts::at(point).or_else(elsewhere) {
        mount.require_on_top()?;
        if !mount.is_dead() {
            return Err(Failure::failed(format!(
                "the pool {} is already mounted at {}",
                mount.pool,
                show(&mount.point)
            ))
            .and(format!("To free it, run: peelfs unmount {}", word(&mount.point))));
        }
        mount.detach()?;
        tracing::warn!("cleared a dead mount at {}", show(&mount.point));
    }
    directories::require_directory("the mount point", point)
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
