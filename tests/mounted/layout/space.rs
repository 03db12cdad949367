//! How much a pool holds, what happens when it is full, and how dead space comes back.

use std::fs::{self, File};
use std::os::unix::fs::{FileExt, MetadataExt};

use crate::gauges::{Bulk, MUCH_MEMORY, df, four_plus_two, mib, raw, remount, tolerates};
use crate::harness::{Files, MIB, Pool, eventually, noise, read_uncached};
use crate::posix::contents::map;

#[test]
fn a_pool_holds_the_same_each_time_it_is_filled_and_df_says_how_much() {
    let _alone = MUCH_MEMORY.lock();
    let sandbox = sandbox!(Root);
    let pool = four_plus_two(&sandbox, 512);
    let (share, path) = (mib(4 * 512), pool.mnt.join("bulk"));
    let promised = df(&pool).1;
    let capacities = [0, 1, 2].map(|round| {
        let bulk = Bulk::fill(&path);
        let (total, available) = df(&pool);
        assert!(total <= share && available < total / 100, "{available}");
        remount(&pool);
        if round == 2 {
            bulk.verify();
        }
        fs::remove_file(&path).unwrap();
        bulk.length
    });
    eprintln!("df promised {promised} of {share}; it held {capacities:?}");
    for held in capacities {
        assert!(held >= share * 85 / 100);
        assert!(held.abs_diff(capacities[0]) <= share / 200);
        assert!(held.abs_diff(promised) <= held / 20);
    }
}

#[test]
fn a_pool_full_of_small_files_keeps_them_mounts_and_deletes() {
    let sandbox = sandbox!(Root);
    let pool = four_plus_two(&sandbox, 32);
    let mut files = Files::new(&pool, "files");
    // Each size until it is refused, so that not even a little space is left.
    for length in [300_000, 5000, 100] {
        let refusal = loop {
            let number = files.expected.len();
            let (path, bytes) =
                (files.folder.join(number.to_string()), noise(number as u64, length));
            if let Err(error) = fs::write(&path, &bytes) {
                let _ = fs::remove_file(path);
                break error;
            }
            files.expected.insert(number.to_string(), bytes);
        };
        assert_eq!(refusal.raw_os_error(), Some(libc::ENOSPC));
    }
    pool.sh("peelfs sync").ok();
    pool.kill();
    pool.pull(&[0, 3]);
    pool.mount();
    files.verify();
    pool.sh("rm -r mnt/files").ok();
    pool.put_back(&[0, 3]);
    pool.sh("peelfs heal").ok();
    Files::sample(&pool, "again", 64).verify();
}

#[test]
fn a_write_waits_for_the_space_that_a_delete_or_truncation_frees() {
    let sandbox = sandbox!(Root);
    let pool = four_plus_two(&sandbox, 48);
    let path = pool.mnt.join("bulk");
    let first = Bulk::fill(&path).length;
    for round in 0..4 {
        if round % 2 == 0 {
            fs::remove_file(&path).unwrap();
        }
        let held = Bulk::fill(&path).length;
        assert!(held >= first * 97 / 100, "{held} after {first}");
    }
}

fn survives_overwrites(drive_mib: u64, lengths: &[usize]) {
    let sandbox = sandbox!(Root);
    let pool = four_plus_two(&sandbox, drive_mib);
    let (mut files, size) = (Files::new(&pool, "files"), df(&pool).0 as usize);
    files.write("image", size / 5 * 4);
    let path = files.folder.join("image");
    let file = File::options().write(true).open(path).unwrap();
    let expected = files.expected.get_mut("image").unwrap();
    let (mut rng, mut written) = (fastrand::Rng::with_seed(5), 0);
    while written < 5 * size {
        let length = lengths[rng.usize(..lengths.len())];
        let offset = rng.usize(..expected.len() - length) / 4096 * 4096;
        let bytes = &mut expected[offset..][..length];
        rng.fill(bytes);
        let result = file.write_all_at(bytes, offset as u64);
        result.unwrap_or_else(|error| panic!("after {written} of 5 × {size} bytes: {error}"));
        written += length;
    }
    drop(file);
    pool.unmount();
    pool.mounted_without(&[1, 2], || files.verify());
}

#[test]
fn a_pool_80_percent_full_takes_random_overwrites_of_five_times_its_size() {
    survives_overwrites(48, &[4096, 20_000, 65_536, 262_144]);
}

#[test]
fn a_pool_80_percent_full_takes_those_overwrites_4_kib_at_a_time() {
    survives_overwrites(48, &[4096]);
}

#[test]
fn a_file_of_1_kib_costs_at_most_2_5_kib() {
    const COUNT: u64 = 20_000;
    let sandbox = sandbox!(Root);
    let pool = four_plus_two(&sandbox, 512);
    for number in 0..COUNT {
        let folder = pool.mnt.join(format!("folder-{}", number / 1000));
        if number % 1000 == 0 {
            fs::create_dir(&folder).unwrap();
        }
        fs::write(folder.join(format!("file-{number}")), noise(number, 1024)).unwrap();
    }
    pool.unmount();
    let each = raw(&pool) / COUNT;
    eprintln!("each costs {each} bytes");
    assert!((1536..=2560).contains(&each));
}

