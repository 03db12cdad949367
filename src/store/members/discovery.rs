//! Noticing that drives have left or returned while the pool is open.

use std::sync::Arc;
use std::time::Duration;

use super::labels::repair_label;
use super::member::Member;
use super::paths::{ProbeResult, Urgency};
use super::probe::{FirstSurvey, ProbedDrive, probe};
use super::roster::Membership;
use super::survey::list_folder;
use crate::clock;
use crate::drive::{Condition, Drive, Peers, PoolId, Prober, check_working, try_writing};
use crate::store::error::{Error, Result};
use crate::store::format::Folder;
use crate::store::segments::SegmentTable;
use crate::store::tuning::Tuning;
use crate::sync::{Mutex, MutexGuard, Rank};

/// Departures count towards flapping for this many retry times.
const FLAP_WINDOW: u32 = 120;
/// A job waits this many time-outs for the read over which a drive was dropped. A disk may spend
/// two minutes on one bad sector.
const SLOWEST_READ: u32 = 10;
/// How many short waits a path is given to tell its fingerprint, before it is passed over.
const FINGERPRINT_POLLS: usize = 20;

/// Invariant: one thread at a time probes paths, so a drive is never attached twice.
pub struct Discovery {
    pool: PoolId,
    tuning: Arc<Tuning>,
    peers: Arc<Peers>,
    members: Arc<Membership>,
    segments: Arc<SegmentTable>,
    probing: Mutex<()>,
}

/// A path that is about to be probed in full.
struct DuePath {
    prober: Arc<Prober>,
    /// Its fingerprint has not changed since the last round, so nobody seems to be writing to it.
    is_steady: bool,
}

impl Discovery {
    pub fn new(
        pool: PoolId,
        tuning: Arc<Tuning>,
        peers: Arc<Peers>,
        members: Arc<Membership>,
        segments: Arc<SegmentTable>,
    ) -> Self {
        Self { pool, tuning, peers, members, segments, probing: Mutex::new(Rank::Probe, ()) }
    }

    /// Takes back drives that have returned. It touches no drive that is in use and well.
    pub fn probe_for_drives(&self) {
        self.probe_paths(Urgency::Routine);
    }

    /// First makes sure that each drive in use is still at its path.
    pub fn check_drives(&self) {
        self.check_paths();
        self.probe_paths(Urgency::Routine);
    }

    /// Checks and probes every path, and takes back even drives that are flapping.
    pub fn probe_all(&self) {
        self.check_paths();
        self.probe_paths(Urgency::Asked);
    }

    /// Probes because something has failed for want of drives. Returns whether a drive joined.
    pub fn probe_urgently(&self) -> bool {
        let before = self.members.view().generation();
        self.probe_paths(Urgency::Urgent);
        self.members.view().generation() != before
    }

    /// Fails if nothing could be committed now, even with the drives that have just returned.
    pub fn ensure_writable(&self) -> Result<()> {
        let checked = self.members.view().check_writable();
        match checked {
            Err(Error::TooFewDrives { .. } | Error::Full(_)) if self.probe_urgently() => {
                self.members.view().check_writable()
            }
            checked => checked,
        }
    }

    pub fn is_probing(&self) -> bool {
        self.probing.is_locked()
    }

