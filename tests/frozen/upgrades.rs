//! `peelfs upgrade` on the pools under `v1/`, and what release 0.1.0 makes of them before and after.

use std::path::PathBuf;

use crate::harness::{Need, are_met};
use crate::listing::assert_same;
use crate::reader::{ALL_FEATURES, Record};
use crate::streams::receive;
use crate::thawed::Thawed;

/// Release 0.1.0, which `scripts/build-released` makes.
pub const RELEASED: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/target/released/peelfs");

/// Changes to files that release 0.1.0 made, and so have no hint of their parent. `many/1` has the
/// second name `linked`.
const CHANGES: &str = "mv many/4 deep/moved; rm many/7; echo more >>linked; echo new >new
                       echo more >>deep/er/and/deeper/file";
const DIFFERENCES: [&str; 6] = [
    "changed: /deep/er/and/deeper/file",
    "renamed: /many/4 -> /deep/moved",
    "changed: /linked",
    "changed: /many/1",
    "removed: /many/7",
    "added: /new",
];

#[derive(Clone, Copy, PartialEq)]
enum State {
    Mounted,
    Unmounted,
}

/// A copy of a frozen pool with its config, unless this machine cannot run the test.
fn thaw(name: &str) -> Option<Thawed> {
    let can_run = are_met(&[Need::Fuse, Need::Root, Need::Tool(RELEASED)]);
    can_run.then(|| Thawed::pool("v1", name)).inspect(Thawed::import)
}

fn assert_snapshots_need_an_upgrade(pool: &Thawed, commands: &[&str]) {
    for command in commands {
        pool.sh(&format!("peelfs {command}")).exits(1).says(&["`peelfs upgrade`"]);
    }
    assert_eq!(pool.snapshot_names(), [""; 0]);
}

fn stays_with_the_release(name: &str) {
    let Some(pool) = thaw(name) else { return };
    let anytime = ["snapshot create", "snapshot delete a", "snapshot diff a", "send a"];

    pool.sh("peelfs mount mnt").ok();
    assert_snapshots_need_an_upgrade(&pool, &anytime);
    pool.change("files", CHANGES);
    pool.sh("peelfs unmount mnt; peelfs compact").ok();

    assert_snapshots_need_an_upgrade(&pool, &anytime);
    assert_snapshots_need_an_upgrade(&pool, &["snapshot rollback a"]);
    receive(&pool, "full").exits(1).says(&["`peelfs upgrade`"]);
    assert_eq!(Record::newest(&pool.drives()).features, 0);

    pool.sh(&format!("{RELEASED:?} mount mnt")).ok();
    assert_same(pool.listing("mnt"), &pool.listing("files"));
    pool.change("files", "mv new deep/newer; seq 9999 >>large");
    pool.sh(&format!("{RELEASED:?} unmount mnt")).ok();
    pool.assert_holds(None, "files");
}

/// Changes if anything on a drive is created, removed or written. The ballast is too large to read.
fn fingerprint(pool: &Thawed) -> String {
    let each = "-printf '%p %s %T@ %C@\\n' -type f ! -name 'ballast-?' -exec cksum {} +";
    pool.sh(&format!("find drives {each} | sort")).ok()
}

fn assert_the_release_leaves_it_alone(pool: &Thawed) {
    let before = fingerprint(pool);
    for command in ["mount mnt", "mount --force mnt", "heal", "scrub", "compact", "extract old"] {
        pool.sh(&format!("{RELEASED:?} {command}")).exits(2).says(&["install a newer one"]);
    }
    assert_eq!(fingerprint(pool), before);
}

/// Runs `upgrade`, whose first line has to be the warning. Returns its other lines, and its stderr.
fn upgrade(pool: &Thawed) -> (String, String) {
    let outcome = pool.sh("peelfs upgrade").exits(0);
    let (first, rest) = outcome.stdout.split_once('\n').unwrap();
    assert!(first.contains("Older releases") && first.contains("refuse"), "{outcome}");
    (rest.to_owned(), outcome.stderr)
}

