//! Answers questions about space, and has the drives measure theirs.

use std::sync::Arc;
use std::time::{Duration, Instant};

use super::codes::Codes;
use super::compaction::Compaction;
use super::map::{FreeSpace, SpaceMap};
use super::usage::Usage;
use crate::clock;
use crate::drive::{Drive, Peers, Pending};
use crate::store::members::{Membership, Roster};
use crate::store::segments::{DueSegment, SegmentTable, Table};
use crate::store::tuning::Tuning;
use crate::sync::Mutex;

/// If working out the usage takes longer than this, the answer is kept for a while.
const SLOW_USAGE: Duration = Duration::from_millis(1);
/// It is kept for this many times as long as it took.
const KEPT_FOR: u32 = 20;
/// The log is told no more often than this why the pool is full.
const EXPLAIN_EVERY: Duration = Duration::from_secs(60);

/// It keeps only cached answers, which can always be worked out again.
pub struct Allocator {
    tuning: Arc<Tuning>,
    peers: Arc<Peers>,
    members: Arc<Membership>,
    segments: Arc<SegmentTable>,
    codes: Codes,
    last_free_space: Mutex<Option<(SpaceVersion, FreeSpace)>>,
    /// What `df` was last told, and until when that is good enough.
    last_usage: Mutex<Option<(Instant, Usage)>>,
    last_explained: Mutex<Option<Instant>>,
}

/// While this is unchanged, so is the free space.
#[derive(Clone, Copy, PartialEq, Eq)]
struct SpaceVersion {
    drive_changes: u64,
    membership: u64,
}

/// Whether drives should make up their ballast when they measure their space.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Ballast {
    Refill,
    /// Stripes are waiting for the space that the ballast would take.
    Leave,
}

impl Allocator {
    pub fn new(
        tuning: Arc<Tuning>,
        peers: Arc<Peers>,
        members: Arc<Membership>,
        segments: Arc<SegmentTable>,
    ) -> Self {
        Self {
            tuning,
            peers,
            members,
            segments,
            codes: Codes::default(),
            last_free_space: Mutex::default(),
            last_usage: Mutex::default(),
            last_explained: Mutex::default(),
        }
    }

    pub fn codes(&self) -> &Codes {
        &self.codes
    }

    /// The map, for a caller that holds the locks already.
    pub fn map<'a>(&'a self, roster: &'a Roster, table: &'a Table) -> SpaceMap<'a> {
        SpaceMap::new(roster, table, &self.tuning, &self.codes)
    }

    pub fn with_map<T>(&self, ask: impl FnOnce(&SpaceMap) -> T) -> T {
        let (roster, table) = (self.members.view(), self.segments.view());
        ask(&self.map(&roster, &table))
    }

    /// Every change of a file asks for this, and few of them reach a drive. So the answer is kept.
    pub fn free_space(&self) -> FreeSpace {
        let roster = self.members.view();
        let version =
            SpaceVersion { drive_changes: self.peers.changes(), membership: roster.generation() };
        if let Some((_, space)) = self.last_free_space.lock().filter(|(then, _)| *then == version) {
            return space;
        }

        let space = self.map(&roster, &self.segments.view()).free_space();
        *self.last_free_space.lock() = Some((version, space));
        space
    }

    pub fn usage(&self) -> Usage {
        let now = clock::now();
        if let Some((_, usage)) = self.last_usage.lock().filter(|(until, _)| now < *until) {
            return usage;
        }

        self.with_map(|map| {
            let began = clock::now();
            let (usage, took) = (Usage::of(map), clock::since(began));
            *self.last_usage.lock() = (took > SLOW_USAGE).then(|| (began + took * KEPT_FOR, usage));
            usage
        })
    }

    /// The segments that are worth compacting, best first. See [`Compaction::victims`].
    pub fn to_compact(&self, worth: f64, even_open: bool) -> Vec<DueSegment> {
        let mut victims = self.with_map(|map| Compaction::new(map).victims(worth, even_open));
        let cost = |victim: &DueSegment| victim.live as f64 / (victim.bytes + 1) as f64;
        victims.sort_by(|a, b| cost(a).total_cmp(&cost(b)));
        victims
    }

    /// Has the present drives that are `wanted` read their free space again.
    pub fn start_measuring(
        &self,
        ballast: Ballast,
        wanted: impl Fn(&Drive) -> bool,
    ) -> Vec<Pending<()>> {
        let roster = self.members.view();
        let present = roster.members().filter_map(|member| Some((member, member.writable()?)));
        let chosen: Vec<_> = present.filter(|(_, drive)| wanted(drive)).collect();
        if chosen.is_empty() {
            return Vec::new();
        }

        let table = self.segments.view();
        let map = self.map(&roster, &table);
        let may_refill = ballast == Ballast::Refill && !roster.is_read_only();
        let orders = chosen.into_iter().map(|(member, drive)| {
            // A drive's record comes before its ballast, which could take the space for it.
            let refill = map.refill(member.slot()).filter(|_| may_refill && member.is_current());
            (drive.clone(), refill)
        });
        let orders: Vec<_> = orders.collect();
        drop(table);
        drop(roster);

        orders.into_iter().map(|(drive, refill)| drive.measure(refill)).collect()
    }

    /// Tells the log what an errno cannot: why a change found no space. The caller may add a reason.
    pub fn explain_refusal(&self, own_reason: Option<String>) {
        if self.last_explained.lock().is_some_and(|at| clock::since(at) < EXPLAIN_EVERY) {
            return;
        }
        let mut reasons = self.with_map(|map| map.why_full());
        reasons.extend(own_reason);
        *self.last_explained.lock() = (!reasons.is_empty()).then(clock::now);
        reasons.iter().for_each(|why| tracing::warn!("the pool is full: {why}"));
    }
}
