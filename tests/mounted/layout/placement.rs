//! Where new data goes: on drives of mixed sizes, on more drives than columns, and while degraded.

use crate::gauges::{
    Bulk, MUCH_MEMORY, df, four_plus_two, mib, raw, segments, tolerates, without_each,
};
use crate::harness::{Files, MIB, Tmpfs, eventually};

#[test]
fn mixed_sizes_hold_85_percent_of_the_ideal_as_df_predicts() {
    let _alone = MUCH_MEMORY.lock();
    let sandbox = sandbox!(Root);
    let pool = sandbox.blank_drives(&[512, 512, 1024, 1024, 2048].map(Tmpfs));
    pool.init("--tolerate 1");
    pool.mount();
    let (ideal, promised) = (mib(3072), df(&pool).1);
    let bulk = Bulk::fill(&pool.mnt.join("bulk"));
    eprintln!("df promised {promised} of {ideal}; it held {}", bulk.length);
    assert!(bulk.length >= ideal * 85 / 100);
    assert!(bulk.length.abs_diff(promised) <= bulk.length / 20);
    assert_eq!(pool.status()["margin"], 1);
    pool.unmount();
    segments(&pool);
    without_each(&pool, &[vec![4]], || bulk.verify());
}

#[test]
fn a_narrow_code_spreads_over_all_drives_by_their_free_space() {
    let sandbox = sandbox!(Root);
    let sizes = [48, 48, 48, 96, 96];
    let pool = sandbox.blank_drives(&sizes.map(Tmpfs));
    pool.init("--code parity:n=3");
    pool.mount();
    let bulk = Bulk::fill(&pool.mnt.join("bulk"));
    pool.unmount();
    for (drive, size) in pool.drives.iter().zip(sizes) {
        let used = drive.used();
        assert!(used > mib(size as usize) * 3 / 4, "{used} of {size} MiB");
    }
    assert!(bulk.length < raw(&pool) * 2 / 3, "the code was widened");
    tolerates(&pool, 5, 1, || bulk.verify());
}

#[test]
fn a_narrow_code_writes_complete_stripes_while_a_drive_is_away() {
    let sandbox = sandbox!(Root);
    let pool = sandbox.pool(5, Tmpfs(64), "--code parity:n=4");
    pool.mount();
    pool.pull(&[4]);
    pool.await_drive(4, "missing");
    let files = Files::sample(&pool, "files", 24);
    pool.unmount();
    // It has had no chance to heal.
    pool.put_back(&[4]);
    tolerates(&pool, 5, 1, || files.verify());
}

#[test]
fn what_is_written_with_two_drives_away_survives_the_loss_of_two_others_at_once() {
    let sandbox = sandbox!(Root);
    let pool = four_plus_two(&sandbox, 128);
    let old = Files::sample(&pool, "old", 16);
    pool.drives[..2].iter().for_each(|drive| drive.unmount());
    let new = Files::sample(&pool, "new", 32);
    pool.put_back(&[0, 1]);
    pool.pull(&[2, 3]);
    // The kernel may be told of the four changes in any order.
    pool.await_drive(3, "missing");
    old.verify();
    new.verify();
    pool.unmount();
    pool.mount();
    old.verify();
    new.verify();
}

#[test]
fn what_is_written_with_two_drives_away_is_2_plus_2_and_is_widened_later() {
    let sandbox = sandbox!(Root);
    let pool = four_plus_two(&sandbox, 128);
    let empty = raw(&pool);
    pool.pull(&[0, 1]);
    pool.await_state("degraded", 0);
    let files = Files::sample(&pool, "files", 48);
    pool.unmount();
    pool.put_back(&[0, 1]);
    let cost = raw(&pool) - empty;
    assert!((mib(96)..mib(104)).contains(&cost), "48 MiB cost {cost}");
    tolerates(&pool, 6, 2, || files.verify());

    pool.mount();
    eventually("it is 4+2", || raw(&pool) < empty + mib(80));
    assert!(pool.drives[0].used() > 12 * MIB as u64);
    pool.await_state("healthy", 2);
    pool.unmount();
    without_each(&pool, &[vec![2, 3], vec![4, 5]], || files.verify());
}