/// Upgrades the pool without the drives `away`, and leaves it unmounted with the snapshot `old`.
fn upgrade_without(pool: &Thawed, away: &[PathBuf], tolerance: usize, state: State) {
    // So few drives can prove that their record is the newest only if the others left a mount.
    let are_too_few = pool.drives().len() - away.len() <= tolerance;
    if state == State::Mounted || are_too_few {
        pool.sh("peelfs mount mnt").ok();
        pool.pull(away);
        pool.change("files", "seq 9999 >missed");
        pool.sh(if state == State::Mounted { "peelfs sync" } else { "peelfs unmount mnt" }).ok();
    } else {
        pool.pull(away);
    }

    let (result, warnings) = upgrade(pool);
    assert!(result.contains("Upgraded") && result.contains("snapshots"), "{result}");
    assert_eq!(warnings.matches("learns of the upgrade").count(), tolerance, "{warnings}");
    let record = Record::newest(&pool.drives());
    assert_eq!((record.features, record.level), (ALL_FEATURES, 0));
    if state == State::Unmounted {
        assert_the_release_leaves_it_alone(pool);
    }

    let again = pool.sh("peelfs upgrade").exits(0);
    assert_eq!((&*again.stdout, &*again.stderr), ("The pool has every feature already.\n", ""));
    pool.sh("peelfs snapshot create old; cp -a files old-files").ok();
    if state == State::Mounted {
        pool.sh("peelfs unmount mnt").ok();
    }
}

fn upgrades(name: &str, tolerance: usize, state: State) {
    let Some(pool) = thaw(name) else { return };
    let drives = pool.drives();
    let lost = Record::newest(&drives).members.len() - drives.len();
    let (stayed, away) = drives.split_at(drives.len() - (tolerance - lost));
    upgrade_without(&pool, away, tolerance, state);

    pool.put_back();
    assert_eq!(Record::newest(away).features, 0);
    assert_the_release_leaves_it_alone(&pool);

    pool.sh("peelfs mount mnt; peelfs heal").ok();
    pool.change("files", CHANGES);
    let diff = pool.sh("peelfs snapshot diff old").ok();
    // Directories whose entries have changed are listed too.
    let is_of_file =
        |line: &&str| !["/", "/deep", "/many"].contains(&line.rsplit(' ').next().unwrap());
    assert_eq!(diff.lines().filter(is_of_file).collect::<Vec<_>>(), DIFFERENCES);
    pool.sh("peelfs unmount mnt").ok();

    // The drives that were away have rejoined, so as many others can go.
    for drive in away.chunks(1) {
        assert_eq!(Record::newest(drive).features, ALL_FEATURES, "{drive:?}");
    }
    pool.pull(&stayed[..away.len().min(stayed.len())]);
    pool.assert_holds(Some("old"), "old-files");
    pool.assert_holds(None, "files");
}

/// The tests of one pool, given its archive and how many drives it may lose.
macro_rules! tests_of {
    ($module:ident, $name:literal, $tolerance:literal) => {
        mod $module {
            use super::*;

            #[test]
            fn stays_readable_by_the_last_release_until_it_is_upgraded() {
                stays_with_the_release($name);
            }

            #[test]
            fn is_upgraded_while_mounted_with_drives_away() {
                upgrades($name, $tolerance, State::Mounted);
            }

            #[test]
            fn is_upgraded_while_unmounted_with_drives_away() {
                upgrades($name, $tolerance, State::Unmounted);
            }
        }
    };
}

tests_of!(the_4_plus_2_pool, "4+2", 2);
tests_of!(the_any2_pool, "any2", 3);
tests_of!(the_degraded_pool, "degraded", 2);
tests_of!(the_reshaped_pool, "reshaped", 3);
