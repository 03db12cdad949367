//! The rows of the table, and the work that gives each its figure.

use std::time::Duration;

use super::turn::Turn;
use crate::contenders::WIDTH;
use crate::machine::{MIB, rate};
use crate::table::Aim::{AtMost, Beside, Times};
use crate::table::{Cell, Row, SUBJECT, row};
use crate::work::{Files, Limit, SCANNED_BYTES, Work};

pub const LARGE_MIB: usize = 768;
const WIDE: usize = 12;

const LARGE: Files = Files { count: 1, mib: LARGE_MIB };
const FOUR: Files = Files { count: 4, mib: 96 };
const EIGHT: Files = Files { count: 8, mib: 96 };
const TORRENT: Files = Files { count: 1, mib: 128 };
const FILMS: Files = Files { count: 12, mib: 64 };
/// What is scrubbed and rebuilt: enough that starting and ending the job count for little.
const STORED: Files = Files { count: 3, mib: LARGE_MIB };
/// How long a row of small requests goes on.
const A_WHILE: Limit = Limit::Time(Duration::from_secs(2));

const ONE_WRITE: Cell = ("ext4", "write");
const ONE_READ: Cell = ("ext4", "read");

#[rustfmt::skip]
pub const ROWS: &[Row] = &[
    row("write", "write 768 MiB, MiB/s", Times(3.2, ONE_WRITE)),
    row("read", "read it, MiB/s", Times(3.2, ONE_READ)),
    row("write4", "four writers of 96 MiB, MiB/s", Times(3.0, ONE_WRITE)),
    row("read4", "four readers of those files, MiB/s", Times(2.25, ONE_READ)),
    row("degraded", "one of them, two drives gone, MiB/s", Times(2.0, ONE_READ)),
    row("torrent", "a 128 MiB torrent in, MiB/s", Times(1.0, ("btrfs", "torrent"))),
    row("reread", "that file, read in order, MiB/s", Times(0.35, ("btrfs", "reread"))),
    row("compacted", "the same after `compact`, MiB/s", Times(1.0, ("btrfs", "reread"))),
    row("random", "random 4 KiB reads/s, 16 at once", Times(1.0, ("btrfs", "random"))),
    row("save", "a small save during a large copy, 99th percentile, ms", AtMost(5.0)),
    row("fsync", "4 KiB write + fsync, per s", Times(1.5, ("btrfs", "fsync"))),
    row("find", "cold `find`, files/s", Times(2.0, ("btrfs", "find"))),
    row("tar", "cold `tar`, files/s", Times(3.0, ("btrfs", "tar"))),
    row("scrub", "scrub, MiB/s of each disk", Times(0.8, ONE_READ)),
    row("replace", "replace a lost drive, MiB/s onto the new one", Times(0.8, ONE_WRITE)),
    row("wide-write", "12 disks: write 768 MiB, MiB/s", Beside(ONE_WRITE)),
    row("wide-read", "12 disks: read it, MiB/s", Beside(ONE_READ)),
    row("wide-write4", "12 disks: four writers, MiB/s", Beside(ONE_WRITE)),
    row("wide-read4", "12 disks: four readers, MiB/s", Beside(ONE_READ)),
    row("wide-degraded", "12 disks: one reader, two drives gone, MiB/s", Beside(ONE_READ)),
    row("wide-read8", "12 disks: eight readers, bytes read for each one served", AtMost(1.35)),
    row("scan", "a library scan, bytes read for each one asked", AtMost(5.0)),
    row("log", "a log line every half second, MiB written in 30 s", AtMost(4.0)),
    row("memory", "the daemon's peak memory in all of these, MiB", AtMost(512.0)),
];

/// Rows that are measured one after another on the same new filesystem.
pub struct Trial {
    pub rows: &'static [&'static str],
    pub contenders: &'static [&'static str],
    pub width: usize,
    /// A trial that only counts bytes is run once.
    pub is_timed: bool,
    pub run: fn(&mut Turn, &Work),
}

impl Trial {
    const fn new(rows: &'static [&'static str], run: fn(&mut Turn, &Work)) -> Self {
        Self { rows, contenders: &[SUBJECT, "btrfs", "ext4"], width: WIDTH, is_timed: true, run }
    }

    /// Leaves the single disk out.
    const fn on_arrays_of(self, width: usize) -> Self {
        Self { contenders: &[SUBJECT, "btrfs"], width, ..self }
    }

    const fn only(self, contenders: &'static [&'static str]) -> Self {
        Self { contenders, ..self }
    }

    const fn counted(self) -> Self {
        Self { is_timed: false, ..self }
    }
}

