//! Finding peelfs's mounts in the kernel's mount table.

use std::path::Path;
use std::sync::OnceLock;

use super::fuse_mount::Mount;
use super::owner::Trust;
use crate::drive::PoolId;
use crate::mount_table::MountTable;

/// A process makes at most one mount. This is how the table showed it then.
static OWN: OnceLock<Mount> = OnceLock::new();

/// The topmost peelfs mount at a path whose links are resolved.
pub fn at(point: &Path) -> Option<Mount> {
    all().into_iter().rfind(|mount| mount.point == point)
}

/// The mounts that claim to be the pool's. Any user can make such a mount, so check its owner.
pub fn all_of(pool: PoolId) -> impl Iterator<Item = Mount> {
    all().into_iter().filter(move |mount| mount.pool == pool)
}

/// The mounts of the pool that trusted users have made.
pub fn trusted(pool: PoolId, trust: &Trust) -> impl Iterator<Item = Mount> {
    all_of(pool).filter(|mount| trust.includes(mount.owner.user))
}

/// The mount of a pool in which a path lies. The path's links must be resolved.
pub fn holding(path: &Path) -> Option<Mount> {
    let table = MountTable::read().ok()?;
    Mount::from_entry(table.holding(path)?, &table)
}

/// Notes that this process has just mounted at `point`, so that [`own`] can tell that mount from the
/// bind mounts of it, and from those that dead daemons left.
pub fn adopt(point: &Path) {
    if let Some(mount) = at(point) {
        OWN.get_or_init(|| mount);
    }
}

/// The mount that this process made, wherever it is now.
pub fn own() -> Option<Mount> {
    let made = OWN.get()?;
    all().into_iter().find(|mount| mount.is(made))
}

/// That mount, or else a bind mount of it. Fails if the table cannot be read, as when descriptors
/// have run out.
pub fn any_own() -> std::io::Result<Option<Mount>> {
    let Some(made) = OWN.get() else { return Ok(None) };
    let mounts = ours(&MountTable::read()?).into_iter();
    Ok(mounts.filter(|mount| mount.shares_daemon_with(made)).min_by_key(|it| !it.is(made)))
}

/// A trusted user's mount of the pool that is known to have a daemon.
pub fn served(pool: PoolId, trust: &Trust) -> Option<Mount> {
    trusted(pool, trust).find(Mount::has_daemon)
}

pub fn all() -> Vec<Mount> {
    MountTable::read().as_ref().map(ours).unwrap_or_default()
}

fn ours(table: &MountTable) -> Vec<Mount> {
    table.mounts().iter().filter_map(|entry| Mount::from_entry(entry, table)).collect()
}
