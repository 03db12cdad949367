//! An application that keeps working while something happens to the drives.

use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::thread;

use super::{Files, MIB, eventually, read_uncached};

impl Files {
    /// Writes, syncs, renames and reads files before, during and after `event`. Any error or
    /// wrong byte fails the test.
    pub fn keep_busy_during(&mut self, event: impl FnOnce()) {
        let (stop, rounds) = (AtomicBool::new(false), AtomicUsize::new(0));
        thread::scope(|scope| {
            let worker = scope.spawn(|| {
                while !stop.load(Relaxed) {
                    self.work(rounds.fetch_add(1, Relaxed));
                }
            });
            let await_work = || {
                let goal = rounds.load(Relaxed) + 12;
                eventually("the application gets on", || {
                    rounds.load(Relaxed) >= goal || worker.is_finished()
                });
            };
            let outcome = catch_unwind(AssertUnwindSafe(|| {
                await_work();
                event();
                await_work();
            }));
            stop.store(true, Relaxed);
            outcome.unwrap_or_else(|panic| resume_unwind(panic));
        });
    }

    fn work(&mut self, round: usize) {
        let length = [3000, 70_000, MIB][round % 3];
        self.write("draft", length);
        self.overwrite("draft", length / 3, 1000);
        self.rename("draft", &format!("busy-{}", round % 8));
        let mut files = self.expected.iter();
        let (name, bytes) = files.nth(round * 7 % self.expected.len()).unwrap();
        let found = read_uncached(&self.folder.join(name)).unwrap();
        assert!(found == *bytes, "{name} has the wrong bytes");
    }
}