    /// Keeps drives from being attached for as long as the guard lives.
    pub fn pause(&self) -> MutexGuard<'_, ()> {
        self.probing.lock()
    }

    /// Waits for the drives that were dropped over a slow read, and takes back those that answer.
    /// Gives up once `goes_on` returns false.
    pub fn await_slow_drives(&self, goes_on: impl Fn() -> bool) {
        let mut dropped = self.members.view().drives();
        dropped.retain(|drive| !drive.is_readable() && drive.condition() != Condition::Gone);

        let limit = self.tuning.timeout * SLOWEST_READ;
        let may_answer = |drive: &Arc<Drive>| drive.silent_for().is_some_and(|time| time < limit);
        while dropped.iter().any(may_answer) && goes_on() {
            clock::sleep(Duration::from_millis(50));
        }
        if dropped.iter().any(|drive| !drive.is_busy()) {
            self.probe_all();
        }
    }

    /// Surveys one more folder on each drive that has any left. Returns false if it surveyed none.
    pub fn survey_some(&self) -> bool {
        let due: Vec<_> =
            self.members.view().members().filter_map(Member::next_to_survey).collect();
        let listings = due.into_iter().map(|(drive, folder)| {
            (drive.read(0, move |medium| list_folder(medium, folder)), drive, folder)
        });

        let mut has_surveyed = false;
        for (listing, drive, folder) in listings.collect::<Vec<_>>() {
            match listing.wait() {
                Ok(files) => {
                    let (mut roster, mut table) = (self.members.edit(), self.segments.edit());
                    roster.reconcile_folder(&drive, (folder, files), &mut table);
                    has_surveyed = true;
                }
                Err(error) => {
                    drive.fail(&error);
                    // It counts as absent now, and is surveyed anew when it is next attached.
                    if !drive.is_writable() {
                        self.members.edit().end_survey(&drive);
                    }
                }
            }
        }
        has_surveyed
    }

    fn first_survey(&self) -> FirstSurvey {
        let (roster, table) = (self.members.view(), self.segments.view());
        // Stripes of these may be sent to a drive as soon as it is attached.
        let being_written = table.alive().filter(|segment| !segment.is_at_rest());
        FirstSurvey {
            most_files: self.tuning.files_surveyed_first,
            urgent: being_written.map(|segment| Folder::of(segment.id)).collect(),
            replaced: roster.members().filter_map(Member::replaces).map(|old| old.id).collect(),
        }
    }

    fn check_paths(&self) {
        let drives = self.members.view().drives();
        let checks: Vec<_> = drives.iter().map(|drive| drive.check()).collect();
        // A failure shows in the drive's condition.
        checks.into_iter().for_each(|check| drop(check.wait()));
    }

    fn probe_paths(&self, urgency: Urgency) {
        let _probing = self.probing.lock();
        let due = self.choose_paths(urgency);
        if due.is_empty() {
            return;
        }

        let _span = tracing::debug_span!("probe", paths = due.len()).entered();
        let probers: Vec<_> = due.iter().map(|path| path.prober.clone()).collect();
        let found = probe(&probers, self.pool, &self.peers, &self.first_survey());
        for (path, found) in due.iter().zip(found) {
            if found.as_ref().is_err_and(|result| !result.is_inconclusive()) {
                // A drive that has been dropped takes no calls, so it cannot notice that it left.
                let left = self.members.edit().detach_at(path.prober.path());
                left.iter().for_each(|drive| drive.release());
            }
            let joined = found.and_then(|probed| {
                self.join(&probed, urgency, path.is_steady).inspect_err(|_| probed.drive.release())
            });
            self.finish_probe(&path.prober, joined.err().unwrap_or(ProbeResult::Nothing));
        }
    }

    /// Takes the fingerprints of the vacant paths, and returns those that are worth a full probe.
    fn choose_paths(&self, urgency: Urgency) -> Vec<DuePath> {
        let mut roster = self.members.edit();
        roster.note_departures(self.tuning.retry);
        let vacant = roster.vacant_probers();
        drop(roster);

        let asked = vacant.into_iter().filter(|prober| !prober.is_busy()).map(|prober| {
            let fingerprint = prober.run(|volume| Ok(volume.fingerprint()));
            (prober, fingerprint)
        });
        let due = asked.collect::<Vec<_>>().into_iter().filter_map(|(prober, fingerprint)| {
            let fingerprint = (0..FINGERPRINT_POLLS).find_map(|_| fingerprint.poll())?.ok()?;
            self.begin_probe(prober, fingerprint, urgency)
        });
        due.collect()
    }

    /// Returns `None` if the path is not worth a full probe.
    fn begin_probe(
        &self,
        prober: Arc<Prober>,
        fingerprint: u64,
        urgency: Urgency,
    ) -> Option<DuePath> {
        let mut roster = self.members.edit();
        let failing = roster.drive_at(prober.path()).cloned();
        let may_write = !roster.is_read_only();
        let configured = roster.configured_path_mut(prober.path())?;
        let is_steady = configured.note_fingerprint(fingerprint);
        let is_due = urgency == Urgency::Asked
            || configured.is_retry_due(urgency, self.tuning.retry)
            || (failing.is_none() && configured.has_changed_since_probe());
        if !is_due {
            return None;
        }
        configured.begin_probe();
        drop(roster);

        // Listing a drive is slow, so one that is known to fail must first take a write.
        if let Some(drive) = failing.filter(|drive| may_write && drive.is_readable())
            && let Err(error) = test_write(&prober, &drive)
        {
            self.finish_probe(&prober, ProbeResult::Faulty(error.to_string()));
            return None;
        }
        Some(DuePath { prober, is_steady })
    }

    fn finish_probe(&self, prober: &Prober, result: ProbeResult) {
        if let Some(configured) = self.members.edit().configured_path_mut(prober.path()) {
            configured.finish_probe(result, self.tuning.retry);
        }
    }

    fn join(
        &self,
        probed: &ProbedDrive,
        urgency: Urgency,
        is_steady: bool,
    ) -> Result<(), ProbeResult> {
        let mut roster = self.members.edit();
        let slot = roster.screen(probed)?;
        // It is not the member itself if it is the drive that the member replaces.
        let member = roster.get(slot).filter(|member| member.id() == probed.id());
        if let Some(member) = member.filter(|_| urgency == Urgency::Routine) {
            self.hold_back(member, probed, is_steady)?;
        }
        let was_dropped = member.and_then(Member::drive).is_some_and(|drive| !drive.is_readable());
        let may_write = member.is_some() && !roster.is_read_only();
        drop(roster);

        if may_write && was_dropped {
            // If this fails, the drive joins as a failing one, so that it is at least read again.
            drop(probed.drive.write(0, check_working).wait());
        }

        // A commit may have changed the history while the lock was not held.
        let mut roster = self.members.edit();
        let slot = roster.screen(probed)?;
        let earlier = roster.attach(slot, probed);
        roster.reconcile(slot, probed, &mut self.segments.edit());
        drop(roster);

        earlier.inspect(|drive| drive.release());
        if may_write {
            repair_label(&probed.drive);
        }
        Ok(())
    }

    /// Fails if a drive that nothing is waiting for had better be left alone for a while.
    fn hold_back(
        &self,
        member: &Member,
        probed: &ProbedDrive,
        is_steady: bool,
    ) -> Result<(), ProbeResult> {
        if member.is_flapping(self.tuning.retry * FLAP_WINDOW) {
            let why =
                "it keeps leaving or failing, and is held back; `peelfs heal` takes it back now";
            return Err(ProbeResult::Faulty(why.to_owned()));
        }
        if is_steady {
            return Ok(());
        }

        // Somebody may be in the middle of deleting it, or of copying it back.
        if !probed.drive.label_is_whole() || probed.record().is_none() {
            return Err(ProbeResult::Faulty("its label or commit records are damaged".to_owned()));
        }
        let space = probed.drive.space();
        if space.ballast < space.full_ballast {
            return Err(ProbeResult::Unexamined("it may still be being copied".to_owned()));
        }
        Ok(())
    }
}

/// Fails if a failing drive is still at its path, and still takes no write.
fn test_write(prober: &Prober, drive: &Drive) -> std::io::Result<()> {
    let test = if drive.condition() == Condition::Full { try_writing } else { check_working };
    let label = drive.label();
    let tested = prober.run(move |volume| match volume.attach() {
        Ok(Some(medium)) if medium.label() == label => test(&*medium),
        _ => Ok(()),
    });
    tested.wait()
}
