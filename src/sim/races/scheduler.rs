//! Choosing the next task, with one of shuttle's schedulers.

use std::cell::Cell;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::rc::Rc;

use fastrand::Rng;
use shuttle::scheduler::{PctScheduler, RandomScheduler, Schedule, Scheduler, Task, TaskId};

use crate::clock::tasks;

/// Shows one of shuttle's schedulers only the tasks that are ready, and only during the race.
///
/// Even seeds use the random scheduler, which mixes the tasks finely. Odd seeds use PCT
/// (probabilistic concurrency testing), which runs tasks by priority and demotes the running one at a
/// few random steps. That finds the races in which one task must stand still for a long time.
pub struct SeededScheduler {
    inner: Box<dyn Scheduler>,
    rng: Rng,
    /// The running task is offered to `inner` at one in this many scheduling points, and otherwise
    /// keeps its turn.
    slice: u32,
    /// A hash of every choice so far.
    fingerprint: Rc<Cell<u64>>,
}

impl SeededScheduler {
    /// PCT spends the first of the `schedules` on learning how long a run is.
    pub fn new(seed: u64, schedules: usize, fingerprint: &Rc<Cell<u64>>) -> Self {
        let mut rng = Rng::with_seed(seed);
        let (inner, slice): (Box<dyn Scheduler>, _) = if seed.is_multiple_of(2) {
            let slice = [1, 8, 64][rng.usize(..3)];
            (Box::new(RandomScheduler::new_from_seed(seed, schedules)), slice)
        } else {
            let depth = [4, 16, 64, 256][rng.usize(..4)];
            (Box::new(PctScheduler::new_from_seed(seed, depth, schedules)), 1)
        };
        Self { inner, rng, slice, fingerprint: fingerprint.clone() }
    }
}

impl Scheduler for SeededScheduler {
    fn new_execution(&mut self) -> Option<Schedule> {
        self.inner.new_execution()
    }

    fn next_task(&mut self, all: &[&Task], current: Option<TaskId>, _: bool) -> Option<TaskId> {
        let ready = tasks::ready(all);
        let running = current.filter(|&id| ready.iter().any(|task| task.id() == id));
        let next = if !tasks::is_racing() {
            running.unwrap_or(ready[0].id())
        } else if let Some(running) = running.filter(|_| self.rng.u32(..self.slice) > 0) {
            running
        } else {
            self.inner.next_task(&ready, current, false)?
        };

        let mut hasher = DefaultHasher::new();
        (self.fingerprint.get(), next).hash(&mut hasher);
        self.fingerprint.set(hasher.finish());
        Some(next)
    }

    fn next_u64(&mut self) -> u64 {
        self.inner.next_u64()
    }
}

impl Drop for SeededScheduler {
    /// After a failure, the random scheduler would print a seed of its own, which does not replay
    /// these tests. It prints when it is dropped, so it is leaked instead.
    fn drop(&mut self) {
        if std::thread::panicking() {
            std::mem::forget(std::mem::replace(&mut self.inner, Box::new(RandomScheduler::new(0))));
        }
    }
}
