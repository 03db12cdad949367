//! The soak: many writers and readers on a real mount, while drives leave and rot, jobs run and the
//! daemon is killed. All that they see is checked against a model.
//!
//! `load` has the threads, `events` what happens to the pool, `model` the checks, and `rig` the
//! pool itself. As a test it plays every event once; `scripts/soak` runs it for longer.
//!
//! | variable | meaning | default |
//! |---|---|---|
//! | `PEELFS_SOAK_SECONDS` | how long to go on starting events | 20 |
//! | `PEELFS_SOAK_SEED` | fixes the random choices, but not how the threads interleave | 1 |
//! | `PEELFS_SOAK_BINARY` | the program to soak | the one that Cargo built |

mod choose;
mod events;
mod load;
mod model;
mod rig;
mod tally;

use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::path::PathBuf;
use std::time::{Duration, Instant};
use std::{env, fs, thread};

use fastrand::Rng;

use events::{DRIVES, Director, Event, FIRST_MEMBERS, FIRST_TOLERANCE};
use load::{Load, THREADS};
use model::Change;
use rig::Pool;
use rig::needs::{Need, are_met};

/// A soak fails unless each of these has happened, as well as every kind of change.
const REQUIRED: [&str; 22] = [
    "change refused with ENOSPC",
    "check of a whole workspace",
    "clean remount",
    "compact",
    "drive add",
    "drive error that peelfs counted",
    "drive lost with a kill",
    "drive offline and online",
    "drive pulled",
    "drive remove",
    "drive replace",
    "fsync",
    "heal",
    "kill -9",
    "last check without some drives",
    "pool filled",
    "read",
    "read during a change to its file",
    "rebalance",
    "recode",
    "rotten file on a drive",
    "scrub",
];

#[test]
fn the_pool_survives_a_soak() {
    if !are_met(&[Need::Fuse, Need::Loop]) {
        return;
    }
    let (seed, seconds) = (setting("PEELFS_SOAK_SEED", 1), setting("PEELFS_SOAK_SECONDS", 20));
    println!("Soaking {} for {seconds} s with the seed {seed}.", binary().display());

    let (mut rng, start) = (Rng::with_seed(seed), Instant::now());
    let (mut pool, load) = set_up(&mut rng);
    let mut director = Director::new(&mut pool, &load);

    under_load(&load, rng.fork(), || {
        for round in 1.. {
            let mut events = Event::ALL;
            rng.shuffle(&mut events);

            for event in events {
                // The first round is always played to its end, so that every event happens.
                if round > 1 && start.elapsed() >= Duration::from_secs(seconds) {
                    return;
                }
                director.play(event, rng.fork());
            }
            println!("Round {round} is done after {} s.", start.elapsed().as_secs());
        }
    });
    director.check_the_end();

    print!("{}", load.tally);
    let missing = load.tally.missing(&[&REQUIRED[..], &Change::KINDS].concat());
    assert!(missing.is_empty(), "these never happened: {missing:?}");
    println!("The soak with the seed {seed} passed after {} s.", start.elapsed().as_secs());
}

#[test]
fn a_file_that_is_changed_behind_the_models_back_fails_the_soak() {
    if !are_met(&[Need::Fuse, Need::Loop]) {
        return;
    }
    let mut rng = Rng::with_seed(1);
    let (_pool, load) = set_up(&mut rng);

    let path = load.archive.path(0);
    let mut bytes = fs::read(&path).unwrap();
    bytes[1 << 19..].iter_mut().step_by(50).for_each(|byte| *byte ^= 1);
    fs::write(path, bytes).unwrap();

    let soak = AssertUnwindSafe(|| under_load(&load, rng, || load.await_steps(100_000)));
    let failure =
        catch_unwind(soak).expect_err("the readers noticed nothing").downcast::<String>().unwrap();
    assert!(failure.starts_with("archive: ") && failure.contains("wrong byte"), "{failure}");
}

fn set_up(rng: &mut Rng) -> (Pool, Load) {
    let mut pool = Pool::create(&binary(), DRIVES, FIRST_MEMBERS, FIRST_TOLERANCE);
    pool.mount();
    let load = Load::create(&pool.mount_point(), rng);
    (pool, load)
}

/// Runs `events` while the writers and readers work. Panics if either side fails.
fn under_load(load: &Load, mut rng: Rng, events: impl FnOnce()) {
    let outcome = thread::scope(|scope| {
        for index in 0..THREADS {
            let rng = rng.fork();
            scope.spawn(move || load.work(index, rng));
        }

        let outcome = catch_unwind(AssertUnwindSafe(events));
        load.stop();
        outcome
    });

    if outcome.is_err() || load.failure().is_some() {
        print!("{}", load.tally);
    }
    if let Some(failure) = load.failure() {
        panic!("{failure}");
    }
    outcome.unwrap_or_else(|panic| resume_unwind(panic));
}

fn binary() -> PathBuf {
    let binary =
        env::var("PEELFS_SOAK_BINARY").unwrap_or_else(|_| env!("CARGO_BIN_EXE_peelfs").to_owned());
    fs::canonicalize(&binary).unwrap_or_else(|error| panic!("cannot find {binary}: {error}"))
}

fn setting(variable: &str, default: u64) -> u64 {
    let parse =
        |text: String| text.parse().unwrap_or_else(|_| panic!("{variable} must be a whole number"));
    env::var(variable).map_or(default, parse)
}
