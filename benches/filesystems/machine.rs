//! Loop devices, caches, clocks and other programs.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::{Duration, Instant};

pub const MIB: usize = 1 << 20;

/// Runs a program, given as words, and returns its output. Panics if it fails.
#[macro_export]
macro_rules! run {
    ($program:expr $(, $word:expr)*) => {
        $crate::machine::output(std::process::Command::new($program)$(.arg($word))*)
    };
}

pub fn output(command: &mut Command) -> String {
    let output = command.output().unwrap_or_else(|error| panic!("{command:?}: {error}"));
    let complaint = String::from_utf8_lossy(&output.stderr);
    assert!(output.status.success(), "{command:?} failed: {complaint}");
    String::from_utf8_lossy(&output.stdout).trim().to_owned()
}

pub fn noise(seed: u64, len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    fastrand::Rng::with_seed(seed).fill(&mut bytes);
    bytes
}

pub fn median(mut values: Vec<f64>) -> f64 {
    values.sort_by(f64::total_cmp);
    values[values.len() / 2]
}

pub fn drop_caches() {
    rustix::fs::sync();
    fs::write("/proc/sys/vm/drop_caches", "3").unwrap();
}

/// How many of `units` the work does each second.
pub fn rate(units: usize, work: impl FnOnce()) -> f64 {
    // A virtual machine pays for its first touch of free memory, so that is done beforehand.
    drop(std::hint::black_box(vec![1u8; 2048 * MIB]));
    let began = Instant::now();
    work();
    units as f64 / began.elapsed().as_secs_f64()
}

pub fn wait_until(what: &str, mut done: impl FnMut() -> bool) {
    let began = Instant::now();
    while !done() {
        assert!(began.elapsed() < Duration::from_secs(120), "gave up waiting for {what}");
        std::thread::sleep(Duration::from_millis(20));
    }
}

/// A file of zeros, every page of it touched.
pub fn image(path: &Path, mib: usize) {
    run!("dd", "if=/dev/zero", format!("of={}", path.display()), "bs=1M", format!("count={mib}"));
}

pub struct Device {
    pub image: PathBuf,
    pub path: String,
}

/// Requests and bytes.
#[derive(Clone, Copy, Default)]
pub struct Traffic {
    pub reads: (u64, u64),
    pub writes: (u64, u64),
}

impl Device {
    pub fn attach(image: PathBuf) -> Self {
        Self { path: run!("losetup", "--find", "--show", &image), image }
    }

    pub fn several(folder: &Path, count: usize, mib: usize) -> Vec<Self> {
        let images = (0..count).map(|number| folder.join(format!("image{number}")));
        images.inspect(|path| image(path, mib)).map(Self::attach).collect()
    }

    pub fn detach(&mut self) {
        if !self.path.is_empty() {
            // Fails only if it is detached already. One in use goes when its last user does.
            drop(
                Command::new("losetup")
                    .args(["--detach", &std::mem::take(&mut self.path)])
                    .status(),
            );
        }
    }

    pub fn attach_again(&mut self) {
        self.path = run!("losetup", "--find", "--show", &self.image);
    }

    pub fn traffic(devices: &[Self]) -> Traffic {
        devices.iter().filter(|device| !device.path.is_empty()).fold(
            Traffic::default(),
            |sum, device| {
                let stat = fs::read_to_string(device.path.replace("/dev", "/sys/block") + "/stat")
                    .unwrap();
                let fields: Vec<u64> =
                    stat.split_whitespace().map(|n| n.parse().unwrap()).collect();
                // Flushes count as writes too, which only lowers the mean size.
                Traffic {
                    reads: (sum.reads.0 + fields[0], sum.reads.1 + fields[2] * 512),
                    writes: (sum.writes.0 + fields[4], sum.writes.1 + fields[6] * 512),
                }
            },
        )
    }
}

impl Drop for Device {
    fn drop(&mut self) {
        self.detach();
    }
}
