//! The state of the whole pool, as `peelfs status` shows it.

use std::sync::Arc;

use super::drives::{DriveHealth, drive_rows};
use super::margin::{Margin, is_intact};
use crate::drive::PoolId;
use crate::store::commit::Committer;
use crate::store::format::Policy;
use crate::store::members::{Membership, ReadOnly};
use crate::store::repair::unrepaired_warnings;
use crate::store::segments::SegmentTable;
use crate::store::space::Allocator;

#[derive(Clone, Debug)]
pub struct Health {
    pub pool: PoolId,
    /// The code that new data gets when every drive is present.
    pub code: String,
    pub tolerate: usize,
    /// How many more drives can go. It is negative once some data cannot be read.
    pub margin: i32,
    /// No drive and no page is lost or damaged. So if the pool is not healthy, that is only because
    /// a recode has yet to raise the margin, or a new drive has yet to be filled.
    pub is_intact: bool,
    /// Some stripes are known to be beyond repair.
    pub damaged: bool,
    /// If not, columns may be missing that the margin still counts on.
    pub is_surveyed: bool,
    /// Why the last commit failed, if it did.
    pub stalled: Option<String>,
    /// Why nothing can be written, unless that was asked for.
    pub read_only: Option<String>,
    /// What else the user should know, such as that a drive has run out of inodes.
    pub warnings: Vec<String>,
    pub drives: Vec<DriveHealth>,
}

/// It does no I/O, and waits for nothing that does.
pub struct HealthReporter {
    pool: PoolId,
    members: Arc<Membership>,
    segments: Arc<SegmentTable>,
    allocator: Arc<Allocator>,
    committer: Arc<Committer>,
    margin: Margin,
}

impl HealthReporter {
    pub fn new(
        pool: PoolId,
        members: Arc<Membership>,
        segments: Arc<SegmentTable>,
        allocator: Arc<Allocator>,
        committer: Arc<Committer>,
    ) -> Self {
        Self { pool, members, segments, allocator, committer, margin: Margin::default() }
    }

    pub fn health(&self) -> Health {
        let (roster, table) = (self.members.view(), self.segments.view());
        let map = self.allocator.map(&roster, &table);
        // The rows come first. Asking a drive for its condition is what finds that it has hung.
        let drives = drive_rows(&roster, &table);
        let margin = self.margin.count(&roster, &table);
        Health {
            pool: self.pool,
            code: match roster.policy() {
                Policy::Fixed(code) => code.name().to_owned(),
                Policy::Auto { .. } => {
                    map.widest_layout().map_or("auto".to_owned(), |l| l.code.name().to_owned())
                }
            },
            tolerate: roster.policy().tolerate(),
            margin,
            is_intact: is_intact(&roster, &table, margin),
            damaged: table.has_proven_loss(),
            is_surveyed: roster.is_surveyed(),
            stalled: self.committer.failure().map(|error| error.to_string()),
            read_only: match roster.read_only() {
                Some(ReadOnly::Unsafe(why)) => Some(why.clone()),
                Some(ReadOnly::Asked) | None => None,
            },
            warnings: [map.why_full(), unrepaired_warnings(&roster, &table)].concat(),
            drives,
        }
    }
}
