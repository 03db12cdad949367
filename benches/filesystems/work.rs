//! The work on large files. A write is timed until it is durable, and what a timed read gets is checked.

use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::thread;
use std::time::{Duration, Instant};

use crate::machine::{MIB, PAGE, hold_scraps, noise, timed};
use crate::small::{SmallFiles, settle};

/// A reader stops after this long, so that a filesystem which crawls does not hold the benchmark up.
const LONGEST_READ: Limit = Limit::Time(Duration::from_secs(4));
/// What a media server reads of each film, at its start and at its end.
const SCANNED: [usize; 2] = [MIB, 32 << 10];
pub const SCANNED_BYTES: usize = SCANNED[0] + SCANNED[1];

/// Some files of one size.
#[derive(Clone, Copy)]
pub struct Files {
    pub count: usize,
    pub mib: usize,
}

impl Files {
    pub fn total_mib(self) -> usize {
        self.count * self.mib
    }

    pub fn first(self) -> Self {
        Self { count: 1, ..self }
    }
}

/// When a run of requests ends.
#[derive(Clone, Copy)]
pub enum Limit {
    Count(usize),
    Time(Duration),
}

impl Limit {
    /// The items that fall within the limit, which begins now.
    fn cut<T>(self, items: impl Iterator<Item = T>) -> impl Iterator<Item = T> {
        let (count, time) = match self {
            Limit::Count(count) => (count, Duration::MAX),
            Limit::Time(time) => (usize::MAX, time),
        };
        let began = Instant::now();
        items.take(count).take_while(move |_| began.elapsed() < time)
    }
}

pub struct Work {
    pub small: SmallFiles,
    mount: PathBuf,
    bytes: Vec<u8>,
}

/// Runs a job on so many threads at once, and gives each its number.
fn at_once<T: Send>(threads: usize, job: impl Fn(usize) -> T + Sync) -> Vec<T> {
    thread::scope(|scope| {
        let job = &job;
        let threads = Vec::from_iter((0..threads).map(|number| scope.spawn(move || job(number))));
        threads.into_iter().map(|thread| thread.join().unwrap()).collect()
    })
}

/// The offsets of a file's pages, in a random order and each once, as fio takes them.
fn shuffled_pages(files: Files) -> Vec<usize> {
    let mut offsets: Vec<_> = (0..files.mib * MIB).step_by(PAGE).collect();
    fastrand::Rng::with_seed(3).shuffle(&mut offsets);
    offsets
}

impl Work {
    /// No file may be larger than `largest_mib`.
    pub fn new(scratch: &Path, largest_mib: usize) -> Self {
        Self::with_bytes(scratch, noise(1, largest_mib * MIB))
    }

    /// The large files are cut from `bytes`.
    pub fn with_bytes(scratch: &Path, bytes: Vec<u8>) -> Self {
        Self { small: SmallFiles::new(scratch), mount: scratch.join("mount"), bytes }
    }

    fn path(&self, files: Files, number: usize) -> PathBuf {
        self.mount.join(format!("{}-mib-{number}", files.mib))
    }

    /// What a file holds. The files of a set differ, as far as there are bytes for that.
    fn contents(&self, files: Files, number: usize) -> &[u8] {
        self.bytes.chunks_exact(files.mib * MIB).cycle().nth(number).unwrap()
    }

    /// Returns the file, which has not been synced yet.
    fn write_one(&self, files: Files, number: usize) -> File {
        let mut file = File::create(self.path(files, number)).unwrap();
        self.contents(files, number).chunks(MIB).for_each(|chunk| file.write_all(chunk).unwrap());
        file
    }

    /// Writes the files one after another.
    pub fn store(&self, files: Files) {
        (0..files.count).for_each(|number| self.write_one(files, number).sync_all().unwrap());
    }

    /// Writes the files at once, and then syncs them. Returns MiB/s.
    ///
    /// They are synced in turns, as `sync` would do it. Syncing them at once makes btrfs interleave its
    /// writes, and costs it most of its speed on modelled disks.
    pub fn write(&self, files: Files) -> f64 {
        let _scraps = hold_scraps();
        let ((), seconds) = timed(files.total_mib(), || {
            let written = at_once(files.count, |number| self.write_one(files, number));
            written.iter().for_each(|file| file.sync_all().unwrap());
        });
        files.total_mib() as f64 / seconds
    }

    /// Reads a file from its start, shows each MiB to `see`, and returns how many it read.
    fn read_one(&self, files: Files, number: usize, limit: Limit, see: fn(&[u8], &[u8])) -> usize {
        let (file, mut chunk) = (File::open(self.path(files, number)).unwrap(), vec![1; MIB]);
        let mut mib = 0;
        for expected in limit.cut(self.contents(files, number).chunks(MIB)) {
            file.read_exact_at(&mut chunk, (mib * MIB) as u64).unwrap();
            see(&chunk, expected);
            mib += 1;
        }
        mib
    }

    fn check(&self, files: Files, number: usize, mib: usize) {
        let same =
            |got: &[u8], expected: &[u8]| assert!(got == expected, "the bytes read are wrong");
        self.read_one(files, number, Limit::Count(mib), same);
    }

    /// Reads the files at once. Returns MiB/s.
    pub fn read(&self, files: Files) -> f64 {
        let read = |number| self.read_one(files, number, LONGEST_READ, |_, _| ());
        let (mibs, seconds) = timed(files.total_mib(), || at_once(files.count, read));
        mibs.iter().enumerate().for_each(|(number, &mib)| self.check(files, number, mib));
        mibs.iter().sum::<usize>() as f64 / seconds
    }

