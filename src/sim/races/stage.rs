//! One run of a scenario: preparing a pool, the race itself, and the checks afterwards.

use std::time::Duration;

use fastrand::Rng;
use libc::S_IFREG;

use super::drives::Drives;
use super::history::{Client, History};
use super::pool::{FILES, LARGE, Pool, SPAN};
use crate::clock::{self, tasks};
use crate::drive::Limits;
use crate::sim::operation::Operation;
use crate::sim::rig::{BALLAST, Rig, transforms_for};
use crate::sim::trace::note;
use crate::store::{Access, Policy};

/// Each is a number of drives and a tolerance. All can do without one drive for good, and still have
/// a majority when as many drives as they tolerate are lost.
const SHAPES: [(usize, usize); 3] = [(4, 1), (4, 1), (6, 2)];
/// The filler's file is written, and then thinned, in pieces of this size.
const PIECE: usize = 30_000;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Order {
    Racing,
    /// Each actor runs to its end before the next begins.
    Serial,
}

#[derive(Clone, Copy)]
pub struct Run {
    /// Decides the pool and what the actors do. The scheduler has a seed of its own.
    pub seed: u64,
    pub order: Order,
}

/// What one thread does during the race.
pub type Actor = fn(&Pool, &mut Rng);

/// A closed pool with files in it, ready for a race.
pub struct Stage {
    order: Order,
    rng: Rng,
    rig: Rig,
    drives: Drives,
    history: History,
    has_rot: bool,
}

impl Stage {
    /// Large drives, with a few files of which some parts have been overwritten.
    pub fn new(run: Run) -> Self {
        let mut stage = Self::empty(run, 64 << 20);
        stage.prepare(|pool, rng| {
            for round in 0..6 {
                Client::ALL.into_iter().for_each(|client| pool.change(client, rng));
                if round % 2 == 0 {
                    pool.fs.checkpoint().expect("cannot commit");
                }
            }
        });
        stage
    }

    /// Small drives, on which nearly all the available space is dead and lies among live blocks.
    pub fn nearly_full(run: Run) -> Self {
        let mut stage = Self::empty(run, BALLAST + (800 << 10));
        stage.drives.is_nearly_full = true;
        stage.prepare(|pool, rng| {
            let (filler, file) = (Client::FILLER, Client::FILLER.file(FILES[0]));
            let mut end = 0;
            while pool.apply(filler, &Operation::Write(file.clone(), end, PIECE, rng.u64(..))) {
                end += PIECE;
                pool.change(Client::ALL[rng.usize(..2)], rng);
            }
            for offset in (0..end).step_by(PIECE).take(rng.usize(4..16)) {
                pool.apply(filler, &Operation::Punch(file.clone(), offset, PIECE / 2));
            }
        });
        stage
    }

    fn empty(run: Run, size: u64) -> Self {
        Limits::NONE.impose();
        let mut rng = Rng::with_seed(!run.seed);
        let (count, tolerate) = SHAPES[rng.usize(..SHAPES.len())];
        let rig = Rig::with_transforms(
            run.seed,
            &vec![size; count],
            Policy::Auto { tolerate },
            transforms_for(run.seed),
        );
        note!("{count} drives, tolerating {tolerate}: {:?}", rig.tuning);

        let mut victims = rig.disks.clone();
        rng.shuffle(&mut victims);
        victims.truncate(tolerate);
        let drives = Drives {
            all: rig.disks.clone(),
            victims,
            spare: None,
            is_nearly_full: false,
            has_outage: false,
        };

        let history = History::new();
        let mut stage = Self { order: run.order, rng, rig, drives, history, has_rot: false };
        stage.prepare(|pool, rng| {
            for client in Client::ALL {
                pool.apply(client, &client.make_directory());
                for file in FILES.map(|name| client.file(name)) {
                    pool.apply(client, &Operation::Create(file.clone(), S_IFREG));
                    pool.apply(client, &Operation::Write(file, 0, rng.usize(..SPAN), rng.u64(..)));
                }
            }
        });
        stage
    }

