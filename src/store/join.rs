//! Drives leaving and returning while the pool is open.

use std::cmp::Ordering;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::Store;
use super::arrival::{self, Arrival};
use super::seats::{Attached, Donor, Occupant, Sight, State};
use super::segment::Seat;
use crate::drive::{Bay, Buffer, Condition, Drive, is_full};

/// A drive that left this often within [`FLAP_WINDOW`] retry times is held back.
const FLAPS: usize = 6;
const FLAP_WINDOW: u32 = 120;
const LONGEST_BACKOFF: u32 = 6;
const PROBE_FILE: &str = "probe";

/// How eager a look is.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Need {
    /// Nothing depends on it, so unsteady drives are left to settle.
    Routine,
    /// Something has just failed for want of drives.
    Urgent,
    /// The user asked.
    Asked,
}

impl Store {
    /// Takes back drives that have returned. Touches no drive that is in use and well.
    pub fn look_for_drives(&self) {
        self.look(Need::Routine);
    }

    /// Also makes sure that each drive in use is still at its path.
    pub fn check_drives(&self) {
        self.check_paths();
        self.look(Need::Routine);
    }

    /// Checks every path, and takes back even the drives that are being held back.
    pub fn survey(&self) {
        self.check_paths();
        self.look(Need::Asked);
    }

    /// Returns whether a drive joined.
    pub(super) fn look_now(&self) -> bool {
        let seating = self.state.lock().seating;
        self.look(Need::Urgent);
        self.state.lock().seating != seating
    }

    fn check_paths(&self) {
        let drives = self.state.lock().drives();
        let checks: Vec<_> = drives.iter().map(|drive| drive.check()).collect();
        // A failure shows in the drive's condition.
        checks.into_iter().for_each(|check| drop(check.wait()));
    }

    fn look(&self, need: Need) {
        let _looking = self.looking.lock();
        let vacant = self.state.lock().vacant_bays(self.tuning.retry);
        let glances = vacant.into_iter().filter(|bay| !bay.is_busy()).map(|bay| {
            let glance = bay.run(|volume| Ok(volume.glance()));
            (bay, glance)
        });
        let mut due = Vec::new();
        for (bay, glance) in glances.collect::<Vec<_>>() {
            // A path that hangs is passed over until it answers.
            let Some(Ok(glance)) = (0..20).find_map(|_| glance.poll()) else {
                continue;
            };
            let mut state = self.state.lock();
            let Some(place) = state.place(bay.path()) else {
                continue;
            };
            let steady = place.glimpsed.replace(glance) == Some(glance);
            let retry = place.retry.is_some_and(|at| {
                let early = if need == Need::Urgent {
                    self.backoff(place.failures) - self.tuning.retry
                } else {
                    Duration::ZERO
                };
                at <= Instant::now() + early
            });
            if need == Need::Asked || retry || place.judged != Some(glance) {
                place.judged = Some(glance);
                due.push((bay, steady));
            }
        }
        let bays: Vec<_> = due.iter().map(|(bay, _)| bay.clone()).collect();
        let arrivals = arrival::inspect(&bays, self.pool, &self.peers);
        for ((bay, steady), arrival) in due.into_iter().zip(arrivals) {
            let outcome = arrival.and_then(|arrival| {
                let drive = arrival.drive.clone();
                self.welcome(arrival, need, steady).inspect_err(|_| drive.release())
            });
            let mut state = self.state.lock();
            let Some(place) = state.place(bay.path()) else {
                continue;
            };
            place.sight = outcome.err().unwrap_or(Sight::Nothing);
            let faulty = matches!(place.sight, Sight::Faulty(_));
            place.failures = if faulty { place.failures + 1 } else { 0 };
            place.retry = faulty.then(|| Instant::now() + self.backoff(place.failures));
        }
    }

    fn backoff(&self, failures: u32) -> Duration {
        self.tuning.retry * (1 << failures.saturating_sub(1).min(LONGEST_BACKOFF))
    }

