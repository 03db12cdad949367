//! Restoring the margin, and saying what stands in its way.

use indicatif::HumanBytes;

use super::run::{Run, total_bytes};
use crate::fs::{Error, Result};
use crate::store::{self, DueSegment, Scope, Shortfall, Skipped};

/// How often a job heals again before it reports, while reads keep meeting new damage.
const MOST_LATE_HEALS: usize = 32;

/// Repairs the damage that reads have met, and rebuilds the columns that drives lack.
pub fn heal(run: &mut Run) -> Result<()> {
    let healed = repair_and_rebuild(run);
    run.note_healed();
    healed
}

/// Works on each segment in turn, for a job other than healing. Before each it breaks off to heal,
/// if a drive has come back or a read has met damage.
pub fn for_each_segment(
    run: &mut Run,
    segments: &[DueSegment],
    mut work: impl FnMut(&mut Run, &DueSegment) -> Result<()>,
) -> Result<()> {
    for segment in segments {
        heal_if_due(run)?;
        run.work_on_segment(|run| work(run, segment))?;
    }
    run.check()
}

/// Breaks off another job to heal, if there is anything new to heal. Fails if that job is to stop.
pub fn heal_if_due(run: &mut Run) -> Result<()> {
    run.check()?;
    if run.has_more_to_heal() {
        let healed =
            run.execute_within("heal", |run| heal(run).and_then(|()| catch_up_and_report(run)));
        run.outcome().repaired += healed.map_or(0, |outcome| outcome.repaired);
        // What that could not do has been reported, and waits until something changes.
        run.note_healed();
        run.check()?;
    }
    Ok(())
}

pub fn verify(run: &mut Run, segment: &DueSegment, scope: Scope) -> Result<Skipped> {
    bring_to_rest(run, segment)?;
    Ok(run.store().repairer().verify(segment.id, scope, &mut |step| run.note_repair(step)))
}

/// Ends a job that heals. Users' reads may have met more damage since it last did. That is repaired
/// first, so that the job does not say of a repair that it has never tried that it failed.
pub fn catch_up_and_report(run: &mut Run) -> Result<()> {
    let (store, repairer) = (run.store(), run.store().repairer());
    let mut shortfalls = repairer.shortfalls();
    for _ in 0..MOST_LATE_HEALS {
        if store.is_surveyed() && repairer.due(|due| due.to_repair()).is_empty() {
            break;
        }
        let healed = heal(run);
        shortfalls = repairer.shortfalls();
        match healed {
            Ok(()) => {}
            Err(Error::Stopped) => return healed,
            // What the job has found, such as damaged paths, must still reach the user.
            Err(error) => {
                run.outcome().unfinished.push(error.to_string());
                break;
            }
        }
    }
    report(run, shortfalls);
    Ok(())
}

/// Notes, from the segment table, all that the drives which this job answers for still lack.
fn report(run: &mut Run, mut shortfalls: Vec<Shortfall>) {
    let (store, repairer) = (run.store(), run.store().repairer());
    shortfalls.retain(|drive| drive.is_writable || run.answers_for().contains(&drive.id));
    let outcome = run.outcome();
    outcome.unfinished.extend(shortfalls.iter().map(describe));

    if !store.is_surveyed() {
        let why = "the files of some drives could not all be checked; run `peelfs heal` again";
        outcome.unfinished.push(why.to_owned());
    }

    let names_paths = !(outcome.damaged.is_empty() && outcome.unreachable.is_empty());
    if !names_paths && !repairer.due(|due| due.doubtful()).is_empty() {
        let why = match store.health().damaged {
            true => "some stripes are beyond repair; `peelfs scrub` names any files in them",
            false => "some stripes cannot be repaired until absent drives are back or replaced",
        };
        outcome.unfinished.push(why.to_owned());
    }
}

/// Fails if a present drive lacks columns that it has no space for.
pub fn check_space(run: &Run) -> store::Result<()> {
    run.store().measure();
    run.store().repairer().check_space()
}

fn repair_and_rebuild(run: &mut Run) -> Result<()> {
    let (fs, store, repairer) = (run.fs(), run.store(), run.store().repairer());
    store.ensure_writable()?;
    fs.give_back()?;

    let due = |run: &mut Run| {
        run.survey();
        let waiting = repairer.shortfalls().into_iter().filter(|drive| drive.is_writable);
        run.answer_for(waiting.map(|drive| drive.id));
        if !run.answers_for().is_empty() {
            run.await_slow_drives();
            run.survey();
        }
        store.measure();
        repairer.due(|due| [due.to_repair(), due.to_rebuild()].concat())
    };
    let left = run.until_done(due, |run, segments| {
        run.expect(total_bytes(segments));
        for segment in repairer.due(|due| due.to_repair()) {
            run.check()?;
            run.work_on_segment(|run| verify(run, &segment, Scope::Suspected).map(drop))?;
        }
        for segment in repairer.due(|due| due.to_rebuild()) {
            run.check()?;
            run.work_on_segment(|run| rebuild(run, &segment))?;
        }
        run.check()
    })?;

    fs.checkpoint()?;
    if left.is_empty() {
        return Ok(());
    }
    check_space(run)?;
    Err(store::Error::Interrupted.into())
}

fn rebuild(run: &mut Run, segment: &DueSegment) -> Result<()> {
    bring_to_rest(run, segment)?;
    run.rebuilt().insert(segment.id);
    Ok(run.store().repairer().rebuild(segment.id, &mut |step| run.note_repair(step))?)
}

/// Closes a segment that is still being written, and commits what is known of it.
fn bring_to_rest(run: &Run, segment: &DueSegment) -> Result<()> {
    if run.store().repairer().needs_commit(segment.id) {
        run.store().close_segments(|id| id == segment.id);
        run.fs().checkpoint()?;
    }
    Ok(())
}

fn describe(drive: &Shortfall) -> String {
    let (behind, bad) = (HumanBytes(drive.behind), HumanBytes(drive.bad));
    let lack = match (drive.behind, drive.bad) {
        (_, 0) => format!("still lacks {behind}"),
        (0, _) => format!("has {bad} of damage that could not be repaired"),
        _ => format!("still lacks {behind}, and has {bad} of damage that could not be repaired"),
    };
    let cause = if drive.is_writable { "" } else { ", since it has left or takes no writes" };
    format!("{} {lack}{cause}; see `peelfs status`", drive.path.display())
}

#[test]
fn damage_that_a_read_meets_as_a_job_ends_is_repaired_and_not_called_unrepairable() {
    use super::board::{JobBoard, Origin};
    use crate::sim::scenarios::support::{read, twenty_files, wear_out};

    let mut rig = twenty_files(1);
    let fs = rig.open(store::Access::ReadWrite).unwrap();
    let outcome = Run::execute((&fs, &JobBoard::new()), "heal", Origin::Requested, |run| {
        heal(run)?;
        wear_out(&rig, 3, 0, false);
        read(&fs, "3")?;
        assert_eq!(fs.store().health().margin, 1);
        catch_up_and_report(run)
    });

    assert_eq!(outcome.unwrap().failure(), None);
    assert_eq!(fs.store().health().margin, 2);
}