pub const TRIALS: &[Trial] = &[
    Trial::new(&["write", "read", "random", "fsync"], |turn, work| {
        turn.time_always("write", || work.write(LARGE));
        turn.time("read", 0, || work.read(LARGE));
        turn.time("random", 0, || work.read_randomly(LARGE, 16, A_WHILE));
        turn.time("fsync", 0, || work.write_and_sync(LARGE, A_WHILE));
    }),
    Trial::new(&["write4", "read4", "degraded"], |turn, work| {
        turn.time_always("write4", || work.write(FOUR));
        turn.time("read4", 0, || work.read(FOUR));
        turn.time("degraded", 2, || work.read(FOUR.first()));
    }),
    Trial::new(&["torrent", "reread", "compacted"], torrent),
    Trial::new(&["save"], |turn, work| turn.time("save", 0, || work.save_during_copy(LARGE))),
    Trial::new(&["find", "tar"], |turn, work| {
        turn.mounted(0, |_| work.small.untar());
        turn.time("find", 0, || work.small.find());
        turn.time("tar", 0, || work.small.tar());
    })
    .on_arrays_of(WIDTH),
    Trial::new(&["scrub", "replace"], upkeep).only(&[SUBJECT]),
    Trial::new(&["wide-write", "wide-read"], |turn, work| {
        turn.time_always("wide-write", || work.write(LARGE));
        turn.time("wide-read", 0, || work.read(LARGE));
    })
    .on_arrays_of(WIDE),
    Trial::new(&["wide-write4", "wide-read4", "wide-degraded"], |turn, work| {
        turn.time_always("wide-write4", || work.write(FOUR));
        turn.time("wide-read4", 0, || work.read(FOUR));
        turn.time("wide-degraded", 2, || work.read(FOUR.first()));
    })
    .on_arrays_of(WIDE),
    Trial::new(&["wide-read8"], eight_readers).on_arrays_of(WIDE).counted(),
    Trial::new(&["scan"], scan).counted(),
    Trial { contenders: &[SUBJECT], ..Trial::new(&["log"], log).counted() },
];

fn torrent(turn: &mut Turn, work: &Work) {
    turn.time_always("torrent", || work.download(TORRENT));
    turn.time("reread", 0, || work.read(TORRENT));
    if turn.wants("compacted") && turn.mounted(0, |mounted| mounted.contender.compact()) {
        turn.time("compacted", 0, || work.read(TORRENT));
    }
}

/// btrfs is left out, because it would take minutes. Both rates count only one disk's share of the files and their parity, whatever else is moved.
fn upkeep(turn: &mut Turn, work: &Work) {
    let share = STORED.total_mib() / (WIDTH - 2);
    turn.mounted(0, |_| work.store(STORED));
    turn.measure("scrub", 0, |mounted| {
        let scrub = mounted.contender.scrub()?;
        Some(mounted.shelf.modelled(|| rate(share, scrub)))
    });
    turn.measure("replace", 1, |mounted| {
        let replace = mounted.contender.replace(mounted.spare)?;
        Some(mounted.shelf.modelled(|| rate(share, replace)))
    });
}

fn eight_readers(turn: &mut Turn, work: &Work) {
    turn.mounted(0, |_| work.store(EIGHT));
    turn.measure("wide-read8", 0, |mounted| {
        let traffic = mounted.traffic(|| work.read_through(EIGHT));
        Some(traffic.reads.bytes as f64 / (EIGHT.total_mib() * MIB) as f64)
    });
}

fn scan(turn: &mut Turn, work: &Work) {
    turn.mounted(0, |_| work.store(FILMS));
    turn.measure("scan", 0, |mounted| {
        let traffic = mounted.traffic(|| work.scan(FILMS));
        Some(traffic.reads.bytes as f64 / (FILMS.count * SCANNED_BYTES) as f64)
    });
}

fn log(turn: &mut Turn, work: &Work) {
    turn.measure("log", 0, |mounted| {
        let log = work.open_log();
        Some(mounted.traffic(log).writes.bytes as f64 / MIB as f64)
    });
}
