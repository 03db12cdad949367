//! A library of films in a pool with the layout `whole`, on six modelled disks that spin down.

use std::collections::{BTreeMap, BTreeSet};
use std::fs::{self, File};
use std::io::Read;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use crate::contenders::{Contender, Peelfs, WIDTH};
use crate::disks::shelf::Shelf;
use crate::machine::{Device, MIB, drop_caches, noise, output, wait_until};
use crate::run;

/// The size of each filesystem. It is small, so that the pool can be filled.
const DRIVE_SIZE: &str = "1400M";
/// The library is this share of what a striped pool holds.
const FILL: f64 = 0.9;

struct Library {
    pool: Peelfs,
    devices: Vec<Device>,
    mount: PathBuf,
    rng: fastrand::Rng,
    /// The length of each film, by its number. It is named so, and holds the noise of that.
    films: BTreeMap<u64, usize>,
    next: u64,
}

pub fn run(scratch: &Path, seed: u64) {
    let mut shelf = Shelf::start(scratch);
    let show = |what: &str, figure: String| println!("| {what} | {figure} |");
    println!(
        "Six modelled disks (4+2), and films of 20 to 200 MiB from the seed {seed}.\n\n| | |\n|---|--:|"
    );

    let mut striped = Library::new(scratch, &mut shelf, "striped", seed);
    let capacity = striped.available();
    striped.add_up_to((capacity as f64 * FILL) as usize);
    let striped_overhead = striped.overhead();
    show("a striped pool holds, MiB", (capacity / MIB).to_string());
    drop(striped);

    let mut library = Library::new(scratch, &mut shelf, "whole", seed);
    let cache = scratch.join("cache");
    fs::create_dir(&cache).unwrap();
    output(library.pool.command(&["drive", "add", "--cache"]).arg(&cache));

    for stage in ["filled", "half replaced"] {
        let written = library.written();
        let doomed = Vec::from_iter(library.films.keys().copied());
        library
            .rng
            .clone()
            .choose_multiple(&doomed, doomed.len() / 2)
            .into_iter()
            .for_each(|&it| library.delete(it));
        let added = library.add_up_to((capacity as f64 * FILL) as usize);

        let began = Instant::now();
        shelf.modelled(|| output(&mut library.pool.command(&["rebalance"])));
        let (seconds, stored) = (began.elapsed().as_secs_f64(), library.bytes() as f64);
        let moved = (library.written() - written) as f64 / striped_overhead - added as f64;

        let whole = library.films.keys().filter(|&&film| library.drives_of(film) == 1).count();
        show(
            &format!("{stage}: films that are whole"),
            format!("{whole} of {}", library.films.len()),
        );
        show(
            &format!("{stage}: films, of what a striped pool holds"),
            percent(stored / capacity as f64),
        );
        show(
            &format!("{stage}: bytes of films per byte of disk, of striped"),
            percent(striped_overhead / library.overhead()),
        );
        show(
            &format!("{stage}: bytes moved for each byte stored"),
            format!("{:.2}", moved / stored),
        );
        show(&format!("{stage}: `rebalance`, seconds"), format!("{seconds:.0}"));
    }

    library.remount();
    let browse = format!("find {0}; ls -lR {0}; du -s {0}", library.mount.display());
    let (_, woken) = library.woken(&mut shelf, || run!("sh", "-c", &browse));
    show("disks that `find`, `ls -lR` and `du` wake", woken.to_string());

    let (&film, _) = library.films.iter().max_by_key(|(_, len)| **len).unwrap();
    let ((waited, rate), woken) = library.woken(&mut shelf, || library.play(film));
    show("disks that playing a film wakes", woken.to_string());
    show("seconds to its first byte", format!("{:.1}", waited.as_secs_f64()));
    show("MiB/s from then on", format!("{rate:.0}"));

    let triples = (0u32..1 << WIDTH).filter(|bits| bits.count_ones() == 3);
    let triples =
        triples.map(|bits| Vec::from_iter((0..WIDTH).filter(|drive| bits >> drive & 1 == 1)));
    let (worst, named) = triples
        .map(|gone| (gone.clone(), library.forecast(&gone)))
        .max_by_key(|it| it.1.len())
        .unwrap();
    let saved = library.destroy_and_extract(&worst, &scratch.join("saved"));
    let lost: BTreeSet<_> =
        library.films.keys().copied().filter(|film| !saved.contains(film)).collect();
    show(
        "films saved without the worst three drives",
        percent(saved.len() as f64 / library.films.len() as f64),
    );
    show("`what-if` had named just the others", (lost == named).to_string());
}

fn percent(share: f64) -> String {
    format!("{:.1} %", share * 100.0)
}

impl Library {
    fn new(scratch: &Path, shelf: &mut Shelf, layout: &str, seed: u64) -> Self {
        let (devices, mount) = (shelf.blank_devices(WIDTH), scratch.join("mount"));
        for device in &devices {
            run!(
                "mkfs.ext4",
                "-q",
                "-F",
                "-m0",
                "-E",
                "nodiscard,lazy_itable_init=1",
                &device.path,
                DRIVE_SIZE
            );
        }
        fs::create_dir_all(&mount).unwrap();
        let pool = Peelfs::on_filesystems(scratch, &devices, &["--layout", layout]);
        pool.mount(&devices);
        Self {
            pool,
            devices,
            mount,
            rng: fastrand::Rng::with_seed(seed),
            films: BTreeMap::new(),
            next: 0,
        }
    }

