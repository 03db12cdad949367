//! Whether time per operation, upkeep per file, memory and mount time stay flat as the number of files grows.

use std::fs;
use std::path::{Path, PathBuf};

use super::crowded::Pool;
use crate::contenders::Contender;
use crate::machine::{drop_caches, median, noise, rate, wait_until};
use crate::run;
use crate::small::settle;

/// Operations in each sample.
const SAMPLE: usize = 20_000;
/// So few reads that hardly any finds its nodes cached by an earlier one.
const COLD: usize = 300;
const ROUNDS: usize = 5;
/// Which of a sample's figures is the memory.
const PEAK: usize = 5;

impl Pool {
    /// The microseconds for each file that a command takes on a new mount, with cold caches.
    fn time_job(&self, files: usize, words: &[&str]) -> f64 {
        self.stop();
        self.time_mount();
        1e6 / rate(files, || drop(self.run(words)))
    }

    /// One row of figures, with `files` in the pool.
    fn sample(&self, files: usize) -> [f64; 8] {
        let micros = |work: &dyn Fn()| 1e6 / rate(SAMPLE, work);
        let extra = files..files + SAMPLE;
        let create = micros(&|| self.create(extra.clone()));
        let remove = micros(&|| {
            extra.clone().for_each(|number| fs::remove_file(self.path(number)).unwrap());
            settle(&self.mount);
        });
        let peak = self.peelfs.peak_memory().unwrap();
        self.stop();
        let mount = self.time_mount();
        let mut numbers: Vec<_> = (0..files).collect();
        fastrand::Rng::with_seed(4).shuffle(&mut numbers);
        let paths: Vec<_> = numbers[..SAMPLE].iter().map(|&number| self.path(number)).collect();
        let read = |paths: &[PathBuf]| {
            let read = |path| assert_eq!(fs::read(path).unwrap().len(), 1024);
            1e6 / rate(paths.len(), || paths.iter().for_each(read))
        };
        let (cold, warming) = (read(&paths[..COLD]), read(&paths[COLD..]));
        drop_caches();
        let warm = read(&paths);
        let (peak, pid) = (peak.max(self.peelfs.peak_memory().unwrap()), self.peelfs.pid());
        fs::write(self.mount.join("unsynced"), noise(1, 20 << 20)).unwrap();
        run!("kill", "-KILL", pid.to_string());
        wait_until("the daemon's end", || fs::read_dir(&self.mount).is_err());
        [create, remove, cold, warming, warm, peak, mount, self.time_mount()]
    }
}

/// Pools of two sizes are sampled in turns, so that a busy machine slows both alike.
fn compare(scratch: &Path, label: &str, crowd: usize, sizes: [usize; 2]) {
    let folders = sizes.map(|files| scratch.join(files.to_string()));
    let pools = [0, 1].map(|index| Pool::with_files(&folders[index], sizes[index], crowd));
    let round = |_| [0, 1].map(|index| pools[index].0.sample(sizes[index]));
    let rounds: Vec<_> = (0..ROUNDS).map(round).collect();
    for (index, (pool, _)) in pools.iter().enumerate() {
        let figure = |field: usize| {
            let samples = rounds.iter().map(|round| round[index][field]);
            let figure =
                if field == PEAK { samples.fold(0.0, f64::max) } else { median(samples.collect()) };
            format!("{figure:.0}")
        };
        println!(
            "| {} {label} | {} |",
            sizes[index],
            Vec::from_iter((0..8).map(figure)).join(" | ")
        );
        pool.peelfs.unmount();
    }
    drop(pools);
    folders.iter().for_each(|folder| fs::remove_dir_all(folder).unwrap());
}

pub fn requests(scratch: &Path) {
    println!(
        "| files | create, µs | delete, µs | first reads, µs | next reads, µs | the same again, µs \
         | peak memory, MiB | mount, ms | after a crash, ms |"
    );
    println!("|---|{}", "--:|".repeat(8));
    compare(scratch, "in folders of 1000", 1000, [100_000, 1_000_000]);
    compare(scratch, "in one folder", usize::MAX, [100_000, 500_000]);
}

/// Upkeep is linear if it takes as long for each file in the large pool as in the small one.
pub fn upkeep(scratch: &Path) {
    const JOBS: [&[&str]; 2] = [&["scrub"], &["recode", "--tolerate", "1"]];
    println!("| files | scrub, µs a file | recode to 5+1, µs a file | peak memory, MiB |");
    println!("|--:|{}", "--:|".repeat(3));

    for files in [100_000, 1_000_000] {
        let folder = scratch.join(files.to_string());
        let (pool, devices) = Pool::with_files(&folder, files, 1000);
        let mut peak = 0f64;
        let figures = JOBS.map(|words| {
            let micros = pool.time_job(files, words);
            peak = peak.max(pool.peelfs.peak_memory().unwrap());
            format!("{micros:.2}")
        });
        println!("| {files} | {} | {peak:.0} |", figures.join(" | "));

        pool.peelfs.unmount();
        drop(devices);
        fs::remove_dir_all(folder).unwrap();
    }
}
