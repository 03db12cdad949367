//! Taking and deleting scheduled snapshots, as time passes.

use std::time::{Duration, Instant};

use super::rules;
use crate::clock;
use crate::config::Schedule;
use crate::failure::{Failure, Result};
use crate::fs::{Fs, Kind, Time};
use crate::store::Feature;
use crate::sync::Mutex;

/// After a failure, the next try waits this long, and for the pool to be used or its drives to change.
const RETRY_AFTER: Duration = Duration::from_secs(60);

/// It looks at the list of snapshots at most once an hour, and only if files have changed. So it
/// wakes no disk of a pool that is unchanged.
pub struct Scheduler {
    schedule: Schedule,
    last: Mutex<Option<Attempt>>,
}

struct Attempt {
    hour: i64,
    ended: Instant,
    activity: Activity,
    failure: Option<Failure>,
}

/// While this stays the same, an attempt that failed would fail again.
#[derive(Clone, Copy, PartialEq)]
struct Activity {
    requests: u64,
    membership: u64,
}

impl Activity {
    fn of(fs: &Fs) -> Self {
        Self { requests: fs.requests(), membership: fs.store().membership_generation() }
    }
}

impl Scheduler {
    /// `None` if the schedule asks for no snapshots.
    pub fn new(schedule: Schedule) -> Option<Self> {
        (schedule != Schedule::default()).then(|| Self { schedule, last: Mutex::default() })
    }

    /// Takes a snapshot if one is due, after calling `prepare`, and deletes those that it displaces.
    pub fn round(&self, fs: &Fs, now: Time, prepare: impl FnOnce() -> Result<()>) {
        let store = fs.store();
        let is_possible = store.features().has(Feature::Snapshots) && !store.is_read_only();
        if !is_possible || fs.snapshot_counters().is_unchanged || self.is_settled(fs, now) {
            return;
        }

        let failure = self.attempt(fs, now, prepare).err();
        let was_failing = self.last.lock().as_ref().is_some_and(|last| last.failure.is_some());
        if let Some(failure) = failure.as_ref().filter(|_| !was_failing) {
            tracing::warn!("{}", complaint(failure));
        }

        let (hour, ended, activity) = (rules::hour(now), clock::now(), Activity::of(fs));
        *self.last.lock() = Some(Attempt { hour, ended, activity, failure });
    }

    /// Whether the last attempt has left nothing to do for now.
    fn is_settled(&self, fs: &Fs, now: Time) -> bool {
        let activity = Activity::of(fs);
        self.last.lock().as_ref().is_some_and(|last| match last.failure {
            None => last.hour == rules::hour(now),
            Some(_) => last.activity == activity || clock::since(last.ended) < RETRY_AFTER,
        })
    }

    fn attempt(&self, fs: &Fs, now: Time, prepare: impl FnOnce() -> Result<()>) -> Result<()> {
        let snapshots = fs.snapshots();
        let mut list = snapshots.list()?;
        let mut taken = Ok(());
        if rules::is_due(self.schedule, &list, now) {
            let new = prepare().and_then(|()| Ok(snapshots.create(None, Kind::Scheduled, now)?));
            taken = new.map(|new| list.push(new));
        }

        // If the pool was too full to take one, deleting the surplus may be what helps.
        let mut surplus = rules::surplus(self.schedule, &list);
        surplus.retain(|snapshot| !snapshots.is_being_sent(snapshot));
        if !surplus.is_empty() {
            snapshots.delete(&surplus)?;
            snapshots.free_deleted()?;
        }
        taken
    }

    /// Why the schedule is not being kept, if it is not.
    pub fn warning(&self, fs: &Fs) -> Option<String> {
        if !fs.store().features().has(Feature::Snapshots) {
            return Some(
                "the config schedules snapshots, but none is taken until `peelfs upgrade` has run"
                    .to_owned(),
            );
        }
        let is_needed = !fs.snapshot_counters().is_unchanged;
        self.last.lock().as_ref()?.failure.as_ref().filter(|_| is_needed).map(complaint)
    }
}