    fn path(&self, film: u64) -> PathBuf {
        self.mount.join(film.to_string())
    }

    fn bytes(&self) -> usize {
        self.films.values().sum()
    }

    /// Adds films until the library has so many bytes, and returns how many it added.
    fn add_up_to(&mut self, bytes: usize) -> usize {
        let before = self.bytes();
        while self.bytes() < bytes {
            let len = self.rng.usize(20 * MIB..=200 * MIB).min(bytes - self.bytes()).max(20 * MIB);
            fs::write(self.path(self.next), noise(self.next, len)).unwrap();
            self.films.insert(self.next, len);
            self.next += 1;
        }
        output(&mut self.pool.command(&["sync"]));
        self.bytes() - before
    }

    fn delete(&mut self, film: u64) {
        fs::remove_file(self.path(film)).unwrap();
        self.films.remove(&film);
    }

    fn available(&self) -> usize {
        self.pool.status()["space"]["available"].as_u64().unwrap() as usize
    }

    /// The sum of a figure that `status` has for each drive.
    fn total(&self, figure: &str) -> u64 {
        self.pool.status()["drives"]
            .as_array()
            .unwrap()
            .iter()
            .map(|it| it[figure].as_u64().unwrap())
            .sum()
    }

    fn written(&self) -> u64 {
        self.total("bytes_written")
    }

    /// The bytes on the drives for each byte of a film.
    fn overhead(&self) -> f64 {
        self.total("used") as f64 / self.bytes() as f64
    }

    fn drives_of(&self, film: u64) -> usize {
        let report = output(self.pool.command(&["where", "--json"]).arg(self.path(film)));
        serde_json::from_str::<serde_json::Value>(&report).unwrap()["drives"]
            .as_array()
            .unwrap()
            .len()
    }

    /// Leaves nothing in memory, and the drives with nothing to write back.
    fn remount(&self) {
        self.pool.unmount();
        self.pool.mount(&self.devices);
        wait_until("the cache drive", || {
            self.pool.status()["cache_drives"][0]["state"] == "online"
        });
        std::thread::sleep(Duration::from_secs(1));
        (0..2).for_each(|_| drop_caches());
    }

    /// What some work returns, and how many of the sleeping disks it wakes.
    fn woken<T>(&self, shelf: &mut Shelf, work: impl FnOnce() -> T) -> (T, usize) {
        let requests = || Vec::from_iter(self.devices.iter().map(Device::requests));
        let (before, result, after) = (requests(), shelf.asleep(work), requests());
        (result, before.iter().zip(after).filter(|(before, after)| **before != *after).count())
    }

    /// How long a film's first byte takes, and the MiB a second of the rest.
    fn play(&self, film: u64) -> (Duration, f64) {
        let (began, mut file) = (Instant::now(), File::open(self.path(film)).unwrap());
        let mut bytes = vec![0; self.films[&film]];
        file.read_exact(&mut bytes[..1]).unwrap();
        let waited = began.elapsed();

        file.read_exact(&mut bytes[1..]).unwrap();
        let rate = (bytes.len() / MIB) as f64 / (began.elapsed() - waited).as_secs_f64();
        assert!(bytes == noise(film, bytes.len()), "the film came back different");
        (waited, rate)
    }

    /// The films that `what-if` names.
    fn forecast(&self, gone: &[usize]) -> BTreeSet<u64> {
        let mut command = self.pool.command(&["what-if"]);
        let listed =
            command.args(gone.iter().map(|&drive| self.pool.drive(drive))).output().unwrap().stdout;
        String::from_utf8(listed).unwrap().lines().map(|path| path[1..].parse().unwrap()).collect()
    }

    /// Returns the films that come back identical.
    fn destroy_and_extract(&self, gone: &[usize], dest: &Path) -> BTreeSet<u64> {
        output(self.pool.command(&["unmount"]).arg(&self.mount));
        for &drive in gone {
            fs::remove_dir_all(self.pool.drive(drive).join("peelfs")).unwrap();
            fs::remove_file(self.pool.drive(drive).join("peelfs.label")).unwrap();
        }
        assert_eq!(
            self.pool.command(&["extract"]).arg(dest).output().unwrap().status.code(),
            Some(4)
        );

        let is_identical = |(&film, &len): (&u64, &usize)| {
            fs::read(dest.join(film.to_string()))
                .is_ok_and(|it| it == noise(film, len))
                .then_some(film)
        };
        self.films.iter().filter_map(is_identical).collect()
    }
}

impl Drop for Library {
    fn drop(&mut self) {
        // It may be unmounted already.
        drop(self.pool.command(&["unmount"]).arg(&self.mount).output());
        self.pool.unmount_drives();
    }
}