    fn open(&mut self) -> Pool {
        let fs = self.rig.open(Access::ReadWrite).expect("cannot mount");
        Pool::new(fs, self.drives.clone(), self.history.clone())
    }

    /// Mounts the pool in the single-threaded simulator, which is quicker, and lets one actor work.
    fn prepare(&mut self, actor: Actor) {
        let pool = self.open();
        actor(&pool, &mut self.rng);
        (self.history, _) = pool.close();
    }

    /// Makes the filler's files large, so that deleting one deletes segments.
    pub fn with_large_files(mut self) -> Self {
        self.prepare(|pool, rng| {
            for file in pool.files_of(Client::FILLER) {
                pool.apply(Client::FILLER, &Operation::Write(file, 0, LARGE, rng.u64(..)));
            }
        });
        self
    }

    /// Has the victims miss some changes, so that they lack columns.
    pub fn with_stale_victims(mut self) -> Self {
        let is_victim = |disk| self.drives.victims.iter().any(|v| std::sync::Arc::ptr_eq(v, disk));
        let all = 0..self.rig.disks.len();
        let others: Vec<_> = all.filter(|&index| !is_victim(&self.rig.disks[index])).collect();
        self.rig.connect(&others);
        self.prepare(|pool, rng| (0..8).for_each(|turn| pool.change(Client::ALL[turn % 2], rng)));
        self.drives.victims.iter().for_each(|disk| disk.platter().recover());
        self
    }

    /// Damages, shortens or deletes some of the victims' column files.
    pub fn with_rot(mut self) -> Self {
        for disk in &self.drives.victims {
            (0..self.rng.u8(2..8)).for_each(|_| disk.platter().rot(|name| name.contains('/')));
        }
        self.has_rot = true;
        self
    }

    pub fn with_outage(mut self) -> Self {
        self.drives.has_outage = true;
        self
    }

    pub fn with_spare_drive(mut self) -> Self {
        let spare = self.rig.add_disk(64 << 20);
        // It is not one of the pool's paths until an actor makes it so.
        self.rig.disks.pop();
        self.drives.all.push(spare.clone());
        self.drives.spare = Some(spare);
        self
    }

    /// Mounts the pool with real I/O queues, lets the actors race, and checks everything.
    pub fn race(mut self, actors: &[Actor]) {
        let power_cuts = tasks::run(|| {
            // Short queues make submitters wait, and fewer read threads make a run cheaper.
            let capacity = [2, 8, usize::MAX][self.rng.usize(..3)];
            Limits { capacity, threads: self.rng.usize(1..=4) }.impose();
            let pool = self.open();

            let rngs = std::iter::repeat_with(|| self.rng.fork());
            let actors: Vec<_> =
                actors.iter().copied().chain([cut_power as Actor]).zip(rngs).collect();
            match self.order {
                Order::Racing => tasks::race(|| run_together(&pool, actors)),
                Order::Serial => {
                    actors.into_iter().for_each(|(actor, mut rng)| actor(&pool, &mut rng))
                }
            }

            pool.cut_power_and_lose(&[], &mut self.rng);
            pool.converge(self.has_rot, &mut self.rng);
            pool.close().1
        });
        power_cuts.into_iter().for_each(|power_cut| power_cut.check(&self.rig));
    }
}

fn run_together(pool: &Pool, actors: Vec<(Actor, Rng)>) {
    shuttle::thread::scope(|scope| {
        for (actor, mut rng) in actors {
            scope.spawn(move || actor(pool, &mut rng));
        }
    });
}

/// The actor that every race has. It wakes in the middle of whatever the others are doing.
fn cut_power(pool: &Pool, rng: &mut Rng) {
    for _ in 0..2 {
        clock::sleep(Duration::from_micros(rng.u64(..100_000)));
        pool.cut_power(rng);
    }
}
