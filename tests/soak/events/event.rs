//! The kinds of event.

use fastrand::Rng;

use super::Director;

#[derive(Clone, Copy, Debug)]
pub enum Event {
    /// Drives leave and return a few times.
    Flap,
    /// Drives are taken offline by command.
    Offline,
    Rot,
    Fill,
    Kill,
    /// The daemon is killed, and the next has to do without some drives.
    KillAndLoseDrives,
    Remount,
    Scrub,
    Compact,
    Rebalance,
    Recode,
    Add,
    Remove,
    Replace,
}

impl Event {
    pub const ALL: [Event; 14] = {
        use Event::*;
        [
            Flap,
            Offline,
            Rot,
            Fill,
            Kill,
            KillAndLoseDrives,
            Remount,
            Scrub,
            Compact,
            Rebalance,
            Recode,
            Add,
            Remove,
            Replace,
        ]
    };
}

impl Director<'_> {
    /// Each event has an `rng` of its own, since how much of it is used depends on the files.
    pub fn play(&mut self, event: Event, rng: Rng) {
        self.rng = rng;
        self.pool.begin(&format!("{event:?}"));
        match event {
            Event::Flap => self.flap(),
            Event::Offline => self.offline(),
            Event::Rot => self.rot(),
            Event::Fill => self.fill(),
            Event::Kill => (0..3).for_each(|_| {
                self.let_work();
                self.kill(&[]);
            }),
            Event::KillAndLoseDrives => self.kill_and_lose_drives(),
            Event::Remount => self.remount(),
            Event::Scrub => self.maintain("scrub"),
            Event::Compact => self.maintain("compact"),
            Event::Rebalance => self.maintain("rebalance"),
            Event::Recode => self.recode(),
            Event::Add => self.add(),
            Event::Remove => self.remove(),
            Event::Replace => self.replace(),
        }

        self.heal();
        self.load.await_steps(5);
    }
}
