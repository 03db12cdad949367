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

/// The mount that is in the way of one at `point`: any that is there, or the one that this pool's last
/// daemon made anywhere.
fn in_the_way(point: &Path, pool: PoolId, trust: &Trust) -> Option<Mount> {
    mounts::at(point).or_else(|| mounts::trusted(pool, trust).find(was_made_by_daemon))
}

/// Fails if a live mount is in the way, or the pool has a live bind mount.
pub fn check(point: &Path, pool: PoolId, trust: &Trust) -> Result<()> {
    let alive = mounts::trusted(pool, trust).filter(Mount::has_daemon);
    in_the_way(point, pool, trust)
        .into_iter()
        .chain(alive)
        .try_for_each(|mount| require_dead(&mount))
}

/// Removes the dead mounts that are in the way. Call it only when nothing is left to do but mount, since
/// until then they keep writes from the folder beneath.
pub fn clear(point: &Path, pool: PoolId, trust: &Trust) -> Result<()> {
    while let Some(mount) = in_the_way(point, pool, trust) {
        require_dead(&mount)?;
        mount.detach()?;
        tracing::warn!("cleared a dead mount at {}", show(&mount.point));
        for child in &mount.children {
            tracing::warn!(
                "what was mounted at {} went with it, and has to be mounted again",
                show(child)
            );
        }
    }
    Ok(())
}

/// Has the pool's dead bind mounts show the new mount, which must be serving requests. Warns of each
/// one that stays dead.
pub fn bind_again(pool: PoolId, trust: &Trust) {
    let Some(new) = mounts::own() else { return };

    // Renewing one may propagate to others, so the table is read afresh for each.
    let mut tried: Vec<Mount> = Vec::new();
    while let Some(dead) = mounts::trusted(pool, trust)
        .find(|old| !old.shares_daemon_with(&new) && !tried.iter().any(|it| it.is(old)))
    {
        let point = &dead.point;
        match renew(&dead, &new) {
            Ok(()) => tracing::info!("the bind mount at {} shows the pool again", show(point)),
            Err(why) => tracing::warn!(
                "the old mount at {} was not renewed: {why}. Stop what uses it, run `umount -R {}`, \
                 and bind it again.",
                show(point),
                word(point)
            ),
        }
        tried.push(dead);
    }
}

fn renew(dead: &Mount, new: &Mount) -> Result<(), String> {
    if (new.owner.user, dead.owner.user) != (0, 0) {
        return Err("only a mount by root is bound again".to_owned());
    }
    if let Some(child) = dead.children.first() {
        return Err(format!("that would take away what is mounted at {}", show(child)));
    }
    if !dead.is_dead() {
        return Err("its path does not lead to it".to_owned());
    }
    attach::bind_again(dead, &new.point)
        .map_err(|error| Failure::cannot("bind", &dead.root)(error).message)
}
