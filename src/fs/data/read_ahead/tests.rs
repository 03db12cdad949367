//! What reading costs the drives, in bytes and in seeks, with stripes of the real size.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use libc::S_IFREG;

use crate::clock;
use crate::drive::sim::{BadSector, Fault};
use crate::fs::{Fs, Ino, NewFile, ROOT, Writer};
use crate::sim::Rig;
use crate::store::{Access, Address, Policy, Stream, Tuning};

const KIB: usize = 1 << 10;
const MIB: usize = 1 << 20;

/// A pool that tolerates two lost drives, with files of the same length and different noise.
struct Library {
    rig: Rig,
    fs: Arc<Fs>,
    files: Vec<(Ino, Vec<u8>)>,
}

impl Library {
    fn new(drives: usize, files: usize, len: usize, read_cache: usize) -> Self {
        let mut rig = Rig::new(1, &vec![8 << 30; drives], Policy::Auto { tolerate: 2 });
        rig.tuning = Tuning { read_cache, ..Tuning::default() };
        let fs = rig.open(Access::ReadWrite).unwrap();

        let file = |number: usize| {
            let new = NewFile::new(S_IFREG | 0o644, (0, 0));
            let ino = fs.create(ROOT, Some(number.to_string().as_bytes()), &new).unwrap().ino;
            let mut bytes = vec![0; len];
            fastrand::Rng::with_seed(number as u64).fill(&mut bytes);
            (ino, bytes)
        };
        let files = (0..files).map(file).collect();
        Self { rig, fs, files }
    }

    /// Writes pieces of files in this order. Each group of them is committed before the next.
    fn write(&self, pieces: &[(usize, Range<usize>)], group: usize) {
        for pieces in pieces.chunks(group) {
            for (file, range) in pieces {
                let ((ino, bytes), at) = (&self.files[*file], range.start as u64);
                self.fs.write(*ino, at, &bytes[range.clone()], Writer::Ordinary).unwrap();
            }
            self.fs.checkpoint().unwrap();
        }
    }

    /// Writes the files one after another.
    fn filled(self) -> Self {
        let len = self.files[0].1.len();
        let whole = |file| steps(0..len, MIB).map(move |range| (file, range));
        self.write(&Vec::from_iter((0..self.files.len()).flat_map(whole)), usize::MAX);
        self
    }

    /// Reads a range in requests of one size, and checks the bytes.
    fn read(&self, file: usize, range: Range<usize>, request: usize) {
        let (ino, bytes) = &self.files[file];
        for range in steps(range, request) {
            assert!(self.fs.read(*ino, range.start as u64, range.len()).unwrap() == bytes[range]);
        }
    }

    /// The bytes that the drives have read and the seeks that they have made, since the last call.
    fn cost(&self) -> (usize, usize) {
        let arms = self.rig.disks.iter().map(|disk| std::mem::take(&mut disk.platter().arm));
        arms.fold((0, 0), |(bytes, seeks), arm| (bytes + arm.bytes_read, seeks + arm.seeks))
    }

    /// Checks that the drives have read at most `ratio` times `served` bytes. Returns their seeks.
    #[track_caller]
    fn expect_cost(&self, served: usize, ratio: f64) -> usize {
        let (bytes, seeks) = self.cost();
        let found = bytes as f64 / served as f64;
        assert!(found <= ratio, "the drives read {found:.2} bytes for each one served");
        seeks
    }

    fn unplug(&self, drives: Range<usize>) {
        for disk in &self.rig.disks[drives] {
            disk.platter().arm(0, Fault::Leave { yanked: false });
        }
        self.fs.store().probe_for_drives();
    }

    fn held(&self) -> usize {
        self.fs.store().prefetch_capacity() - self.fs.store().prefetch_room()
    }
}

fn steps(range: Range<usize>, step: usize) -> impl Iterator<Item = Range<usize>> {
    range.clone().step_by(step).map(move |at| at..range.end.min(at + step))
}

#[test]
fn eight_readers_share_a_small_cache_and_read_nothing_twice() {
    let library = Library::new(12, 8, 8 * MIB, 16 * MIB).filled();
    library.cost();

    for range in steps(0..8 * MIB, 2 * MIB) {
        for file in 0..8 {
            // The second request overtakes the first.
            library.read(file, range.start + MIB..range.end, MIB);
            library.read(file, range.start..range.start + MIB, MIB);
        }
    }
    library.expect_cost(64 * MIB, 1.05);
    assert_eq!(library.held(), 0);
}

#[test]
fn two_readers_take_long_turns() {
    let library = Library::new(6, 2, 32 * MIB, Tuning::default().read_cache).filled();
    library.cost();

    for range in steps(0..32 * MIB, MIB) {
        (0..2).for_each(|file| library.read(file, range.clone(), MIB));
    }
    // A seek for each stripe would make 22 on each drive.
    assert!(library.expect_cost(64 * MIB, 1.01) <= 6 * 10);
}

#[test]
fn a_scan_of_heads_and_tails_reads_little_else() {
    let library = Library::new(12, 4, 10 * MIB, Tuning::default().read_cache).filled();
    library.cost();

    for file in 0..4 {
        // The kernel asks for this when a program reads the first MiB in small pieces.
        let edges = [0, 256, 768, 1792, 2816, 3840].map(|kib| kib * KIB);
        edges.windows(2).for_each(|pair| library.read(file, pair[0]..pair[1], MIB));
        library.read(file, 10 * MIB - 32 * KIB..10 * MIB, MIB);
    }
    library.expect_cost(4 * (MIB + 32 * KIB), 4.1);
}

