//! Loop devices, caches, clocks and other programs.

use std::fs::{self, File};
use std::io::Write;
use std::os::fd::AsRawFd;
use std::path::PathBuf;
use std::process::Command;
use std::time::{Duration, Instant};

use memmap2::{Advice, MmapMut};
use rustix::fs::{MemfdFlags, memfd_create};

pub const MIB: usize = 1 << 20;
pub const PAGE: usize = 4096;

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

/// Takes the small scraps of free memory, which the kernel hands out first, so that the page cache gets
/// long runs of pages. Requests are cut short where their pages are scattered. btrfs then writes partial
/// stripes out of order, and its speed on modelled disks would depend on what the machine did before.
pub fn hold_scraps() -> MmapMut {
    /// Free blocks of fewer than 2 to this power of pages are scraps.
    const ORDERS: usize = 6;
    const MOST: usize = 3072 * MIB;

    let zones = fs::read_to_string("/proc/buddyinfo").unwrap();
    let blocks = zones.lines().flat_map(|zone| zone.split_whitespace().skip(4).zip(0..ORDERS));
    let pages: usize = blocks.map(|(count, order)| count.parse::<usize>().unwrap() << order).sum();
    touched((pages * PAGE).clamp(PAGE, MOST), Advice::NoHugePage)
}

fn touched(len: usize, pages: Advice) -> MmapMut {
    let mut memory = MmapMut::map_anon(len).unwrap();
    // This fails on a kernel without huge pages, where there is no choice to make.
    drop(memory.advise(pages));
    memory.chunks_mut(PAGE).for_each(|page| page[0] = std::hint::black_box(0));
    memory
}

/// Zeroed memory that the kernel has already found pages for.
pub fn touched_memory(len: usize) -> MmapMut {
    touched(len, Advice::HugePage)
}

/// What the work returns, and how many seconds it takes. It may fill `cached_mib` of the page cache.
pub fn timed<T>(cached_mib: usize, work: impl FnOnce() -> T) -> (T, f64) {
    // A virtual machine pays for its first touch of free memory, so that is done beforehand.
    drop(touched_memory((cached_mib + 256) * MIB));
    let began = Instant::now();
    (work(), began.elapsed().as_secs_f64())
}

pub fn millis(work: impl FnOnce()) -> f64 {
    let began = Instant::now();
    work();
    began.elapsed().as_secs_f64() * 1e3
}

/// How many of `units` the work does each second. This is for work that caches little.
pub fn rate(units: usize, work: impl FnOnce()) -> f64 {
    units as f64 / timed(0, work).1
}

pub fn wait_until(what: &str, mut done: impl FnMut() -> bool) {
    let began = Instant::now();
    while !done() {
        assert!(began.elapsed() < Duration::from_secs(120), "gave up waiting for {what}");
        std::thread::sleep(Duration::from_millis(20));
    }
}

/// A file of zeros in memory, every page of it touched.
///
/// It is on no mounted filesystem. A loop device would keep that one alive, and with it whatever is
/// mounted below, even the filesystem on the device itself. A benchmark that is killed would then leave
/// all of those behind for good.
fn image(mib: usize) -> File {
    let mut image = File::from(memfd_create("image", MemfdFlags::CLOEXEC).unwrap());
    let zeros = vec![0; MIB];
    (0..mib).for_each(|_| image.write_all(&zeros).unwrap());
    image
}

/// A loop device. The kernel detaches it when its last user has gone, however the benchmark ends.
pub struct Device {
    image: PathBuf,
    /// Keeps an image that is only in memory.
    _memory: Option<File>,
    /// Empty while the device is detached.
    pub path: String,
    held: Option<File>,
}

impl Device {
    pub fn attach(image: PathBuf) -> Self {
        let mut device = Self { image, _memory: None, path: String::new(), held: None };
        device.attach_again();
        device
    }

    pub fn in_memory(count: usize, mib: usize) -> Vec<Self> {
        let attach = |memory: File| {
            let path = format!("/proc/{}/fd/{}", std::process::id(), memory.as_raw_fd());
            Self { _memory: Some(memory), ..Self::attach(path.into()) }
        };
        (0..count).map(|_| attach(image(mib))).collect()
    }

    pub fn is_attached(&self) -> bool {
        self.held.is_some()
    }

    pub fn detach(&mut self) {
        (self.path, self.held) = (String::new(), None);
    }

    pub fn attach_again(&mut self) {
        self.path = run!("losetup", "--find", "--show", &self.image);
        self.held = Some(File::open(&self.path).unwrap());
        // A device that is open is only marked, to be detached when it is closed.
        run!("losetup", "--detach", &self.path);
    }

    /// How many reads, writes and flushes it has done.
    pub fn requests(&self) -> u64 {
        let statistics = self.statistics();
        statistics[0] + statistics[4] + statistics[15]
    }

    /// The kernel's counts of what the device has done.
    fn statistics(&self) -> Vec<u64> {
        let stat = fs::read_to_string(self.path.replace("/dev", "/sys/block") + "/stat").unwrap();
        stat.split_whitespace().map(|field| field.parse().unwrap()).collect()
    }
}

/// What some devices did in one direction.
#[derive(Clone, Copy)]
pub struct Flow {
    requests: u64,
    pub bytes: u64,
}

impl Flow {
    pub fn mean_kib(self) -> f64 {
        self.bytes as f64 / self.requests as f64 / 1024.0
    }
}

#[derive(Clone, Copy)]
pub struct Traffic {
    pub reads: Flow,
    /// Flushes count as requests here, which only lowers the mean size.
    pub writes: Flow,
}

impl Traffic {
    /// What the work returns, and what the devices do meanwhile.
    pub fn during<T>(devices: &[Device], work: impl FnOnce() -> T) -> (T, Self) {
        let attached = || devices.iter().filter(|device| device.is_attached());
        let sample = || Vec::from_iter(attached().map(Device::statistics));
        let (before, result, after) = (sample(), work(), sample());

        let total =
            |sample: &[Vec<u64>], field: usize| sample.iter().map(|it| it[field]).sum::<u64>();
        let rise = |field| total(&after, field) - total(&before, field);
        let flow =
            |requests, sectors| Flow { requests: rise(requests), bytes: rise(sectors) * 512 };
        (result, Self { reads: flow(0, 2), writes: flow(4, 6) })
    }
}
