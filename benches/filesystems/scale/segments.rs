//! Whether mounting, committing and asking for the status stay quick as the segment table grows.

use std::fs::{self, File};
use std::io::Write;
use std::path::{Path, PathBuf};
use std::time::Duration;

use super::synthetic::add_segments;
use crate::contenders::{Contender, Peelfs, WIDTH};
use crate::disks::shelf::Shelf;
use crate::machine::{Device, drop_caches, median, millis, noise, output, wait_until};

/// A segment holds about a gigabyte.
const SIZES: [u64; 2] = [1000, 100_000];
const SAMPLES: usize = 11;
/// After this long, the daemon works out anew what it has told `df`.
const PAUSE: Duration = Duration::from_millis(300);
const ROWS: [&str; 8] = [
    "mount, ms",
    "from then until `status` says healthy, ms",
    "4 KiB write + fsync, ms",
    "4 KiB write + `peelfs sync`, ms",
    "`status` after a commit, ms",
    "`df` after a commit, ms",
    "`status` of the unmounted pool, ms",
    "the daemon's peak memory, MiB",
];

struct Pool {
    peelfs: Peelfs,
    devices: Vec<Device>,
    mount: PathBuf,
}

impl Pool {
    fn command(&self, word: &str) {
        output(&mut self.peelfs.command(&[word]));
    }

    /// Commits a small file, and stops the daemon. The drives stay mounted.
    fn write_and_stop(&self) {
        fs::write(self.mount.join("file"), noise(0, 4096)).unwrap();
        self.command("sync");
        output(self.peelfs.command(&["unmount"]).arg(&self.mount));
    }

    /// Dropping the caches alone would leave some of the drives' inodes and folders in memory.
    fn cool_drives(&self) {
        self.peelfs.unmount_drives();
        drop_caches();
        self.peelfs.mount_drives(&self.devices);
    }

    fn await_health(&self) {
        let is_healthy = || self.peelfs.command(&["status"]).output().unwrap().status.success();
        wait_until("a healthy pool", is_healthy);
    }

    /// A figure for each of the [`ROWS`].
    fn measure(&self) -> [f64; ROWS.len()] {
        self.cool_drives();
        let mount = millis(|| {
            self.peelfs.start();
            fs::read_dir(&self.mount).unwrap().next().unwrap().unwrap();
        });
        let survey = millis(|| self.await_health());

        let log = File::create(self.mount.join("log")).unwrap();
        let write = || (&log).write_all(&noise(1, 4096)).unwrap();
        let fsync = || {
            write();
            log.sync_all().unwrap();
        };
        let checkpoint = || {
            write();
            self.command("sync");
        };
        let typical = |before: &dyn Fn(), work: &dyn Fn()| {
            median((0..SAMPLES).inspect(|_| before()).map(|_| millis(work)).collect())
        };
        let (fsyncs, checkpoints) = (typical(&|| {}, &fsync), typical(&|| {}, &checkpoint));
        let change = || {
            checkpoint();
            std::thread::sleep(PAUSE);
        };
        let status = typical(&change, &|| self.command("status"));
        let df = typical(&change, &|| _ = rustix::fs::statvfs(&self.mount).unwrap());
        let memory = self.peelfs.peak_memory().unwrap();
        drop(log);

        self.write_and_stop();
        self.cool_drives();
        let unmounted = millis(|| self.command("status"));
        [mount, survey, fsyncs, checkpoints, status, df, unmounted, memory]
    }
}

pub fn run(scratch: &Path) {
    let (mut shelf, mount) = (Shelf::start(scratch), scratch.join("mount"));
    fs::create_dir_all(&mount).unwrap();

    let figures = SIZES.map(|segments| {
        let devices = shelf.blank_devices(WIDTH);
        let peelfs = Peelfs::format(scratch, &devices);
        let pool = Pool { peelfs, devices, mount: mount.clone() };
        pool.peelfs.mount(&pool.devices);
        pool.write_and_stop();
        add_segments(&Vec::from_iter((0..WIDTH).map(|n| pool.peelfs.drive(n))), segments);

        // This has peelfs store the table in its own way.
        pool.peelfs.start();
        pool.await_health();
        pool.write_and_stop();

        let figures = shelf.modelled(|| pool.measure());
        pool.peelfs.unmount_drives();
        figures
    });

    println!("On a model of hard disks, 4+2, with a synthetic segment table.\n");
    println!("| | {} segments | {} segments |\n|---|--:|--:|", SIZES[0], SIZES[1]);
    for (row, name) in ROWS.iter().enumerate() {
        println!("| {name} | {:.1} | {:.1} |", figures[0][row], figures[1][row]);
    }
}