fn complaint(failure: &Failure) -> String {
    format!("cannot keep to the schedule of snapshots: {failure}")
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use super::*;
    use crate::fs::{ROOT, SetAttr};
    use crate::sim::Rig;
    use crate::store::Access;

    const HOUR: i64 = 3600;
    /// Monday, 2027-03-01, at midnight. Both America and Europe change their clocks in that month.
    const MARCH: i64 = 1_803_859_200;

    struct Pool {
        rig: Rig,
        fs: Arc<Fs>,
        scheduler: Scheduler,
    }

    impl Pool {
        fn new(hourly: usize, daily: usize, weekly: usize, monthly: usize) -> Self {
            let mut rig = Rig::plain(0, 3, 1);
            let scheduler = Scheduler::new(Schedule { hourly, daily, weekly, monthly }).unwrap();
            Self { fs: rig.open(Access::ReadWrite).unwrap(), rig, scheduler }
        }

        fn round(&self, secs: i64) {
            self.scheduler.round(&self.fs, Time { secs, nanos: 0 }, || Ok(()));
        }

        fn change_at(&self, secs: i64) {
            self.fs.setattr(ROOT, &SetAttr::default()).unwrap();
            self.round(secs);
        }

        fn names(&self) -> Vec<String> {
            self.fs.snapshots().list().unwrap().into_iter().map(|it| it.name).collect()
        }
    }

    #[test]
    fn each_kind_of_period_keeps_its_first_snapshots_and_a_manual_one_stays() {
        let pool = Pool::new(2, 2, 2, 2);
        pool.fs.snapshots().create(Some("mine"), Kind::Manual, Time::default()).unwrap();
        (0..39 * 4).for_each(|quarter| pool.change_at(MARCH + quarter * 6 * HOUR));

        let kept = [
            "03-01T00", "03-29T00", "04-01T00", "04-05T00", "04-07T00", "04-08T00", "04-08T12",
            "04-08T18",
        ];
        assert_eq!(pool.names()[1..], kept.map(|time| format!("2027-{time}-00-00Z")));
        assert_eq!(pool.names()[0], "mine");
        pool.fs.audit().unwrap();
    }

    #[test]
    fn an_unchanged_pool_takes_no_snapshot_and_touches_no_drive_even_after_a_remount() {
        let mut pool = Pool::new(24, 7, 0, 0);
        pool.change_at(MARCH);
        pool.fs.close().unwrap();
        pool.fs = pool.rig.open(Access::ReadWrite).unwrap();

        let traffic = || -> Vec<_> {
            let drives = pool.fs.store().health().drives;
            drives.iter().map(|drive| (drive.bytes_read, drive.bytes_written)).collect()
        };
        let before = traffic();
        (1..100).for_each(|hour| pool.round(MARCH + hour * HOUR));
        assert_eq!(traffic(), before);
        assert_eq!(pool.names().len(), 1);

        pool.change_at(MARCH + 100 * HOUR);
        assert_eq!(pool.names().len(), 2);
    }

    #[test]
    fn a_clock_that_steps_back_repeats_no_period_and_one_that_leaps_displaces_one_snapshot() {
        let pool = Pool::new(6, 0, 0, 0);
        (0..12).for_each(|half| pool.change_at(MARCH + half * HOUR / 2));
        let six = pool.names();
        assert_eq!(six.len(), 6);

        (4..12).for_each(|half| pool.change_at(MARCH + half * HOUR / 2 + 1));
        assert_eq!(pool.names(), six);

        pool.change_at(MARCH + 100_000 * HOUR);
        assert_eq!(pool.names()[..5], six[1..]);

        // The snapshot from the future stops no later one, and goes when its turn comes.
        pool.change_at(0);
        assert_eq!(pool.names()[..4], six[2..]);
        (6..12).for_each(|hour| pool.change_at(MARCH + hour * HOUR));
        assert!(pool.names().iter().all(|name| name.starts_with("2027-03-01")));
    }

    #[test]
    fn a_snapshot_is_not_deleted_while_it_is_being_sent() {
        struct SlowReader<'a>(&'a Pool, i64);
        impl std::io::Write for SlowReader<'_> {
            fn write(&mut self, bytes: &[u8]) -> std::io::Result<usize> {
                self.1 += HOUR;
                self.0.change_at(self.1);
                Ok(bytes.len())
            }

            fn flush(&mut self) -> std::io::Result<()> {
                Ok(())
            }
        }

        let pool = Pool::new(1, 0, 0, 0);
        pool.change_at(MARCH);
        let first = pool.fs.snapshots().list().unwrap().remove(0);
        pool.fs.snapshots().send(&first, None, &mut SlowReader(&pool, MARCH)).unwrap();
        assert_eq!(pool.names().len(), 2);

        pool.change_at(MARCH + 1000 * HOUR);
        assert_eq!(pool.names().len(), 1);
    }

    #[test]
    fn a_manual_snapshot_does_not_stand_in_for_a_scheduled_one() {
        let pool = Pool::new(24, 0, 0, 0);
        pool.change_at(MARCH);
        pool.change_at(MARCH + 1);
        pool.fs.snapshots().create(Some("mine"), Kind::Manual, Time::default()).unwrap();

        (1..4).for_each(|hour| pool.round(MARCH + hour * HOUR));
        assert_eq!(pool.names(), ["2027-03-01T00-00-00Z", "mine", "2027-03-01T01-00-00Z"]);
    }

    #[test]
    fn the_surplus_is_deleted_even_if_no_snapshot_can_be_taken() {
        let mut pool = Pool::new(5, 0, 0, 0);
        (0..5).for_each(|hour| pool.change_at(MARCH + hour * HOUR));
        let five = pool.names();

        pool.scheduler = Scheduler::new(Schedule { hourly: 2, ..Schedule::default() }).unwrap();
        pool.fs.setattr(ROOT, &SetAttr::default()).unwrap();
        let now = Time { secs: MARCH + 5 * HOUR, nanos: 0 };
        pool.scheduler.round(&pool.fs, now, || Err(Failure::failed("the pool is full")));
        assert_eq!(pool.names(), five[3..]);
        assert!(pool.scheduler.warning(&pool.fs).unwrap().ends_with("the pool is full"));
    }

    #[test]
    fn a_failure_is_reported_and_tried_again_only_once_the_pool_is_used() {
        let pool = Pool::new(1, 0, 0, 0);
        pool.scheduler.round(&pool.fs, Time::default(), || Err(Failure::failed("no pages")));
        assert!(pool.scheduler.warning(&pool.fs).unwrap().ends_with("no pages"));

        clock::sleep(RETRY_AFTER);
        pool.round(2 * HOUR);
        assert_eq!(pool.names().len(), 0);
        pool.change_at(2 * HOUR);
        assert_eq!((pool.names().len(), pool.scheduler.warning(&pool.fs)), (1, None));
    }
}
