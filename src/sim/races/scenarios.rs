//! The scenarios, and the planted races that they must catch.

use super::actors::{
    checkpointer, compactor, deleter, first_writer, flapper, outages, reader, remover, repairer,
    replacer, second_writer, snapshotter, timers,
};
use super::explore::{Scenario, explore, try_seed};
use super::stage::{Order, Run, Stage};
use crate::planted::Bug;

fn commit(run: Run) {
    Stage::new(run).race(&[first_writer, second_writer, checkpointer, timers]);
}

fn reclaim(run: Run) {
    let other = [second_writer, second_writer, timers, flapper][run.seed as usize % 4];
    Stage::nearly_full(run).race(&[first_writer, other, reader, compactor]);
}

fn repair(run: Run) {
    let stage = Stage::new(run).with_large_files().with_stale_victims().with_rot();
    let other = [timers, flapper][run.seed as usize % 2];
    stage.race(&[first_writer, deleter, repairer, other]);
}

fn replace(run: Run) {
    let stage = Stage::new(run).with_large_files().with_rot().with_spare_drive();
    let other = [timers, flapper][run.seed as usize % 2];
    stage.race(&[first_writer, deleter, replacer, other]);
}

fn leave(run: Run) {
    Stage::new(run).race(&[first_writer, second_writer, flapper, timers]);
}

fn outage(run: Run) {
    Stage::new(run).with_outage().race(&[first_writer, second_writer, outages, timers]);
}

fn remove(run: Run) {
    Stage::new(run).race(&[first_writer, reader, remover, flapper]);
}

fn snapshot(run: Run) {
    let other = [timers, compactor, checkpointer, flapper][run.seed as usize % 4];
    Stage::new(run).race(&[first_writer, second_writer, snapshotter, other]);
}

#[test]
fn writers_race_with_the_taking_and_deleting_of_snapshots() {
    explore(snapshot);
}

#[test]
fn writers_race_with_fsyncs_and_checkpoints() {
    explore(commit);
}

#[test]
fn writers_and_readers_race_with_compaction_on_a_nearly_full_pool() {
    explore(reclaim);
}

#[test]
fn writers_race_with_scrub_and_heal() {
    explore(repair);
}

#[test]
fn writers_race_with_the_replacement_of_a_drive() {
    explore(replace);
}

#[test]
fn drives_leave_and_return_during_commits_and_reads() {
    explore(leave);
}

#[test]
fn too_many_drives_leave_and_return_during_commits_and_reads() {
    explore(outage);
}

#[test]
fn a_drive_is_removed_while_others_leave_and_return() {
    explore(remove);
}

#[test]
fn a_seed_gives_the_same_schedule_every_time() {
    let scenarios: [Scenario; 7] = [commit, reclaim, repair, replace, leave, outage, remove];
    let mut seen = Vec::new();
    for (scenario, seed) in scenarios.into_iter().zip(0..) {
        let schedule = || try_seed(scenario, seed, Order::Racing).unwrap();
        let first = schedule();
        assert_eq!(first, schedule(), "seed {seed} gave two schedules");
        assert!(!seen.contains(&first), "the hash does not tell schedules apart");
        seen.push(first);
    }
}

/// Shows that a bug is caught, and that it is a race: the seed that catches it passes without the
/// bug, and passes with it too if the actors run one after another.
fn assert_caught(bug: Bug, scenario: Scenario) {
    bug.plant();
    let failure = |seed| Some((seed, try_seed(scenario, seed, Order::Racing).err()?));
    let (seed, message) = (0..100).find_map(failure).expect("the planted race went unnoticed");
    println!("{bug:?} is caught by seed {seed}: {message}");
    assert_eq!(try_seed(scenario, seed, Order::Serial).err(), None, "it fails without a race");

    Bug::remove();
    assert_eq!(try_seed(scenario, seed, Order::Racing).err(), None, "it fails without the bug");
}

#[test]
fn a_commit_that_claims_later_changes_is_caught() {
    assert_caught(Bug::ReadVersionLate, commit);
}

#[test]
fn a_root_that_is_saved_outside_the_lock_is_caught() {
    assert_caught(Bug::SaveRootLate, commit);
}

#[test]
fn moving_blocks_that_have_changed_is_caught() {
    assert_caught(Bug::MoveStaleBlocks, reclaim);
}
