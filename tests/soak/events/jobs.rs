//! The events that run a job, which a kill or a drive's leaving may cut short.

use super::{DRIVES, Director};

impl Director<'_> {
    /// Runs a job that leaves the pool's shape alone, perhaps after a first try that is cut short.
    pub(super) fn maintain(&mut self, job: &'static str) {
        match self.rng.u8(..3) {
            0 => self.kill_during(job),
            1 => {
                let (running, drives) = (self.pool.start(job), self.victims());
                self.pause(200);
                self.pull(&drives);
                self.let_work();
                self.pool.put_back(&drives);

                // It may refuse or leave work undone, but must not say that data is unavailable.
                let outcome = self.pool.wait(running);
                assert!(matches!(outcome.code, Some(0..=2)), "{outcome}");
                self.load.tally.count("job while drives leave");
                self.heal();
            }
            _ => {}
        }

        self.pool.run(job);
        self.load.tally.count(job);
    }

    pub(super) fn recode(&mut self) {
        self.tolerance = if self.tolerance == 2 { 1 } else { 2 };
        self.reshape("recode", &format!("--tolerate {}", self.tolerance));
    }

    pub(super) fn add(&mut self) {
        let new = self.spare();
        self.members.push(new);
        self.reshape("drive add", &format!("d{new}"));
    }

    pub(super) fn remove(&mut self) {
        let old = self.members.remove(self.rng.usize(..self.members.len()));
        self.reshape("drive remove", &format!("d{old}"));
    }

    /// Replaces a drive that still works, or one that has died.
    pub(super) fn replace(&mut self) {
        let (new, position) = (self.spare(), self.rng.usize(..self.members.len()));
        let old = std::mem::replace(&mut self.members[position], new);
        let dead = Vec::from_iter(self.rng.bool().then_some(old));

        self.pull(&dead);
        self.reshape("drive replace", &format!("d{old} d{new}"));
        self.pool.put_back(&dead);
    }

    /// Runs a job that must give the pool the shape that `self` has, perhaps across a kill.
    fn reshape(&mut self, job: &'static str, arguments: &str) {
        self.members.sort_unstable();
        let command = format!("{job} {arguments}");

        if self.rng.u8(..3) == 0 {
            self.kill_during(&command);
            // It may be refused if the first try took effect. The pool's shape is checked below.
            let outcome = self.pool.wait(self.pool.start(&command));
            assert!(matches!(outcome.code, Some(0..=2)), "{outcome}");
            self.pool.note(&outcome.to_string());
        } else {
            self.pool.run(&command);
        }

        self.heal();
        self.load.tally.count(job);
    }

    fn kill_during(&mut self, command: &str) {
        let running = self.pool.start(command);
        self.pause(400);

        // The command goes first, since it could otherwise take the pool over.
        let outcome = self.pool.interrupt(running);
        assert!(matches!(outcome.code, None | Some(0)), "{outcome}");
        self.load.tally.add("kill -9 during a job", outcome.code.is_none().into());
        self.kill(&[]);
    }

    /// A blank drive that is not a member.
    fn spare(&mut self) -> usize {
        let spares = Vec::from_iter((0..DRIVES).filter(|drive| !self.members.contains(drive)));
        let spare = self.rng.choice(spares).unwrap();
        self.pool.drive(spare).wipe();
        spare
    }
}
