//! The store's memory: who sits where, what is at each path, and the segment table.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Instant;

use super::address::SegmentId;
use super::history::{History, Rules};
use super::margin::Situation;
use super::notes::Notes;
use super::outlet::Held;
use super::placement::Placer;
use super::record::{Author, Charter, Member};
use super::segment::{FileName, Seat};
use super::slots::Slots;
use super::table::Table;
use super::usage::Usage;
use super::{Error, FreeSpace, Result};
use crate::drive::{Condition, Drive, DriveCounters, DriveId, Prober, Space};

pub struct State {
    pub author: Author,
    /// Of the last record that was chosen or sent.
    pub history: History,
    pub charter: Charter,
    pub seats: BTreeMap<Seat, Occupant>,
    /// Drives that have just lost their seats. They vote on the record that says so.
    pub leavers: Vec<Attached>,
    pub places: Vec<Place>,
    pub table: Table,
    pub next_sequence: u32,
    pub placer: Placer,
    pub rng: fastrand::Rng,
    /// Stripes that are not yet durable, by segment and start, and their bytes in all.
    pub held: BTreeMap<(SegmentId, u32), Arc<Held>>,
    pub held_bytes: usize,
    /// Segments whose held stripes reached too few drives.
    pub stranded: BTreeSet<SegmentId>,
    /// As the next record will have them, once their list of flaws has been brought up to date.
    pub notes: Notes,
    /// The margin, as of when it was last counted.
    pub known_margin: Option<(Situation, i32)>,
    /// Likewise the room, with the drives' count of changes and the seating as they were then.
    pub known_room: Option<((u64, u64), FreeSpace)>,
    /// What `df` was last told, and until when that is good enough.
    pub known_usage: Option<(Instant, Usage)>,
    /// When the log was last told why the pool is full.
    pub told_full: Option<Instant>,
    /// Why the last commit failed.
    pub stalled: Option<Error>,
    /// Rises whenever new segments should be placed differently.
    pub seating: u64,
    /// Something that a record holds has changed, other than by writing or freeing blocks.
    pub dirty: bool,
    /// The sum of the error counts in the last record.
    pub saved_errors: u64,
    /// Drives that have left the pool, until that is committed; then only their paths.
    pub departing: Vec<(PathBuf, Option<Arc<Drive>>)>,
    pub retired: Vec<PathBuf>,
    /// Why nothing may be written, and whether that is what the user asked for.
    pub read_only: Option<(String, bool)>,
    pub closed: bool,
}

/// Drives, each with what is known of its slots.
pub type Voters = Vec<(Arc<Drive>, Slots)>;

pub struct Occupant {
    /// Its tally and space leave out the present attachment's.
    pub member: Member,
    pub attached: Option<Attached>,
    pub donor: Option<Donor>,
    /// When it left or failed lately.
    pub departures: Vec<Instant>,
}

#[derive(Clone)]
pub struct Attached {
    pub drive: Arc<Drive>,
    pub slots: Slots,
    /// It came with the last record, or has taken one since.
    pub current: bool,
    /// Column files that hold more than the table names, and how many of their bytes to keep.
    /// The rest goes after its next commit.
    pub litter: Vec<(FileName, u64)>,
}

/// A drive that is being replaced. It is read until its successor is complete.
pub struct Donor {
    pub drive: Arc<Drive>,
    /// The segments of which it has a whole column.
    pub holds: BTreeSet<SegmentId>,
}

/// One of the paths that the pool was opened with.
pub struct Place {
    pub bay: Arc<Prober>,
    pub sight: Sight,
    /// The bay's glance when it was last attached or turned away, and when it was last looked at.
    pub judged: Option<u64>,
    pub glimpsed: Option<u64>,
    /// When to try it again although nothing has changed, and how many tries have failed.
    pub retry: Option<Instant>,
    pub failures: u32,
}

/// What was last found at a path whose drive is not in use.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Sight {
    Nothing,
    Blank,
    Foreign(String),
    Faulty(String),
    /// This process ran short of something while it looked. That says nothing of the drive.
    Unexamined(String),
}

impl Place {
    pub fn new(bay: Arc<Prober>) -> Self {
        Self { bay, sight: Sight::Nothing, judged: None, glimpsed: None, retry: None, failures: 0 }
    }
}

impl Occupant {
    pub fn new(member: Member) -> Self {
        Self { member, attached: None, donor: None, departures: Vec::new() }
    }

    pub fn drive(&self) -> Option<&Arc<Drive>> {
        self.attached.as_ref().map(|attached| &attached.drive)
    }

    pub fn writable(&self) -> Option<&Arc<Drive>> {
        self.drive().filter(|drive| drive.is_writable())
    }

    pub fn counters(&self) -> DriveCounters {
        self.member.tally + self.drive().map(|drive| drive.counters()).unwrap_or_default()
    }

