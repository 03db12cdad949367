//! Putting all files back as a snapshot has them.

use std::fs;
use std::time::SystemTime;

use rustix::process::Signal;

use super::views::{Tree, names, snapshot};
use crate::gauges::small_pool;
use crate::harness::{Files, Pool};

#[test]
fn a_rollback_needs_the_pool_unmounted_and_can_be_undone() {
    let sandbox = sandbox!();
    let pool = small_pool(&sandbox);
    let mut files = Files::sample(&pool, "files", 2);
    pool.sh("ln mnt/files/large mnt/link; peelfs snapshot create one").ok();
    let old = Tree::of(&pool.mnt);
    files.overwrite("large", 5000, 70_000);
    pool.sh("rm mnt/files/small-1*; peelfs snapshot create two; mv mnt/files mnt/moved").ok();
    let new = Tree::of(&pool.mnt);

    let refusal = pool.sh("peelfs snapshot rollback one").exits(1);
    refusal.says(&["needs the pool unmounted", "peelfs unmount"]);
    new.is_at(&pool.mnt);
    pool.unmount();
    pool.sh("peelfs snapshot rollback nope").exits(1).says(&["no snapshot named nope"]);
    assert_eq!(names(&pool), ["one", "two"]);

    let said = pool.sh("peelfs snapshot rollback one").exits(0);
    let [_, _, replaced] = &names(&pool)[..] else { panic!("{:?}", names(&pool)) };
    let undo = format!("peelfs snapshot rollback {replaced}");
    said.says(&[&undo]);
    pool.mounted_without(&[], || {
        old.is_at(&pool.mnt);
        new.is_at(&snapshot(&pool, replaced));
        pool.sh("echo more >>mnt/link; touch mnt/files/new").ok();
        old.is_at(&snapshot(&pool, "one"));
    });

    pool.sh(&format!("{undo}; peelfs snapshot delete --all; peelfs scrub")).ok();
    pool.mounted_without(&[1], || new.is_at(&pool.mnt));
}

/// When a column, or a file beside their folders, was last written on the first drive.
fn last_write(pool: &Pool) -> Option<SystemTime> {
    let drive = &pool.drives[0];
    let beside = fs::read_dir(drive.path.join("peelfs")).unwrap().flatten().map(|it| it.path());
    let files = beside.chain(drive.columns());
    files.filter_map(|file| file.metadata().ok()?.modified().ok()).max()
}

/// Kills a rollback once it has been seen writing so many times. Returns whether it still ran.
fn kill_rollback(pool: &Pool, name: &str, mut writes: usize) -> bool {
    let mut seen = last_write(pool);
    let mut rollback = pool.spawn(&format!("exec peelfs snapshot rollback {name}"));
    while rollback.is_running() {
        let now = last_write(pool);
        writes -= usize::from(std::mem::replace(&mut seen, now) != now);
        if writes == 0 {
            rollback.signal(Signal::KILL);
            break;
        }
    }

    let outcome = rollback.wait();
    assert!(matches!(outcome.code, None | Some(0)), "{outcome}");
    outcome.code.is_none()
}

#[test]
fn a_rollback_that_is_killed_leaves_the_old_files_or_the_new() {
    let sandbox = sandbox!();
    let pool = small_pool(&sandbox);
    let states = [("a", 0..300), ("b", 100..400)].map(|(name, numbers)| {
        numbers.for_each(|number| fs::write(pool.mnt.join(number.to_string()), name).unwrap());
        pool.sh(&format!("peelfs snapshot create {name}")).ok();
        (name, Tree::of(&pool.mnt))
    });
    pool.unmount();

    let (mut current, mut kills) = (1, 0);
    for writes in [1, 2, 3, 4, 6, 1] {
        let target = 1 - current;
        let was_killed = kill_rollback(&pool, states[target].0, writes);
        kills += usize::from(was_killed);

        pool.mounted_without(&[], || {
            let found = Tree::of(&pool.mnt);
            current =
                states.iter().position(|state| state.1 == found).expect("the files are a mix");
        });
        eprintln!("after {writes} writes: killed {was_killed}, done {}", current == target);
        assert!(was_killed || current == target);
    }

    assert!(kills > 0, "every rollback ended before it could be killed");
    pool.sh("peelfs scrub; peelfs mount mnt; touch mnt/writable").ok();
    states.iter().for_each(|(name, tree)| tree.is_at(&snapshot(&pool, name)));
}
