//! Drives leaving and returning while the pool is open.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use super::Store;
use super::arrival::{self, Arrival};
use super::seats::{Occupant, Sight, State};
use crate::clock;
use crate::drive::{Condition, Drive, Prober, check_working, try_writing};

/// A drive that left this often within [`FLAP_WINDOW`] retry times is held back.
const FLAPS: usize = 6;
const FLAP_WINDOW: u32 = 120;
const LONGEST_BACKOFF: u32 = 6;
/// A job waits this many time-outs for a read that has cost its drive its place. A disk may spend
/// two minutes on one bad sector.
const SLOWEST_READ: u32 = 10;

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
    pub fn probe_for_drives(&self) {
        self.look(Need::Routine);
    }

    /// Also makes sure that each drive in use is still at its path.
    pub fn check_drives(&self) {
        self.check_paths();
        self.look(Need::Routine);
    }

    /// Checks every path, and takes back even the drives that are being held back.
    pub fn probe_all(&self) {
        self.check_paths();
        self.look(Need::Asked);
    }

    /// Waits for the drives that were dropped over a slow read, and takes back those that answer.
    /// Gives up once `goes_on` is false.
    pub fn await_slow_drives(&self, goes_on: impl Fn() -> bool) {
        let mut dropped = self.state.lock().drives();
        dropped.retain(|drive| !drive.is_readable() && drive.condition() != Condition::Gone);
        let limit = self.tuning.timeout * SLOWEST_READ;
        let may_answer = |drive: &Arc<Drive>| drive.silent_for().is_some_and(|t| t < limit);
        while dropped.iter().any(may_answer) && goes_on() {
            clock::sleep(Duration::from_millis(50));
        }
        if dropped.iter().any(|drive| !drive.is_busy()) {
            self.probe_all();
        }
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
            let glance = bay.run(|volume| Ok(volume.fingerprint()));
            (bay, glance)
        });
        let due = glances.collect::<Vec<_>>().into_iter().filter_map(|(bay, glance)| {
            // A path that hangs is passed over until it answers.
            let glance = (0..20).find_map(|_| glance.poll())?.ok()?;
            self.is_due(&bay, glance, need).map(|steady| (bay, steady))
        });
        let due: Vec<_> = due.collect();
        let bays: Vec<_> = due.iter().map(|(bay, _)| bay.clone()).collect();
        let arrivals = arrival::inspect(&bays, self.pool, &self.peers);
        for ((bay, steady), arrival) in due.into_iter().zip(arrivals) {
            if let Err(Sight::Nothing | Sight::Blank | Sight::Foreign(_)) = arrival {
                self.let_go_of(bay.path());
            }
            let outcome = arrival.and_then(|arrival| {
                let drive = arrival.drive.clone();
                self.welcome(arrival, need, steady).inspect_err(|_| drive.release())
            });
            self.note(&bay, outcome.err().unwrap_or(Sight::Nothing));
        }
    }

    /// Detaches the failing drive, if any, that was at a path where it no longer is. A drive that
    /// has been dropped takes no calls, so it cannot find that out by itself.
    fn let_go_of(&self, path: &Path) {
        let mut state = self.state.lock();
        let there = state.seats.values_mut().filter(|occupant| occupant.member.path == path);
        let left: Vec<_> = there.filter_map(Occupant::detach).collect();
        drop(state);
        left.iter().for_each(|drive| drive.release());
    }

    /// `None` unless the bay is worth inspecting; then whether it looks as it did the last time.
    fn is_due(&self, bay: &Prober, glance: u64, need: Need) -> Option<bool> {
        let mut state = self.state.lock();
        let seated = state.seats.values().find(|o| o.member.path == bay.path());
        let failing = seated.and_then(Occupant::drive).cloned();
        let writing = state.read_only.is_none();
        let place = state.place(bay.path())?;
        let steady = place.glimpsed.replace(glance) == Some(glance);
        let early = match need {
            Need::Urgent => self.backoff(place.failures) - self.tuning.retry,
            _ => Duration::ZERO,
        };
        let retry = place.retry.is_some_and(|at| at <= clock::now() + early);
        let changed = failing.is_none() && place.judged != Some(glance);
        (need == Need::Asked || retry || changed).then_some(())?;
        place.judged = Some(glance);
        drop(state);
        // A drive that is known to fail is not listed again until it takes a write.
        if let Some(drive) = failing.filter(|drive| writing && drive.is_readable()) {
            let probe =
                if drive.condition() == Condition::Full { try_writing } else { check_working };
            let label = drive.label();
            let probed = bay.run(move |volume| match volume.attach() {
                Ok(Some(medium)) if medium.label() == label => probe(&*medium),
                _ => Ok(()),
            });
            probed.wait().map_err(|error| self.note(bay, Sight::Faulty(error.to_string()))).ok()?;
        }
        Some(steady)
    }

    fn note(&self, bay: &Prober, sight: Sight) {
        if let Some(place) = self.state.lock().place(bay.path()) {
            let faulty = matches!(sight, Sight::Faulty(_) | Sight::Unexamined(_));
            place.sight = sight;
            place.failures = if faulty { place.failures + 1 } else { 0 };
            place.retry = faulty.then(|| clock::now() + self.backoff(place.failures));
        }
    }

    fn backoff(&self, failures: u32) -> Duration {
        self.tuning.retry * (1 << failures.saturating_sub(1).min(LONGEST_BACKOFF))
    }

    fn welcome(&self, arrival: Arrival, need: Need, steady: bool) -> Result<(), Sight> {
        let mut state = self.state.lock();
        let seat = state.judge(&arrival)?;
        let occupant = &state.seats[&seat];
        let unheard = occupant.drive().is_some_and(|drive| !drive.is_readable());
        if occupant.member.id == arrival.id() && need == Need::Routine {
            let window = self.tuning.retry * FLAP_WINDOW;
            if occupant.departures.iter().filter(|at| clock::since(**at) < window).count() >= FLAPS
            {
                let why = "it keeps leaving or failing, and is held back; `peelfs heal` takes it back now";
                return Err(Sight::Faulty(why.to_owned()));
            }
            // It may be in the middle of being deleted, or of being copied back.
            if !steady && (!arrival.drive.label_is_whole() || arrival.record().is_none()) {
                return Err(Sight::Faulty("its label or commit records are damaged".to_owned()));
            }
            let space = arrival.drive.space();
            if !steady && space.ballast < space.full_ballast {
                return Err(Sight::Unexamined("it may still be being copied".to_owned()));
            }
        }
        let writing = state.read_only.is_none() && occupant.member.id == arrival.id();
        drop(state);
        if writing && unheard {
            // If this fails, the drive joins as a failing one, so that it is at least read again.
            drop(arrival.drive.write(0, check_working).wait());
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
    fn vacant_bays(&mut self, retry: Duration) -> Vec<Arc<Prober>> {
        let (mut taken, mut left, mut failing) = (Vec::new(), Vec::new(), Vec::new());
        for occupant in self.seats.values_mut() {
            let path = occupant.member.path.clone();
            match occupant.drive().map(|drive| (drive.condition(), drive.is_busy())) {
                Some((Condition::Gone, _)) => {
                    occupant.detach();
                    occupant.depart();
                    left.push(path);
                }
                Some((Condition::Failing(_) | Condition::Full, false)) => failing.push(path),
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
                place.retry = Some(clock::now() + retry);
            }
        }
        let vacant = self.places.iter().map(|place| &place.bay);
        let vacant = vacant.filter(|bay| !self.closed && !taken.iter().any(|p| p == bay.path()));
        vacant.cloned().collect()
    }
}

impl Occupant {
    pub(super) fn depart(&mut self) {
        self.departures.drain(..self.departures.len().saturating_sub(FLAPS));
        self.departures.push(clock::now());
    }
}
