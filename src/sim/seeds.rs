//! Random runs of the simulator, and the planted bugs that they must notice.

use std::panic::{AssertUnwindSafe, catch_unwind};

use super::job::Job;
use super::world::World;
use crate::planted::Bug;
use crate::store::FileLayout;

const STEPS: usize = 150;

fn simulate(seed: u64, plant: impl FnOnce(&World)) -> std::thread::Result<()> {
    catch_unwind(AssertUnwindSafe(|| {
        let mut world = World::new(seed);
        plant(&world);
        (0..STEPS).for_each(|_| world.step());
        world.converge();
        world.plaintexts.check(&world.rig);
        world.lose_any_tolerable_set();
        world.rot_past_the_tolerance();
    }))
}

#[test]
fn seeds_lose_nothing() {
    let range = std::env::var("PEELFS_SEEDS").unwrap_or_else(|_| "0..300".to_owned());
    let bounds = range.split_once("..").and_then(|(a, b)| Some(a.parse().ok()?..b.parse().ok()?));
    let seeds = bounds.expect("PEELFS_SEEDS must look like 0..100");
    let failed = seeds.filter(|&seed| simulate(seed, |_| {}).is_err());
    let failed: Vec<u64> =
        failed.inspect(|seed| eprintln!("seed {seed} failed")).take(20).collect();
    assert!(failed.is_empty(), "these seeds failed: {failed:?}");
}

#[test]
fn a_seed_replays_exactly() {
    let run = || {
        let mut world = World::new(7);
        (0..STEPS).for_each(|_| world.step());
        let sizes = world.rig.disks.iter().map(|disk| disk.platter().column_bytes());
        (sizes.collect::<Vec<_>>(), world.rig.power.lock().changes)
    };
    assert_eq!(run(), run());
}

#[test]
fn a_skipped_sync_is_caught() {
    let plant = |world: &World| {
        world.rig.disks.iter().for_each(|disk| disk.platter().skip_column_syncs = true);
    };
    assert!((0..20).any(|seed| simulate(seed, plant).is_err()));
}

#[test]
fn a_skipped_checksum_is_caught() {
    assert!((0..20).any(|seed| simulate(seed, |_| Bug::SkipChecksums.plant()).is_err()));
}

#[test]
fn plaintext_on_a_drive_is_caught() {
    let mut world = World::new(1);
    Bug::SkipSealing.plant();
    (0..40).for_each(|_| world.work());
    world.sync(true);
    let panic = catch_unwind(AssertUnwindSafe(|| world.plaintexts.check(&world.rig))).unwrap_err();
    assert!(panic.downcast::<String>().unwrap().contains("holds plaintext"));
}

#[test]
fn a_snapshot_that_loses_old_values_is_caught() {
    for bug in [Bug::ForgetOldValues, Bug::ExpireEveryVersion] {
        assert!(
            (0..40).any(|seed| simulate(seed, |_| bug.plant()).is_err()),
            "{bug:?} went unnoticed"
        );
    }
}

#[test]
fn each_kind_of_false_claim_is_caught() {
    // The search begins at a seed that has caught the bug, which only saves time.
    for (bug, complaint, likely_seed) in [
        (Bug::IgnoreKnownDamage, "could not be spared", 0),
        (Bug::OfferTheReserve, "bytes fit", 0),
        (Bug::GiveUpOnAbsentDrives, "was called lost", 0),
        (Bug::TrustRepairs, "left damage", 0),
        (Bug::BlameFullDrives, "is blameless", 0),
        (Bug::LeaveBlocksAstray, "is not whole", 0),
        (Bug::ForecastTheWorst, "was forecast to be lost", 144),
        (Bug::CacheNoFiles, "woke a disk", 0),
    ] {
        let is_caught = |seed| {
            let panic = simulate(seed, |_| bug.plant()).err();
            panic.is_some_and(|panic| {
                panic.downcast::<String>().is_ok_and(|s| s.contains(complaint))
            })
        };
        let seed = (likely_seed..300).chain(0..likely_seed).find(|&seed| is_caught(seed));
        println!("{bug:?} is caught by seed {seed:?}");
        assert!(seed.is_some(), "{bug:?} went unnoticed");
    }
}

#[test]
fn the_filesystem_agrees_with_its_model() {
    for seed in 0..20 {
        let mut world = World::new(seed);
        (0..800).for_each(|_| world.work());
        world.converge();
    }
}

/// Runs `scenario` once for each write that it makes, cutting the power at that write, and then
/// takes as many drives away as the pool tolerates. The pool begins with so many snapshots.
fn cut_at_every_write(
    seeds: impl IntoIterator<Item = u64>,
    snapshots: usize,
    scenario: fn(&mut World),
) {
    let mut cuts = 0;
    for seed in seeds {
        for writes in 1.. {
            let mut world = World::new(seed);
            for round in 0..4 {
                (0..20).for_each(|_| world.work());
                world.sync(true);
                if round < snapshots {
                    world.take_snapshot();
                }
            }
            world.rig.power.lock().left = Some(writes);
            world.cut_is_final = true;
            scenario(&mut world);
            if !world.rig.power.lock().is_off() {
                break;
            }
            world.cut_is_final = false;
            world.fault_all_spare();
            world.reboot();
            world.converge();
            cuts += 1;
        }
    }
    assert!(cuts >= 50, "the scenario made only {cuts} writes");
}

#[test]
fn the_power_may_fail_at_any_write_of_a_commit() {
    cut_at_every_write(0..4, 0, |world| {
        for checkpoint in [false, true] {
            (0..6).for_each(|_| world.work());
            world.sync(checkpoint);
        }
    });
}

#[test]
fn the_power_may_fail_at_any_write_of_a_mount() {
    cut_at_every_write(4..8, 0, World::remount);
}

#[test]
fn the_power_may_fail_at_any_write_of_a_compaction() {
    cut_at_every_write(8..11, 1, |world| world.maintain(Job::Compact));
}

#[test]
fn the_power_may_fail_at_any_write_of_a_reshape() {
    cut_at_every_write(11..19, 0, |world| {
        world.reshape();
        world.maintain(Job::Finish);
    });
}

#[test]
fn the_power_may_fail_at_any_write_of_a_regrouping_or_of_filling_a_cache_drive() {
    cut_at_every_write([6, 7], 1, |world| {
        assert_eq!(world.fs.store().file_layout(), FileLayout::Whole);
        world.maintain(Job::Regroup);
        world.upkeep.fill_caches();
    });
}

#[test]
fn the_power_may_fail_at_any_write_of_taking_or_deleting_a_snapshot() {
    cut_at_every_write(19..21, 2, |world| {
        (0..6).for_each(|_| world.work());
        world.take_snapshot();
        world.delete_snapshot(b'B');
    });
}

#[test]
fn the_power_may_fail_at_any_write_of_a_rollback_or_a_receive() {
    cut_at_every_write(21..26, 2, |world| world.receive_from_replica(b'A'));
}
