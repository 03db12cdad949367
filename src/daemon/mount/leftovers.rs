//! The mounts that a pool's last daemon left behind.
//!
//! A dead mount gives an error for every use, which keeps programs from writing to the folder beneath
//! it. So a dead bind mount is never just taken away: it is bound again, or it stays. Only the mount
//! that the daemon itself made is cleared. The mount table does not tell the two kinds apart, so each
//! daemon leaves a link in memory that says where it mounted.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use crate::account;
use crate::daemon::control::private_file;
use crate::daemon::host::owner::Trust;
use crate::daemon::host::{Mount, attach, mounts};
use crate::drive::PoolId;
use crate::failure::{Failure, Result};
use crate::printable::{show, word};

fn note(pool: PoolId, user: u32) -> PathBuf {
    private_file(pool, user, "mountpoint")
}

/// Notes where this process has mounted the pool. Without the note, the mount passes for a bind mount.
pub fn note_mountpoint(pool: PoolId, point: &Path) {
    let link = note(pool, account::caller());
    let _ = fs::remove_file(&link);
    let _ = std::os::unix::fs::symlink(point, link);
}

/// Deletes that note, once the mount is gone.
pub fn forget_mountpoint(pool: PoolId) {
    let _ = fs::remove_file(note(pool, account::caller()));
}

fn was_made_by_daemon(mount: &Mount) -> bool {
    let link = note(mount.pool, mount.owner.user);
    link.symlink_metadata().is_ok_and(|meta| meta.uid() == mount.owner.user)
        && fs::read_link(link).is_ok_and(|point| point == mount.point)
}

fn require_dead(mount: &Mount) -> Result<()> {
    mount.require_on_top()?;
    if mount.is_dead() {
        return Ok(());
    }
    let point = &mount.point;
    Err(Failure::failed(format!("the pool {} is already mounted at {}", mount.pool, show(point)))
        .and(format!("To free it, run: peelfs unmount {}", word(point))))
}

fn trusted(pool: PoolId, trust: &Trust) -> impl Iterator<Item = Mount> {
    mounts::all_of(pool).filter(|mount| trust.includes(mount.owner.user))
}

/// Removes the dead mounts at `point`, and the one that this pool's last daemon made anywhere. Fails
/// if one of those is alive, or a bind mount of the pool is.
pub fn clear(point: &Path, pool: PoolId, trust: &Trust) -> Result<()> {
    let elsewhere = || trusted(pool, trust).find(was_made_by_daemon);
    while let Some(mount) = mounts::at(point).or_else(elsewhere) {
        require_dead(&mount)?;
        mount.detach()?;
        tracing::warn!("cleared a dead mount at {}", show(&mount.point));
    }
    trusted(pool, trust).filter(Mount::has_daemon).try_for_each(|mount| require_dead(&mount))
}

/// Has the pool's dead bind mounts show the new mount, which must be serving requests. Warns of each
/// one that stays dead.
pub fn bind_again(pool: PoolId, trust: &Trust) {
    let Some(new) = mounts::own() else { return };
    for dead in trusted(pool, trust).filter(|mount| !mount.shares_daemon_with(&new)) {
        let bound = match (account::caller(), dead.owner.user) {
            (0, 0) => require_dead(&dead).and_then(|()| {
                attach::bind_again(&dead, &new.point).map_err(Failure::cannot("bind", &dead.root))
            }),
            _ => Err(Failure::failed("only a mount by root is bound again")),
        };

        let point = &dead.point;
        match bound {
            Ok(()) => tracing::info!("the bind mount at {} shows the pool again", show(point)),
            Err(failure) => tracing::warn!(
                "the old mount at {} was not renewed: {failure}. Stop what uses it, run `umount {}`, \
                 and bind it again.",
                show(point),
                word(point)
            ),
        }
    }
}