    fn welcome(&self, arrival: Arrival, need: Need, steady: bool) -> Result<(), Sight> {
        let mut state = self.state.lock();
        let seat = state.judge(&arrival)?;
        let occupant = &state.seats[&seat];
        let suspect = occupant.attached.is_some();
        if occupant.member.id == arrival.id() && need == Need::Routine {
            let window = self.tuning.retry * FLAP_WINDOW;
            if occupant.departures.iter().filter(|at| at.elapsed() < window).count() >= FLAPS {
                let why = "it keeps leaving or failing, and is held back; `peelfs heal` takes it back now";
                return Err(Sight::Faulty(why.to_owned()));
            }
            // It may be in the middle of being deleted, or of being copied back.
            if !steady && (!arrival.drive.label_is_whole() || arrival.record().is_none()) {
                return Err(Sight::Faulty("its label or commit records are damaged".to_owned()));
            }
        }
        let writing = state.read_only.is_none() && occupant.member.id == arrival.id();
        drop(state);
        if writing && suspect {
            probe(&arrival.drive).map_err(|error| Sight::Faulty(error.to_string()))?;
        }
        let mut state = self.state.lock();
        let seat = state.judge(&arrival)?;
        let replaced = state.admit(seat, &arrival);
        state.reconcile(seat, &arrival);
        drop(state);
        replaced.inspect(|old| old.release());
        if writing {
            mend_label(&arrival.drive);
        }
        Ok(())
    }
}

/// Shows that a drive takes writes again.
fn probe(drive: &Drive) -> std::io::Result<()> {
    let probed = drive.write(0, |medium| {
        let written = medium.write(PROBE_FILE, 0, &Buffer::padded(&[], 1));
        match written.and_then(|()| medium.sync(PROBE_FILE)) {
            Err(error) if !is_full(&error) => Err(error),
            _ => medium.remove(PROBE_FILE),
        }
    });
    probed.wait()
}

/// Rewrites a damaged label.
pub(super) fn mend_label(drive: &Drive) {
    if !drive.label_is_whole() {
        drive.count(|tally| tally.checksum_errors += 1);
        // A failure shows in the drive's condition.
        drop(drive.write(0, |medium| medium.mend_label()).wait());
    }
}

impl State {
    /// Detaches the drives that have left, and returns the paths worth looking at: those without
    /// a drive in use, and those of failing drives that are not stuck.
    fn vacant_bays(&mut self, retry: Duration) -> Vec<Arc<Bay>> {
        let (mut taken, mut left, mut failing) = (Vec::new(), Vec::new(), Vec::new());
        for occupant in self.seats.values_mut() {
            let path = occupant.member.path.clone();
            match occupant.drive().map(|drive| (drive.condition(), drive.is_busy())) {
                Some((Condition::Gone, _)) => {
                    occupant.detach();
                    occupant.depart();
                    left.push(path);
                }
                Some((Condition::Failing(_), false)) => failing.push(path),
                Some(_) => taken.push(path),
                None => {}
            }
            let former = occupant.member.former.as_ref().map(|(_, path)| path.clone());
            match occupant.donor.take_if(|donor| !donor.drive.is_readable()) {
                Some(_) => left.extend(former),
                None if occupant.donor.is_some() => taken.extend(former),
                None => {}
            }
        }
        taken.extend(self.departing.iter().map(|(path, _)| path.clone()));
        for place in &mut self.places {
            let is = |paths: &[PathBuf]| paths.iter().any(|path| path == place.bay.path());
            if is(&left) {
                (place.judged, place.glimpsed) = (None, None);
            } else if is(&failing) && place.retry.is_none() && place.sight == Sight::Nothing {
                place.retry = Some(Instant::now() + retry);
            }
        }
        let vacant = self.places.iter().map(|place| &place.bay);
        let vacant = vacant.filter(|bay| !self.closed && !taken.iter().any(|p| p == bay.path()));
        vacant.cloned().collect()
    }