    pub fn space(&self) -> Space {
        self.drive().map_or(self.member.space, |drive| drive.space())
    }

    /// The member as a record would hold it now.
    pub fn to_member(&self) -> Member {
        Member { tally: self.counters(), space: self.space(), ..self.member.clone() }
    }

    /// Returns the drive for the caller to release, once no lock is held.
    pub fn detach(&mut self) -> Option<Arc<Drive>> {
        self.member = self.to_member();
        self.attached.take().map(|attached| attached.drive)
    }
}

impl State {
    /// Every attached drive, donors too.
    pub fn drives(&self) -> Vec<Arc<Drive>> {
        let of = |o: &Occupant| [o.drive().cloned(), o.donor.as_ref().map(|d| d.drive.clone())];
        self.seats.values().flat_map(of).flatten().collect()
    }

    pub fn writable(&self, seat: Seat) -> Option<&Arc<Drive>> {
        self.seats.get(&seat)?.writable()
    }

    pub fn writable_drives(&self) -> Vec<Arc<Drive>> {
        let drives = self.seats.values().filter_map(Occupant::writable);
        drives.cloned().collect()
    }

    pub fn errors(&self) -> u64 {
        let sum = self.seats.values().fold(DriveCounters::default(), |sum, o| sum + o.counters());
        (sum.read_errors).wrapping_add(sum.write_errors).wrapping_add(sum.checksum_errors)
    }

    pub fn rules(&self) -> Rules {
        let members = self.seats.values().map(|occupant| occupant.member.id).collect();
        Rules { members, tolerate: self.charter.policy.tolerate() }
    }

    /// The drives that a record written now would go to.
    pub fn voters(&self) -> Voters {
        let attached = self.seats.values().filter_map(|o| o.attached.as_ref()).chain(&self.leavers);
        attached.filter(|a| a.drive.is_writable()).map(|a| (a.drive.clone(), a.slots)).collect()
    }

    /// The error for want of `needed` of the absent drives that `wanted` accepts.
    pub fn too_few(&self, needed: usize, wanted: impl Fn(&DriveId) -> bool) -> Error {
        let absent = self.paths().into_iter().filter(|(seat, _)| {
            self.writable(*seat).is_none() && wanted(&self.seats[seat].member.id)
        });
        let (mut paths, mut full) = (Vec::new(), Vec::new());
        for (seat, path) in absent {
            if self.seats[&seat].drive().is_some_and(|drive| drive.condition() == Condition::Full) {
                full.push(path.clone());
            }
            paths.push(path);
        }
        if full.len() >= needed {
            Error::Full(full)
        } else {
            Error::TooFewDrives { needed, absent: paths }
        }
    }

    pub fn check_quorum(&self) -> Result<()> {
        let absent = self.seats.values().filter(|o| o.writable().is_none()).count();
        match absent.saturating_sub(self.charter.policy.tolerate()) {
            0 => Ok(()),
            needed => Err(self.too_few(needed, |_| true)),
        }
    }

    pub fn check_writable(&self) -> Result<()> {
        match &self.read_only {
            Some((why, _)) => Err(Error::ReadOnly(why.clone())),
            None => self.check_quorum(),
        }
    }

    pub fn place(&mut self, path: &Path) -> Option<&mut Place> {
        self.places.iter_mut().find(|place| place.bay.path() == path)
    }

    /// The path to name each seat by. An absent drive keeps the path it had, unless another drive
    /// is there now or the path is no longer the pool's; then it takes one that is vacant.
    pub fn paths(&self) -> BTreeMap<Seat, PathBuf> {
        let mut vacant: Vec<&Path> = self.places.iter().map(|place| place.bay.path()).collect();
        let mut paths = BTreeMap::new();
        for attached in [true, false] {
            let seats = self.seats.iter().filter(|(_, o)| o.attached.is_some() == attached);
            for (&seat, Occupant { member, .. }) in seats {
                if let Some(index) = vacant.iter().position(|&path| path == member.path) {
                    paths.insert(seat, vacant.remove(index).to_owned());
                }
            }
        }
        let formers = self.seats.values().filter_map(|o| o.member.former.as_ref());
        let formers: Vec<_> = formers.map(|(_, path)| path.as_path()).collect();
        let mut vacant = vacant.into_iter().filter(|path| !formers.contains(path));
        for (&seat, Occupant { member, .. }) in &self.seats {
            let spare = || vacant.next().unwrap_or(&member.path).to_owned();
            paths.entry(seat).or_insert_with(spare);
        }
        paths
    }

    pub fn seats_at(&self, path: &Path) -> Vec<Seat> {
        let paths = self.paths().into_iter();
        paths.filter_map(|(seat, known)| (known == path).then_some(seat)).collect()
    }
}