#[test]
fn a_sparse_file_of_1_tib_costs_what_is_written_in_it() {
    let sandbox = sandbox!(Root);
    let pool = four_plus_two(&sandbox, 64);
    let (before, path) = (raw(&pool), pool.mnt.join("sparse"));
    let file = File::create(&path).unwrap();
    file.set_len(1 << 40).unwrap();
    for island in 0..16 {
        let bytes = noise(island, MIB);
        file.write_all_at(&bytes, island << 36).unwrap();
    }
    drop(file);
    remount(&pool);
    let cost = raw(&pool) - before;
    assert!((mib(24)..mib(26)).contains(&cost), "it costs {cost}");
    let file = File::open(path).unwrap();
    let stat = file.metadata().unwrap();
    assert_eq!((stat.len(), stat.blocks() * 512), (1 << 40, mib(16)));
    let mut found = vec![1; 2 * MIB];
    for island in 0..16 {
        file.read_exact_at(&mut found, island << 36).unwrap();
        assert!(found == [noise(island, MIB), vec![0; MIB]].concat());
    }
}

/// Writes 64 MiB in small files, then deletes all but `kept` of every eight.
fn thinned(pool: &Pool, kept: usize) -> Files {
    let mut files = Files::new(pool, "files");
    for number in 0..512 {
        let (name, bytes) = (number.to_string(), noise(number, MIB / 8));
        fs::write(files.folder.join(&name), &bytes).unwrap();
        files.expected.insert(name, bytes);
    }
    pool.sh("peelfs sync").ok();
    for number in (0..512).filter(|number| number % 8 >= kept) {
        files.remove(&number.to_string());
    }
    files
}

#[test]
fn sparse_and_dead_segments_are_given_back_unasked() {
    let sandbox = sandbox!(Root);
    let pool = four_plus_two(&sandbox, 64);
    let empty = raw(&pool);
    let files = thinned(&pool, 1);
    eventually("it is compacted", || raw(&pool) < empty + mib(12 + 8));
    files.verify();
    pool.sh("rm -r mnt/files").ok();
    eventually("all is given back", || raw(&pool) < empty + mib(8));
}

#[test]
fn compact_gives_back_the_rest_mounted_or_not_and_with_a_drive_away() {
    let sandbox = sandbox!(Root);
    for (is_mounted, away) in [(true, &[][..]), (false, &[]), (true, &[4])] {
        let pool = four_plus_two(&sandbox, 64);
        let (empty, files) = (raw(&pool), thinned(&pool, 6));
        pool.pull(away);
        if !is_mounted {
            pool.unmount();
        }
        pool.sh("peelfs compact").ok();
        pool.put_back(away);
        if !away.is_empty() {
            pool.sh("peelfs heal; peelfs rebalance; peelfs compact").ok();
        }
        let cost = raw(&pool) - empty;
        assert!(cost < mib(72 + 6), "48 MiB cost {cost}");
        if is_mounted {
            pool.unmount();
        }
        pool.mounted_without(&[0, 1], || files.verify());
    }
}

#[test]
fn a_crash_during_compaction_loses_nothing() {
    let sandbox = sandbox!(Root);
    let pool = four_plus_two(&sandbox, 64);
    let files = thinned(&pool, 5);
    pool.sh("peelfs sync").ok();
    for _ in 0..3 {
        let newest = || pool.drives[0].columns().pop();
        let (before, mut compact) = (newest(), pool.spawn("peelfs compact"));
        while newest() == before && compact.is_running() {
            std::thread::yield_now();
        }
        pool.kill();
        drop(compact.wait());
        pool.mount();
        files.verify();
    }
    pool.sh("peelfs compact; peelfs unmount mnt").ok();
    assert!(raw(&pool) < mib(60 + 10), "40 MiB cost {}", raw(&pool));
    tolerates(&pool, 3, 2, || files.verify());
}

#[test]
fn copy_file_range_shares_blocks_until_the_last_copy_goes() {
    let sandbox = sandbox!(Root);
    let pool = four_plus_two(&sandbox, 64);
    let mut files = Files::new(&pool, "files");
    files.write("0", 32 * MIB);
    let before = raw(&pool);
    // Together the copies are larger than the pool.
    for copy in 1..10 {
        let source = File::open(files.folder.join("0")).unwrap();
        let target = File::create(files.folder.join(copy.to_string())).unwrap();
        while rustix::fs::copy_file_range(&source, None, &target, None, 1 << 30).unwrap() > 0 {}
    }
    remount(&pool);
    assert!(raw(&pool) < before + mib(2));

    let original = files.expected["0"].clone();
    files.overwrite("0", 12_345, 3 * MIB);
    files.expected.insert("9".into(), original.clone());
    pool.sh("rm mnt/files/[1-8]; peelfs compact").ok();
    files.verify();
    files.remove("0");
    pool.sh("peelfs compact").ok();
    assert!(read_uncached(&files.folder.join("9")).unwrap() == original);
    files.remove("9");
    pool.sh("peelfs compact").ok();
    assert!(raw(&pool) < before - mib(44));
}

#[test]
fn a_store_through_a_mapping_that_cannot_fit_is_reported_by_msync() {
    let sandbox = sandbox!(Root);
    let pool = four_plus_two(&sandbox, 32);
    let file = File::create_new(pool.mnt.join("sparse")).unwrap();
    file.set_len(mib(16)).unwrap();
    let bulk = Bulk::fill(&pool.mnt.join("bulk"));
    let mut mapping = map(&file);
    mapping.fill(1);
    let refusal = mapping.flush().unwrap_err();
    assert_eq!(refusal.raw_os_error(), Some(libc::ENOSPC));
    drop((mapping, file));
    remount(&pool);
    bulk.verify();
}
