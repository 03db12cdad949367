//! Finding peelfs's mounts in the kernel's mount table.

use std::path::Path;

use super::fuse_mount::Mount;
use super::owner::Trust;
use crate::account;
use crate::drive::PoolId;
use crate::mount_table::MountTable;

/// The topmost peelfs mount at a path whose links are resolved.
pub fn at(point: &Path) -> Option<Mount> {
    all().into_iter().rfind(|mount| mount.point == point)
}

/// The mounts that claim to be the pool's. Any user can make such a mount, so check its owner.
pub fn all_of(pool: PoolId) -> impl Iterator<Item = Mount> {
    all().into_iter().filter(move |mount| mount.pool == pool)
}

/// A mount of the pool by the user who runs this program.
pub fn own(pool: PoolId) -> Option<Mount> {
    try_own(pool).ok().flatten()
}

/// Like [`own`], but fails if the table cannot be read, as when descriptors have run out.
pub fn try_own(pool: PoolId) -> std::io::Result<Option<Mount>> {
    let mut mounts = ours(&MountTable::read()?).into_iter();
    Ok(mounts.find(|mount| mount.pool == pool && mount.owner.user == account::caller()))
}

/// A trusted user's mount of the pool that is known to have a daemon.
pub fn served(pool: PoolId, trust: &Trust) -> Option<Mount> {
    all_of(pool).find(|mount| trust.includes(mount.owner.user) && mount.has_daemon())
}

fn all() -> Vec<Mount> {
    MountTable::read().as_ref().map(ours).unwrap_or_default()
}

fn ours(table: &MountTable) -> Vec<Mount> {
    table.mounts().iter().filter_map(|entry| Mount::from_entry(entry, table)).collect()
}