#[test]
fn a_scattered_file_costs_only_its_own_bytes_and_few_seeks() {
    let library = Library::new(6, 2, 16 * MIB, Tuning::default().read_cache);
    let pieces = |file| steps(0..16 * MIB, 256 * KIB).map(move |range| (file, range));
    let mut pieces: Vec<_> = (0..2).flat_map(pieces).collect();
    fastrand::Rng::with_seed(2).shuffle(&mut pieces);
    library.write(&pieces, 11);
    library.cost();

    library.read(0, 0..16 * MIB, MIB);
    // Its 64 pieces lie in about 96 places.
    assert!(library.expect_cost(16 * MIB, 1.05) <= 60);
}

#[test]
fn peeling_finds_what_was_read_ahead_for_it() {
    let library = Library::new(6, 1, 24 * MIB, Tuning::default().read_cache).filled();
    for (gone, request) in [(1, MIB), (2, MIB), (2, 128 * KIB)] {
        library.unplug(0..gone);
        clock::sleep(Duration::from_secs(10));
        library.cost();

        library.read(0, 0..24 * MIB, request);
        library.expect_cost(24 * MIB, 1.1);
    }
}

#[test]
fn a_reader_does_not_wait_for_a_slow_sector_that_is_read_ahead() {
    let library = Library::new(6, 1, 12 * MIB, Tuning::default().read_cache).filled();
    let sector = BadSector { delay: Duration::from_secs(10), is_lasting: true, failures: None };
    let bytes = &library.files[0].1[8 * MIB..][..16];
    assert!(library.rig.disks.iter().any(|disk| disk.platter().wear_out(bytes, sector)));

    let began = clock::now();
    library.read(0, 0..12 * MIB, MIB);
    assert!((1.0..2.0).contains(&clock::since(began).as_secs_f64()));
}

#[test]
fn a_reader_that_has_stopped_gives_its_memory_up() {
    let library = Library::new(6, 3, 12 * MIB, 12 * MIB).filled();
    (0..2).for_each(|file| library.read(file, 0..5 * MIB, MIB));
    assert!(library.fs.store().prefetch_room() < 2 * MIB);

    clock::sleep(Duration::from_secs(10));
    library.read(2, 0..12 * MIB, MIB);
    assert_eq!(library.held(), 0);
}

#[test]
fn batches_that_have_all_counted_on_the_same_memory_do_not_all_get_it() {
    let library = Library::new(6, 6, 6 * MIB, MIB).filled();
    let prefetch = |(ino, _): &(Ino, _)| {
        library.fs.store().prefetch(&library.fs.addresses(*ino).unwrap(), 8 * MIB)
    };
    library.cost();

    let _kept: Vec<_> = library.files.iter().map(prefetch).collect();
    assert!((16 * MIB..21 * MIB).contains(&library.cost().0));
}

#[test]
fn rot_that_is_only_read_ahead_is_counted_once_and_is_due_for_repair() {
    let library = Library::new(6, 1, 12 * MIB, Tuning::default().read_cache).filled();
    let bytes = &library.files[0].1[9 * MIB..][..16];
    assert_eq!(library.rig.disks.iter().map(|disk| disk.platter().spoil(bytes)).sum::<usize>(), 1);
    let errors = || crate::sim::scenarios::support::errors(&library.fs).iter().sum::<u64>();

    library.read(0, 0..6 * MIB, MIB);
    assert_eq!(errors(), 1);
    library.read(0, 6 * MIB..12 * MIB, MIB);
    assert_eq!(errors(), 1);
    assert!(!library.fs.store().repairer().due(|due| due.to_repair()).is_empty());
}

#[test]
fn small_files_in_order_are_read_a_stripe_at_a_time_and_random_pages_alone() {
    let library = Library::new(6, 500, 10 * KIB, Tuning::default().read_cache).filled();
    library.cost();

    (0..500).step_by(50).for_each(|file| library.read(file, 0..4 * KIB, MIB));
    library.expect_cost(10 * 4 * KIB, 2.1);

    (0..4).for_each(|file| library.read(file, 0..10 * KIB, MIB));
    assert!(library.cost().0 > 2 * MIB);
    (4..250).for_each(|file| library.read(file, 0..10 * KIB, MIB));
    assert_eq!(library.cost(), (0, 0));

    // The next stripe is read whole at once, with one request to each drive.
    (250..500).for_each(|file| library.read(file, 0..10 * KIB, MIB));
    assert_eq!(library.expect_cost(250 * 10 * KIB, 1.0), 6);
}

#[test]
fn a_list_of_blocks_in_any_order_is_read_in_one_sweep() {
    let library = Library::new(6, 4, 2 * MIB, Tuning::default().read_cache);
    let (store, mut parts) = (library.fs.store(), Vec::new());
    for (_, bytes) in &library.files {
        let fill = |block: Address| {
            let part =
                |at: Range<usize>| (block.part(at.start as u64, at.len() as u64), &bytes[at]);
            parts.extend(steps(0..bytes.len(), 50_000).map(part));
            vec![bytes.clone().into()]
        };
        store.append(Stream::Fresh, (bytes.len(), bytes.len()), fill).unwrap();
    }
    library.fs.checkpoint().unwrap();
    fastrand::Rng::with_seed(3).shuffle(&mut parts);
    library.cost();

    let read = store.read_all(parts.iter().map(|&(address, _)| address));
    assert!(read.map(Result::unwrap).eq(parts.iter().map(|&(_, bytes)| bytes)));
    assert_eq!(library.expect_cost(8 * MIB, 1.02), 6);
}
