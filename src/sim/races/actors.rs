//! What the threads of a race do.

use std::time::Duration;

use fastrand::Rng;

use super::history::Client;
use super::pool::{LARGE, Pool};
use crate::clock;
use crate::drive::Volume;
use crate::drive::sim::Fault;
use crate::fs::{Error, Fs};
use crate::sim::job::Job;
use crate::sim::model::observe_below;
use crate::sim::operation::Operation;
use crate::sim::trace::note;
use crate::store;

/// Sleeps for up to a thousand turns of the scheduler.
fn pause(rng: &mut Rng) {
    clock::sleep(Duration::from_micros(rng.u64(..20_000)));
}

fn work(pool: &Pool, client: Client, rng: &mut Rng) {
    for _ in 0..12 {
        pool.change(client, rng);
        match rng.u8(..24) {
            0..=7 => pool.commit(Fs::fsync, rng),
            8..=13 => pool.read(rng),
            // About as long as a drive takes to fall idle, so that the next job meets its closing.
            14 => clock::sleep(Duration::from_micros(rng.u64(299_000..303_000))),
            15..=18 => pause(rng),
            _ => {}
        }
    }
}

/// Changes, syncs and reads files.
pub fn first_writer(pool: &Pool, rng: &mut Rng) {
    work(pool, Client::FIRST, rng);
}

pub fn second_writer(pool: &Pool, rng: &mut Rng) {
    work(pool, Client::SECOND, rng);
}

/// Deletes or overwrites the large files, and commits, so that their segments are deleted. It begins
/// each time when a job has just got further, which is when that job is in the middle of a segment.
pub fn deleter(pool: &Pool, rng: &mut Rng) {
    let progress = || pool.upkeep.progress().map(|progress| progress.done);
    for file in pool.files_of(Client::FILLER) {
        let before = progress().unwrap_or(0);
        for _ in 0..200 {
            if progress().is_some_and(|done| done != before) {
                break;
            }
            clock::sleep(Duration::from_millis(2));
        }

        let operation = match rng.u8(..4) {
            0 => Operation::Write(file, 0, LARGE, rng.u64(..)),
            _ => Operation::Remove(file, false),
        };
        pool.apply(Client::FILLER, &operation);
        pool.commit(Fs::checkpoint, rng);
    }
}

pub fn reader(pool: &Pool, rng: &mut Rng) {
    for _ in 0..16 {
        pool.read(rng);
        if rng.bool() {
            pause(rng);
        }
    }
}

pub fn checkpointer(pool: &Pool, rng: &mut Rng) {
    for _ in 0..5 {
        pause(rng);
        pool.commit(if rng.bool() { Fs::checkpoint } else { Fs::fsync }, rng);
    }
}

/// Takes snapshots and deletes some. The others must stay as they were.
pub fn snapshotter(pool: &Pool, rng: &mut Rng) {
    let mut taken = Vec::new();
    for _ in 0..4 {
        pause(rng);
        taken.push(pool.take_snapshot());
        if rng.bool() {
            let (snapshot, _) = taken.remove(rng.usize(..taken.len()));
            pool.fs.snapshots().delete(&[snapshot]).expect("cannot delete a snapshot");
            pool.fs.snapshots().free_deleted().expect("cannot free a deleted snapshot");
        }
    }

    for (snapshot, files) in taken {
        pause(rng);
        let found = observe_below(&pool.fs, snapshot.root()).expect("cannot read a snapshot");
        assert!(found == files, "a snapshot has changed");
    }
}

/// Does what the daemon's timers do: commits, probes, background jobs and reports.
pub fn timers(pool: &Pool, rng: &mut Rng) {
    for _ in 0..12 {
        pause(rng);
        match rng.u8(..4) {
            0 => pool.fs.tick(),
            1 => pool.fs.store().check_drives(),
            _ => _ = pool.upkeep.step(),
        }

        let (health, space) = (pool.fs.store().health(), pool.fs.space());
        assert!(!health.damaged, "data is called beyond repair: {health:#?}");
        assert!(space.available <= space.total, "{space:?}");
    }
}

pub fn compactor(pool: &Pool, rng: &mut Rng) {
    for _ in 0..2 {
        pause(rng);
        pool.run_job(Job::Compact);
    }
}

/// Heals and scrubs, in either order.
pub fn repairer(pool: &Pool, rng: &mut Rng) {
    let mut jobs = [Job::Heal, Job::Scrub];
    rng.shuffle(&mut jobs);
    jobs.into_iter().for_each(|job| _ = pool.run_job(job));
}

/// Replaces a victim with the spare drive.
pub fn replacer(pool: &Pool, rng: &mut Rng) {
    pause(rng);
    let (old, new) = (pool.drives.victims[0].path(), pool.drives.spare.clone());
    note!("replacing {old:?}");
    pool.upkeep.replace_drive(old, new.expect("no spare drive")).expect("cannot replace a drive");
    pool.run_job(Job::Finish);
}

/// Removes any one drive from the pool.
pub fn remover(pool: &Pool, rng: &mut Rng) {
    pause(rng);
    let path = pool.drives.all[rng.usize(..pool.drives.all.len())].path();
    let result = pool.upkeep.remove_drive(path);
    note!("removing {path:?}: {result:?}");
    match result {
        Ok(()) => _ = pool.run_job(Job::Finish),
        // Too many drives may be away at that moment.
        Err(Error::Store(store::Error::Refused(_))) => {}
        Err(error) => panic!("cannot remove a drive: {error}"),
    }
}

/// Has the victims leave, fail or hang, and come back.
pub fn flapper(pool: &Pool, rng: &mut Rng) {
    const FAULTS: [Fault; 7] = [
        Fault::Leave { yanked: false },
        Fault::Leave { yanked: true },
        Fault::Leave { yanked: true },
        Fault::Dead,
        Fault::ReadOnly,
        Fault::Hang(Duration::from_secs(2)),
        Fault::Hang(Duration::from_secs(20)),
    ];
    let victims = &pool.drives.victims;
    for _ in 0..4 {
        let (disk, fault) =
            (&victims[rng.usize(..victims.len())], FAULTS[rng.usize(..FAULTS.len())]);
        note!("{fault:?} on {:?}", disk.path());
        disk.platter().arm(rng.u64(..6), fault);
        pause(rng);

        if rng.u8(..4) > 0 {
            note!("{:?} recovers", disk.path());
            disk.platter().recover();
            pool.fs.store().probe_all();
            pause(rng);
        }
    }
}

/// Has more drives leave than the pool tolerates, losing their caches, and come back one by one.
pub fn outages(pool: &Pool, rng: &mut Rng) {
    let mut disks = pool.drives.all.clone();
    for _ in 0..2 {
        pause(rng);
        rng.shuffle(&mut disks);
        let leaving = &disks[..rng.usize(pool.drives.victims.len() + 1..=disks.len())];
        note!("{} drives leave", leaving.len());
        for disk in leaving {
            disk.platter().arm(rng.u64(..6), Fault::Leave { yanked: true });
        }

        for disk in leaving {
            pause(rng);
            note!("{:?} recovers", disk.path());
            disk.platter().recover();
        }
        pool.fs.store().probe_all();
    }
}