    /// Reads the files at once and to their ends, however long that takes.
    pub fn read_through(&self, files: Files) {
        at_once(files.count, |number| self.check(files, number, files.mib));
    }

    /// Reads pages of the first file on several threads, each up to the limit. Returns reads a second.
    pub fn read_randomly(&self, files: Files, threads: usize, limit: Limit) -> f64 {
        let (file, offsets) = (File::open(self.path(files, 0)).unwrap(), shuffled_pages(files));
        let read = |&at: &usize| {
            let mut page = [0; PAGE];
            file.read_exact_at(&mut page, at as u64).unwrap();
            assert!(page == self.bytes[at..][..PAGE], "the bytes read are wrong");
        };
        let reader =
            |number| limit.cut(offsets[number..].iter().step_by(threads)).map(read).count();
        let (counts, seconds) = timed(0, || at_once(threads, reader));
        counts.iter().sum::<usize>() as f64 / seconds
    }

    /// Overwrites pages of the first file with the bytes that they hold. Returns writes a second.
    fn overwrite(&self, files: Files, limit: Limit, after_each: fn(&File)) -> f64 {
        let file = File::options().write(true).open(self.path(files, 0)).unwrap();
        let offsets = shuffled_pages(files);
        let (count, seconds) = timed(0, || {
            let mut count = 0;
            for &at in limit.cut(offsets.iter()) {
                file.write_all_at(&self.bytes[at..][..PAGE], at as u64).unwrap();
                after_each(&file);
                count += 1;
            }
            file.sync_all().unwrap();
            count
        });
        count as f64 / seconds
    }

    /// Overwrites so many MiB, a page at a time, and syncs at the end. Returns writes a second.
    pub fn write_randomly(&self, files: Files, mib: usize) -> f64 {
        self.overwrite(files, Limit::Count(mib * MIB / PAGE), |_| ())
    }

    /// Syncs after each page. Returns writes a second.
    pub fn write_and_sync(&self, files: Files, limit: Limit) -> f64 {
        self.overwrite(files, limit, |file| file.sync_all().unwrap())
    }

    /// Writes the first file as a torrent client does: its pieces in a random order, and the blocks of
    /// several pieces in turns. Returns MiB/s.
    pub fn download(&self, files: Files) -> f64 {
        const PIECE: usize = 256 << 10;
        const BLOCK: usize = 16 << 10;
        const PIECES_AT_ONCE: usize = 8;

        let bytes = self.contents(files, 0);
        let mut pieces: Vec<_> = (0..bytes.len()).step_by(PIECE).collect();
        fastrand::Rng::with_seed(5).shuffle(&mut pieces);

        let _scraps = hold_scraps();
        let ((), seconds) = timed(files.mib, || {
            let file = File::create(self.path(files, 0)).unwrap();
            file.set_len(bytes.len() as u64).unwrap();
            for under_way in pieces.chunks(PIECES_AT_ONCE) {
                for block in (0..PIECE).step_by(BLOCK) {
                    for at in under_way.iter().map(|piece| piece + block) {
                        file.write_all_at(&bytes[at..][..BLOCK], at as u64).unwrap();
                    }
                }
            }
            file.sync_all().unwrap();
        });
        files.mib as f64 / seconds
    }

    /// Saves small files, without syncing them, for as long as it takes to write the large ones.
    /// Returns the 99th percentile of a save's time, in milliseconds.
    pub fn save_during_copy(&self, files: Files) -> f64 {
        const PAUSE: Duration = Duration::from_millis(5);

        let folder = self.mount.join("documents");
        fs::create_dir(&folder).unwrap();
        let save = |number: usize| {
            thread::sleep(PAUSE);
            let began = Instant::now();
            fs::write(folder.join(number.to_string()), &self.bytes[..PAGE]).unwrap();
            began.elapsed()
        };
        let (mut times, _) = timed(files.total_mib(), || {
            thread::scope(|scope| {
                let copy = scope.spawn(|| self.store(files));
                Vec::from_iter((0..).take_while(|_| !copy.is_finished()).map(save))
            })
        });

        times.sort();
        times[(times.len() * 99).div_ceil(100) - 1].as_secs_f64() * 1e3
    }

    /// Reads the start and the end of each file, as a media server does to fill its library.
    pub fn scan(&self, files: Files) {
        const REQUEST: usize = 32 << 10;

        let (len, mut chunk) = (files.mib * MIB, vec![0; REQUEST]);
        for number in 0..files.count {
            let file = File::open(self.path(files, number)).unwrap();
            for at in (0..SCANNED[0]).chain(len - SCANNED[1]..len).step_by(REQUEST) {
                file.read_exact_at(&mut chunk, at as u64).unwrap();
                assert!(chunk == self.contents(files, number)[at..][..REQUEST]);
            }
        }
    }

    /// Makes a log, and returns the work of adding a line to it every half second for 30 s. That ends
    /// with the only sync, so that no filesystem can put its writes off until after the count.
    pub fn open_log(&self) -> impl FnOnce() {
        let mut log =
            File::options().create(true).append(true).open(self.mount.join("log")).unwrap();
        settle(&self.mount);
        move || {
            for number in 0..60 {
                log.write_all(format!("line {number:74}\n").as_bytes()).unwrap();
                thread::sleep(Duration::from_millis(500));
            }
            log.sync_all().unwrap();
        }
    }
}
