//! Threads and time in the race tests.
//!
//! Inside [`run`], each thread of the pool is a *task* of the shuttle library. All tasks share one
//! real thread and take turns, and a turn can end only at a [`scheduling_point`] or in a [`wait`]. So
//! the scheduler's choices decide the whole run, and a seed replays it.
//!
//! Time moves a little with each turn, and jumps to the next deadline when every task is waiting.
//!
//! A lock that does not come from `crate::sync` must never be held when a turn ends. Another task
//! that wanted it would block the one real thread for ever.

use std::cell::RefCell;
use std::time::{Duration, Instant};

use shuttle::scheduler::Task;

/// The time that one turn takes during a [`race`].
const TURN: Duration = Duration::from_micros(20);

/// Something to wait for. It is named by the address of an object that outlives the wait.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Signal(usize);

#[derive(Clone, Copy)]
struct Wait {
    signal: Option<Signal>,
    deadline: Option<Instant>,
}

struct Tasks {
    now: Instant,
    /// What each task waits for, by its id.
    waits: Vec<Option<Wait>>,
    /// How many spawned tasks have not ended.
    alive: usize,
    is_racing: bool,
    is_deadlocked: bool,
}

thread_local! {
    static TASKS: RefCell<Option<Tasks>> = const { RefCell::new(None) };
}

/// Given whenever a spawned task ends.
const TASK_ENDED: Signal = Signal(0);

fn with<T>(access: impl FnOnce(&mut Tasks) -> T) -> Option<T> {
    // A lock may be used while the thread's locals are being destroyed.
    TASKS.try_with(|tasks| tasks.borrow_mut().as_mut().map(access)).ok().flatten()
}

impl Signal {
    pub fn of<T>(object: &T) -> Self {
        Self(std::ptr::from_ref(object).addr())
    }

    /// Makes the tasks that wait for this ready. The caller keeps its turn.
    pub fn wake(self) {
        with(|tasks| {
            for wait in &mut tasks.waits {
                wait.take_if(|wait| wait.signal == Some(self));
            }
        });
    }
}

/// Runs `main`, and then waits for every task that it has spawned. Call it in a shuttle execution.
pub fn run<T>(main: impl FnOnce() -> T) -> T {
    let now = Instant::now();
    TASKS.set(Some(Tasks {
        now,
        waits: Vec::new(),
        alive: 0,
        is_racing: false,
        is_deadlocked: false,
    }));

    let result = main();
    wait(TASK_ENDED, None, || with(|tasks| tasks.alive == 0)?.then_some(()));
    reset();
    result
}

/// Forgets the current run. A run that has panicked cannot do so itself.
pub fn reset() {
    TASKS.set(None);
}

/// Runs `work` with the scheduling points switched on. Before and after, a task keeps its turn until
/// it waits, so that the scheduler spends its choices on the part that is being tested.
pub fn race(work: impl FnOnce()) {
    with(|tasks| tasks.is_racing = true);
    work();
    with(|tasks| tasks.is_racing = false);
}

pub fn is_running() -> bool {
    with(|_| ()).is_some()
}

pub fn is_racing() -> bool {
    with(|tasks| tasks.is_racing) == Some(true)
}

pub(super) fn now() -> Option<Instant> {
    with(|tasks| tasks.now)
}

pub fn spawn(name: String, work: impl FnOnce() + Send + 'static) -> std::io::Result<()> {
    with(|tasks| tasks.alive += 1);
    let task = shuttle::thread::Builder::new().name(name).spawn(|| {
        work();
        with(|tasks| tasks.alive -= 1);
        TASK_ENDED.wake();
    });
    task.map(drop)
}

/// Lets the scheduler give the turn to another task.
pub fn scheduling_point() {
    if is_racing() && !std::thread::panicking() {
        end_turn();
    }
}

/// Shuttle has no time, so its `sleep` only ends the turn. Its `yield_now` would also ask the
/// scheduler to prefer the other tasks.
fn end_turn() {
    shuttle::thread::sleep(Duration::ZERO);
}

fn block(wait: Wait) {
    let task = usize::from(shuttle::current::me());
    with(|tasks| {
        tasks.waits.resize(tasks.waits.len().max(task + 1), None);
        tasks.waits[task] = Some(wait);
    });
    end_turn();

    with(|tasks| tasks.waits[task] = None);
    assert!(with(|tasks| tasks.is_deadlocked) != Some(true), "deadlock: every task is waiting");
}

pub(super) fn sleep(duration: Duration) {
    block(Wait { signal: None, deadline: now().map(|now| now + duration) });
}

/// Makes an attempt, and another after each `signal`, until one succeeds or `limit` has passed.
pub fn wait<T>(
    signal: Signal,
    limit: Option<Duration>,
    mut attempt: impl FnMut() -> Option<T>,
) -> Option<T> {
    scheduling_point();
    let deadline = now().zip(limit).map(|(now, limit)| now + limit);
    loop {
        let result = attempt();
        if result.is_some() || (deadline.is_some() && now() >= deadline) {
            return result;
        }
        block(Wait { signal: Some(signal), deadline });
    }
}

/// For the scheduler: moves the time on by one turn, and returns the tasks that can take the next.
/// In a deadlock it returns all of them, and whichever is chosen panics.
pub fn ready<'a>(all: &[&'a Task]) -> Vec<&'a Task> {
    let ready = with(|tasks| {
        if tasks.is_racing {
            tasks.now += TURN;
        }
        loop {
            let ready: Vec<_> = all.iter().copied().filter(|task| tasks.is_ready(task)).collect();
            if !ready.is_empty() {
                return Some(ready);
            }

            let next = tasks.waits.iter().flatten().filter_map(|wait| wait.deadline).min();
            tasks.is_deadlocked = next.is_none();
            tasks.now = next?;
        }
    });
    ready.flatten().unwrap_or_else(|| all.to_vec())
}

impl Tasks {
    fn is_ready(&self, task: &Task) -> bool {
        let wait = self.waits.get(usize::from(task.id())).copied().flatten();
        wait.is_none_or(|wait| wait.deadline.is_some_and(|deadline| deadline <= self.now))
    }
}