    /// The seat that an arriving drive holds or is being replaced in, or why it may not join.
    pub(super) fn judge(&mut self, arrival: &Arrival) -> Result<Seat, Sight> {
        let foreign = |why: &str| Err(Sight::Foreign(why.to_owned()));
        let id = arrival.id();
        let named = |o: &&Occupant| {
            o.member.id == id || o.member.former.as_ref().is_some_and(|f| f.0 == id)
        };
        let Some(occupant) = self.seats.values().find(named) else {
            return foreign("it has this pool's label but is not one of its drives any more");
        };
        if let Some(why) = &arrival.contents.unsupported {
            return foreign(why);
        }
        let (seat, member) = (occupant.member.seat, &occupant.member);
        let twin = match &member.former {
            Some((former, path)) if *former == id => occupant.donor.as_ref().map(|_| path),
            _ => occupant.drive().filter(|d| d.is_writable() || d.is_busy()).map(|_| &member.path),
        };
        match twin {
            Some(path) if *path == arrival.path => {
                return Err(Sight::Faulty("it is stuck".to_owned()));
            }
            Some(path) => return foreign(&format!("it is a second copy of {}", path.display())),
            None if self.closed || (member.offline && member.id == id) => {
                return Err(Sight::Nothing);
            }
            None => {}
        }
        match arrival.record().map(|record| record.history.compare(&self.history)) {
            Some(None) => foreign(
                "it holds another history of this pool, which is never merged; to give that up, \
                 empty the drive and run `peelfs drive replace DIR DIR`",
            ),
            Some(Some(Ordering::Greater)) => {
                if self.read_only.is_none() {
                    self.fence(seat);
                }
                foreign("it holds a newer state of this pool than is mounted; mount again")
            }
            _ => Ok(seat),
        }
    }

    /// Seats a drive that has been judged. Returns the failing attachment that it takes over from.
    pub(super) fn admit(&mut self, seat: Seat, arrival: &Arrival) -> Option<Arc<Drive>> {
        let (drive, slots) = (arrival.drive.clone(), arrival.contents.slots);
        self.seating += 1;
        let occupant = self.seats.get_mut(&seat)?;
        if occupant.member.id != arrival.id() {
            occupant.member.former = Some((arrival.id(), arrival.path.clone()));
            let holds = Default::default();
            occupant.donor = Some(Donor { drive, holds });
            return None;
        }
        let replaced = occupant.detach().inspect(|_| occupant.depart());
        let lost_records = slots.whole.iter().filter(|whole| !**whole).count();
        drive.count(|tally| tally.checksum_errors += lost_records as u64);
        occupant.member.path.clone_from(&arrival.path);
        occupant.attached = Some(Attached {
            drive,
            slots,
            current: arrival.record().is_some_and(|r| r.history == self.history),
            litter: Vec::new(),
        });
        replaced
    }

    /// Squares the table with the files of a drive that has been admitted.
    pub(super) fn reconcile(&mut self, seat: Seat, arrival: &Arrival) {
        let mut litter = arrival.files.clone();
        let (mut whole, mut short, mut tails) = (Vec::new(), Vec::new(), Vec::new());
        for segment in self.table.all() {
            let Some(column) = segment.column_on(seat) else {
                continue;
            };
            let len = litter.remove(&segment.file(column)).unwrap_or(0);
            let proper = segment.layout.file_len(column, segment.len);
            // What a crash left unfinished.
            tails.extend((len > proper && !segment.open).then(|| (segment.file(column), proper)));
            if len >= proper {
                whole.push(segment.id);
            } else if len < segment.layout.file_len(column, segment.columns[column].good) {
                short.push((segment.id, column));
            }
        }
        match self.seats.get_mut(&seat) {
            Some(Occupant { member, attached: Some(attached), .. })
                if member.id == arrival.id() =>
            {
                attached.litter = litter.into_keys().map(|file| (file, 0)).chain(tails).collect();
                attached.drive.count(|tally| tally.read_errors += short.len() as u64);
                short.into_iter().for_each(|(id, column)| self.table.lose(id, column));
            }
            Some(Occupant { donor: Some(donor), .. }) => donor.holds = whole.into_iter().collect(),
            _ => {}
        }
        self.recheck_damage();
        self.count_debts();
    }

    /// What could not be repaired may be, now that there is another drive.
    fn recheck_damage(&mut self) {
        let unmended = std::mem::take(&mut self.unmended);
        let hurt = self.table.alive().filter(|s| s.damaged || unmended.contains_key(&s.id));
        for (id, len) in hurt.map(|s| (s.id, s.len)).collect::<Vec<_>>() {
            self.suspect(id, unmended.get(&id).copied().unwrap_or(0), 0..len);
        }
    }

    pub(super) fn seat_at(&self, path: &Path) -> Option<Seat> {
        let mut paths = self.paths().into_iter();
        paths.find_map(|(seat, known)| (known == path).then_some(seat))
    }
}

impl Occupant {
    fn depart(&mut self) {
        self.departures.drain(..self.departures.len().saturating_sub(FLAPS));
        self.departures.push(Instant::now());
    }
}
