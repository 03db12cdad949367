//! Whether time per operation, memory and mount time stay flat as the number of files grows.

use std::fs;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::time::Instant;

use crate::contenders::{Contender, Peelfs, WIDTH};
use crate::machine::{Device, drop_caches, median, noise, rate, wait_until};
use crate::run;
use crate::work::settle;

/// Operations in each sample.
const SAMPLE: usize = 20_000;
/// So few reads that hardly any finds its nodes cached by an earlier one.
const COLD: usize = 300;

struct Pool<'a> {
    peelfs: Peelfs,
    devices: &'a [Device],
    mount: PathBuf,
    /// Files in each directory.
    crowd: usize,
}

impl Pool<'_> {
    /// Names in no order, so that new ones land all over a directory's index.
    fn path(&self, number: usize) -> PathBuf {
        let scattered = (number as u32).wrapping_mul(0x9e37_79b1);
        self.mount.join(format!("folder{}/file-{scattered:08x}", number / self.crowd))
    }

    fn create(&self, numbers: Range<usize>) {
        let bytes = noise(0, 1024);
        for number in numbers {
            let path = self.path(number);
            if number.is_multiple_of(self.crowd) {
                fs::create_dir_all(path.parent().unwrap()).unwrap();
            }
            fs::write(path, &bytes).unwrap();
        }
        settle(&self.mount);
    }

    /// The daemon's most resident memory so far, in MiB.
    fn peak(&self) -> f64 {
        let status = fs::read_to_string(format!("/proc/{}/status", self.peelfs.pid())).unwrap();
        let peak = status.lines().find_map(|line| line.strip_prefix("VmHWM:")).unwrap();
        peak.trim().trim_end_matches(" kB").parse::<f64>().unwrap() / 1024.0
    }

    /// Milliseconds to mount and list a directory, with cold caches.
    fn time_mount(&self) -> f64 {
        drop_caches();
        let began = Instant::now();
        self.peelfs.start();
        fs::read_dir(&self.mount).unwrap().next().unwrap().unwrap();
        began.elapsed().as_secs_f64() * 1e3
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
        let peak = self.peak();
        run!(env!("CARGO_BIN_EXE_peelfs"), "unmount", &self.mount);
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
        let (peak, pid) = (peak.max(self.peak()), self.peelfs.pid());
        fs::write(self.mount.join("unsynced"), noise(1, 20 << 20)).unwrap();
        run!("kill", "-KILL", pid.to_string());
        wait_until("the daemon's end", || fs::read_dir(&self.mount).is_err());
        [create, remove, cold, warming, warm, peak, mount, self.time_mount()]
    }

    fn grow(&self, label: &str, sizes: [usize; 2]) {
        self.peelfs.mount(self.devices);
        let mut made = 0;
        for files in sizes {
            self.create(std::mem::replace(&mut made, files)..files);
            let samples: Vec<_> = (0..3).map(|_| self.sample(files)).collect();
            let column =
                |index: usize| samples.iter().map(|sample| sample[index]).collect::<Vec<_>>();
            let figure = |index| match index {
                5 => column(index).into_iter().fold(0.0, f64::max),
                _ => median(column(index)),
            };
            let cells: Vec<_> = (0..8).map(|index| format!("{:.0}", figure(index))).collect();
            println!("| {files} {label} | {} |", cells.join(" | "));
        }
        self.peelfs.unmount();
    }
}

pub fn run(scratch: &Path) {
    let (devices, mount) = (Device::several(scratch, WIDTH, 1024), scratch.join("mount"));
    fs::create_dir_all(&mount).unwrap();
    println!(
        "| files | create, µs | delete, µs | first reads, µs | next reads, µs | the same again, µs | peak memory, MiB | mount, ms | after a crash, ms |"
    );
    println!("|---|{}", "--:|".repeat(8));
    let shapes = [("in folders of 1000", 1000, 1_000_000), ("in one folder", usize::MAX, 500_000)];
    for (label, crowd, most) in shapes {
        let pool = Pool {
            peelfs: Peelfs::format(scratch, &devices),
            devices: &devices,
            mount: mount.clone(),
            crowd,
        };
        pool.grow(label, [100_000, most]);
    }
}
