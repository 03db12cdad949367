//! Cheap values that tell, by comparison, whether a search of the segments is worth repeating.

use crate::store::members::Roster;
use crate::store::segments::Table;

/// While this is unchanged, so are the segments, their known damage, and which drives can be used.
#[derive(Clone, PartialEq, Eq)]
pub struct PoolVersion {
    table: u64,
    damage: u64,
    membership: u64,
    /// For each attached drive, whether it can be written, and whether it can be read.
    drives: Vec<[bool; 2]>,
}

impl PoolVersion {
    pub fn of(roster: &Roster, table: &Table) -> Self {
        let drives = roster.drives().into_iter().map(|d| [d.is_writable(), d.is_readable()]);
        Self {
            table: table.version(),
            damage: table.damage().version(),
            membership: roster.generation(),
            drives: drives.collect(),
        }
    }

    /// Whether the members are the same, and the same drives can be used.
    pub fn has_same_drives(&self, other: &Self) -> bool {
        self.membership == other.membership && self.drives == other.drives
    }

    pub fn has_same_damage(&self, other: &Self) -> bool {
        self.damage == other.damage
    }
}

/// Changes whenever there may be more to heal. Unlike [`PoolVersion`], writes do not change it.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct RepairBacklog {
    membership: u64,
    repairs_scheduled: u64,
    bytes_behind: u64,
}

impl RepairBacklog {
    /// Returns `None` if no present drive is behind, and no repair is due.
    pub fn of(roster: &Roster, table: &Table) -> Option<Self> {
        let present = roster.members().filter(|member| member.writable().is_some());
        let bytes_behind = present.map(|member| table.usage(member.slot()).behind).sum();
        (bytes_behind > 0 || table.damage().is_any_repair_due()).then(|| Self {
            membership: roster.generation(),
            repairs_scheduled: table.damage().scheduled(),
            bytes_behind,
        })
    }
}
