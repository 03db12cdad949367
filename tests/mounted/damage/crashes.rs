//! `kill -9` or a power cut in the middle of writing, with two drives lost as well.

use std::fs::{self, File};
use std::io;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::thread;
use std::time::Duration;

use crate::harness::{Directory, Ext4, Files, MIB, Pool, noise, within, write_synced};

const SLOT: usize = 4096;
const SLOTS: u64 = 8;

fn contents(step: u64) -> Vec<u8> {
    noise(step, [100, 9000, 200_000, MIB][step as usize % 4])
}

/// Publishes the file named `step` by a rename, and overwrites a slot of the ledger in place.
fn take_step(folder: &Path, step: u64) -> io::Result<()> {
    write_synced(&folder.join("draft"), &contents(step))?;
    fs::rename(folder.join("draft"), folder.join(step.to_string()))?;
    File::open(folder)?.sync_all()?;
    let ledger = File::options().write(true).open(folder.join("ledger"))?;
    ledger.write_all_at(&noise(step, SLOT), step % SLOTS * SLOT as u64)?;
    ledger.sync_data()
}

/// All steps before `done` were acknowledged. That one may have happened in part.
fn check_steps(folder: &Path, done: u64) {
    for step in 0..=done {
        match fs::read(folder.join(step.to_string())) {
            Ok(bytes) => assert!(bytes == contents(step), "file {step} is wrong"),
            Err(error) if step == done && error.kind() == io::ErrorKind::NotFound => {}
            Err(error) => panic!("file {step} of {done}: {error}"),
        }
    }
    let ledger = fs::read(folder.join("ledger")).unwrap();
    for step in done - SLOTS..done {
        let slot = &ledger[(step % SLOTS) as usize * SLOT..][..SLOT];
        let is_next = step + SLOTS == done && slot == noise(done, SLOT);
        assert!(slot == noise(step, SLOT) || is_next, "step {step} is lost");
    }
    for entry in fs::read_dir(folder).unwrap() {
        fs::read(entry.unwrap().path()).unwrap();
    }
}

/// Kills the daemon under a writer, and returns how many steps were acknowledged.
fn kill_while_writing(pool: &Pool, folder: &Path, delay: Duration) -> u64 {
    fs::create_dir(folder).unwrap();
    File::create(folder.join("ledger")).unwrap();
    let done = AtomicU64::new(0);
    thread::scope(|scope| {
        scope.spawn(|| {
            while take_step(folder, done.load(SeqCst)).is_ok() {
                done.fetch_add(1, SeqCst);
            }
        });
        let is_under_way = within(Duration::from_secs(60), || done.load(SeqCst) > SLOTS);
        thread::sleep(delay);
        pool.kill();
        assert!(is_under_way, "the writer is stuck");
    });
    done.into_inner()
}

fn keeps_what_was_synced(pool: &Pool, after_the_kill: impl Fn()) {
    let mut rng = fastrand::Rng::with_seed(1);
    pool.mount();
    let old = Files::sample(pool, "old", 4);
    for (round, lost) in [[0, 1], [2, 5], [3, 4], [0, 5], [1, 3]].iter().enumerate() {
        let folder = pool.mnt.join(format!("round-{round}"));
        let done = kill_while_writing(pool, &folder, Duration::from_millis(rng.u64(..80)));
        after_the_kill();

        pool.pull(lost);
        pool.mount();
        check_steps(&folder, done);
        old.verify();
        pool.put_back(lost);
        pool.await_state("healthy", 2);
        check_steps(&folder, done);
        pool.sh("peelfs scrub").ok();
        fs::remove_dir_all(folder).unwrap();
    }
}

#[test]
fn kill_9_loses_nothing_that_was_synced() {
    let sandbox = sandbox!();
    keeps_what_was_synced(&sandbox.pool(6, Directory, "--tolerate 2"), || {});
}

#[test]
fn a_power_cut_loses_nothing_that_was_synced() {
    let sandbox = sandbox!(Loop);
    let pool = sandbox.pool(6, Ext4(128), "--tolerate 2");
    keeps_what_was_synced(&pool, || {
        let witness = pool.drives[0].path.join("unsynced");
        let _ = fs::remove_file(&witness);
        fs::write(&witness, "lost").unwrap();
        pool.drives.iter().for_each(|drive| drive.cut_power());
        for drive in &pool.drives {
            drive.unmount();
            drive.put_back();
        }
        let survivor = fs::read(witness).unwrap_or_default();
        assert_ne!(survivor, b"lost", "the cut spared unsynced data");
    });
}
