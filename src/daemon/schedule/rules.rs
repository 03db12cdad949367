//! When a scheduled snapshot is due, and which ones are kept.
//!
//! Periods are those of UTC, which has no daylight saving. Nothing goes by a snapshot's age, and
//! "first" and "last" go by the order of taking, whatever the clock said. So however the clock jumps,
//! each new snapshot displaces at most one of each kind of period.

use std::collections::BTreeSet;

use jiff::tz::TimeZone;

use crate::config::Schedule;
use crate::fs::{Kind, Snapshot, Time};

const HOUR: i64 = 3600;
const DAY: i64 = 24 * HOUR;

/// Gives the same number to all times in one period.
type Period = fn(Time) -> i64;

pub fn hour(time: Time) -> i64 {
    time.secs.div_euclid(HOUR)
}

fn day(time: Time) -> i64 {
    time.secs.div_euclid(DAY)
}

/// A week begins on Monday, and the first day of 1970 was a Thursday.
fn week(time: Time) -> i64 {
    (day(time) + 3).div_euclid(7)
}

fn month(time: Time) -> i64 {
    let date = TimeZone::UTC.to_datetime(time.utc());
    12 * i64::from(date.year()) + i64::from(date.month())
}

/// The kinds of period that are asked for, each with the number to keep.
fn periods(schedule: Schedule) -> impl Iterator<Item = (Period, usize)> {
    let Schedule { hourly, daily, weekly, monthly } = schedule;
    let all: [(Period, usize); 4] =
        [(hour, hourly), (day, daily), (week, weekly), (month, monthly)];
    all.into_iter().filter(|&(_, kept)| kept > 0)
}

fn scheduled(snapshots: &[Snapshot]) -> impl Iterator<Item = &Snapshot> {
    snapshots.iter().filter(|snapshot| snapshot.kind == Kind::Scheduled)
}

/// Whether some period that is asked for has no scheduled snapshot yet.
pub fn is_due(schedule: Schedule, snapshots: &[Snapshot], now: Time) -> bool {
    periods(schedule)
        .any(|(period, _)| scheduled(snapshots).all(|it| period(it.created) != period(now)))
}

/// The scheduled snapshots that no period keeps. For each kind of period, the first snapshot in each
/// of the last so many periods that have any is kept. `snapshots` has the oldest first.
pub fn surplus(schedule: Schedule, snapshots: &[Snapshot]) -> Vec<Snapshot> {
    let mut kept = BTreeSet::new();
    for (period, count) in periods(schedule) {
        let mut seen = BTreeSet::new();
        let firsts: Vec<_> =
            scheduled(snapshots).filter(|it| seen.insert(period(it.created))).collect();
        kept.extend(firsts.into_iter().rev().take(count).map(Snapshot::number));
    }

    // Without a schedule, nothing says how many to keep.
    let is_surplus = |snapshot: &&Snapshot| !kept.is_empty() && !kept.contains(&snapshot.number());
    scheduled(snapshots).filter(is_surplus).cloned().collect()
}
