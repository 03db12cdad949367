//! The drives of a race.

use std::path::PathBuf;
use std::sync::Arc;

use crate::drive::Volume;
use crate::drive::sim::Disk;
use crate::store::{DriveState, Store};

/// The drives of a scenario, and what it does to them.
#[derive(Clone)]
pub struct Drives {
    pub all: Vec<Arc<Disk>>,
    /// As many drives as the pool tolerates losing. Only these are given faults, but for an outage.
    pub victims: Vec<Arc<Disk>>,
    /// A blank drive, which is in `all` but not in the pool.
    pub spare: Option<Arc<Disk>>,
    pub is_nearly_full: bool,
    /// More drives leave during the race than the pool tolerates, so any call may fail.
    pub has_outage: bool,
}

/// Panics unless the pool is whole and holds nothing that it does not count. Returns the paths
/// of the members.
pub fn check_health(store: &Store, drives: &Drives) -> Vec<PathBuf> {
    let health = store.health();
    assert!(health.margin == health.tolerate as i32 && !health.damaged, "{health:#?}");

    let members: Vec<_> = health.drives.iter().filter(|row| row.member).collect();
    for row in &members {
        let disk = drives.all.iter().find(|disk| disk.path() == row.path);
        let platter = disk.expect("no such disk").platter();
        let errors = row.read_errors + row.write_errors + row.checksum_errors;
        assert!(errors == 0 || platter.is_at_fault, "a blameless drive has errors: {row:?}");
        assert_eq!(row.state, DriveState::Online, "{health:#?}");
        assert_eq!(platter.column_bytes(), row.used, "space has leaked: {row:?}");
    }
    members.into_iter().map(|row| row.path.clone()).collect()
}
