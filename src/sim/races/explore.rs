//! Running a scenario on many seeds.

use std::cell::Cell;
use std::ops::Range;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::rc::Rc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use shuttle::{Config, FailurePersistence, MaxSteps, Runner};

use super::scheduler::SeededScheduler;
use super::stage::{Order, Run};
use crate::clock::tasks;
use crate::sim::trace::note;

const DEFAULT_SEEDS: Range<u64> = 0..6;
/// How many runs one seed makes, each with its own pool, operations and schedule.
const RUNS: u64 = 4;
/// A run that takes more turns than this is in an endless loop.
const MOST_TURNS: usize = 5_000_000;

pub type Scenario = fn(Run);

/// Makes a seed's runs. Returns a hash of their schedules, or the message of the first panic.
pub fn try_seed(scenario: Scenario, seed: u64, order: Order) -> Result<u64, String> {
    let mut config = Config::new();
    config.failure_persistence = FailurePersistence::None;
    config.max_steps = MaxSteps::FailAfter(MOST_TURNS);

    let fingerprint = Rc::new(Cell::new(0));
    // PCT refuses a run in which it has nothing to choose. A serial one ignores the scheduler anyway.
    let scheduler_seed = if order == Order::Serial { 0 } else { seed };
    let runner =
        Runner::new(SeededScheduler::new(scheduler_seed, RUNS as usize, &fingerprint), config);
    let next = AtomicU64::new(seed * RUNS);
    let result = catch_unwind(AssertUnwindSafe(|| {
        runner.run(move || {
            let seed = next.fetch_add(1, Relaxed);
            note!("run {} of seed {}", seed % RUNS, seed / RUNS);
            scenario(Run { seed, order });
        })
    }));
    tasks::reset();

    result.map(|_| fingerprint.get()).map_err(|panic| match panic.downcast::<String>() {
        Ok(message) => *message,
        Err(other) => other.downcast_ref::<&str>().unwrap_or(&"a panic").to_string(),
    })
}

/// Fails the calling test if any seed fails, and prints how to replay each that does.
pub fn explore(scenario: Scenario) {
    let seeds = std::env::var("PEELFS_RACE_SEEDS").map_or(DEFAULT_SEEDS, |range| {
        let bounds =
            range.split_once("..").and_then(|(a, b)| Some(a.parse().ok()?..b.parse().ok()?));
        bounds.expect("PEELFS_RACE_SEEDS must look like 0..100")
    });
    let thread = std::thread::current();
    let test = thread.name().filter(|&name| name != "main").unwrap_or("sim::races");

    let describe = |seed: u64| {
        let message = try_seed(scenario, seed, Order::Racing).err()?;
        Some(format!(
            "seed {seed}: {}\n  PEELFS_RACE_SEEDS={seed}..{} cargo test --bin peelfs {test}",
            message.lines().next().unwrap_or_default(),
            seed + 1,
        ))
    };
    let failures: Vec<_> = seeds.filter_map(describe).take(10).collect();
    assert!(failures.is_empty(), "replay a failure with its command:\n{}", failures.join("\n"));
}
