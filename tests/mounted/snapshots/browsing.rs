//! What a snapshot holds, and the ways to get at it.

use std::collections::BTreeSet;
use std::fs::{self, File};
use std::io::Write;

use super::views::{SNAPSHOTS, Tree, held, names, snapshot};
use crate::gauges::{mib, raw, remount, small_pool};
use crate::harness::{Files, MIB, noise, read_uncached};
use crate::posix::mappings::{map, open};

#[test]
fn a_snapshot_has_every_write_that_had_returned_and_no_later_one() {
    let sandbox = sandbox!();
    let pool = small_pool(&sandbox);
    let bytes = noise(1, MIB + 5);
    fs::write(pool.mnt.join("closed"), &bytes).unwrap();
    let mut still_open = File::create(pool.mnt.join("open")).unwrap();
    still_open.write_all(&bytes).unwrap();
    let mapped = open(&pool.mnt.join("mapped"));
    mapped.set_len(bytes.len() as u64).unwrap();
    let mut mapping = map(&mapped);
    // A child process writes back the pages of each file that it inherits and closes.
    drop(mapped);
    mapping.copy_from_slice(&bytes);

    pool.sh("peelfs snapshot create now").ok();
    still_open.write_all(b"later").unwrap();
    mapping.fill(7);
    mapping.flush().unwrap();
    pool.sh("truncate -s 9 mnt/closed").ok();
    drop((still_open, mapping));

    let check = || {
        for name in ["closed", "open", "mapped"] {
            assert!(read_uncached(&snapshot(&pool, "now").join(name)).unwrap() == bytes, "{name}");
        }
    };
    check();
    pool.kill();
    pool.mount();
    check();
}

#[test]
fn inode_numbers_are_unlike_any_other_and_outlast_remounts_and_other_snapshots() {
    let sandbox = sandbox!();
    let pool = small_pool(&sandbox);
    pool.sh("mkdir mnt/dir; touch mnt/dir/file; ln -s x mnt/link
         for name in gone a b; do peelfs snapshot create $name; done")
        .ok();
    let numbers = || {
        let roots = format!("mnt {SNAPSHOTS}/{{a,b}}");
        pool.sh(&format!("stat -c %i mnt/.peelfs {SNAPSHOTS} $(find {roots} | sort)")).ok()
    };

    let before = numbers();
    assert_eq!(before.lines().collect::<BTreeSet<_>>().len(), 2 + 3 * 4, "{before}");
    pool.sh("peelfs snapshot delete gone; peelfs snapshot create c").ok();
    remount(&pool);
    assert_eq!(numbers(), before);
}

#[test]
fn find_du_and_rsync_of_the_pool_stay_out_of_the_snapshots() {
    let sandbox = sandbox!(Tool("rsync"));
    let pool = small_pool(&sandbox);
    pool.sh("touch mnt/old; peelfs snapshot create one; mv mnt/old mnt/new").ok();

    // The kernel knows the hidden names after this.
    assert_eq!(pool.sh("cd mnt/.peelfs; find snapshots -type f").ok(), "snapshots/one/old\n");
    assert_eq!(pool.sh("find mnt").ok(), "mnt\nmnt/new\n");
    assert_eq!(pool.sh("du -a mnt | cut -f2").ok(), "mnt/new\nmnt\n");
    assert_eq!(pool.sh("rsync -a mnt/ copy; find copy").ok(), "copy\ncopy/new\n");
}

#[test]
fn cp_out_of_a_snapshot_shares_its_blocks() {
    let sandbox = sandbox!();
    let pool = small_pool(&sandbox);
    let mut files = Files::new(&pool, "files");
    files.write("large", 16 * MIB);
    pool.sh("peelfs snapshot create one; rm mnt/files/large").ok();
    remount(&pool);
    assert_eq!(held(&pool), mib(16));
    let before = raw(&pool);

    pool.sh(&format!("cp {SNAPSHOTS}/one/files/large mnt/files; peelfs sync")).ok();
    assert!(raw(&pool) < before + mib(2), "{} after {before}", raw(&pool));
    assert_eq!(held(&pool), 0);

    pool.sh("peelfs snapshot delete one; peelfs compact").ok();
    remount(&pool);
    files.verify();
}

#[test]
fn extract_copies_a_snapshot_or_a_part_of_it_without_a_mount() {
    let sandbox = sandbox!();
    let pool = small_pool(&sandbox);
    let files = Files::sample(&pool, "files", 2);
    pool.sh("ln mnt/files/large mnt/files/link; peelfs snapshot create one").ok();
    let before = Tree::of(&files.folder);
    pool.sh("rm -r mnt/files; touch mnt/new; peelfs unmount mnt").ok();

    pool.sh("peelfs extract --snapshot one all").ok();
    assert_eq!(pool.sh("ls -A all").ok(), "files\n");
    before.is_at(&pool.folder.join("all/files"));
    pool.sh("peelfs extract --snapshot one --path files part; diff -r part all/files").ok();
    pool.sh("peelfs extract --snapshot one --path /files/large file; cmp {file,part}/large").ok();

    let missing = pool.sh("peelfs extract --snapshot one --path new none").exits(2);
    missing.says(&["the snapshot one has no", "new"]);
    pool.sh("peelfs extract --snapshot two none").exits(1).says(&["no snapshot named two"]);
    assert!(!pool.folder.join("none").exists());
}

#[test]
fn the_hidden_folder_appears_with_the_first_snapshot_and_then_stays() {
    let sandbox = sandbox!();
    let pool = small_pool(&sandbox);
    pool.sh("ls mnt/.peelfs").exits(2).says(&["No such file"]);
    pool.sh("peelfs snapshot create one").ok();
    assert_eq!(pool.sh(&format!("ls -A {SNAPSHOTS}")).ok(), "one\n");
    pool.sh("peelfs snapshot delete one").ok();
    assert_eq!(pool.sh(&format!("ls -A {SNAPSHOTS}")).ok(), "");
}

#[test]
fn a_users_own_folder_of_that_name_wins_until_it_is_moved() {
    let sandbox = sandbox!();
    let pool = small_pool(&sandbox);
    pool.sh("mkdir mnt/.peelfs; echo mine >mnt/.peelfs/note; peelfs snapshot create one").ok();
    remount(&pool);
    let found = pool.sh("touch mnt/.peelfs/more; find mnt -type f | sort").ok();
    assert_eq!(found, "mnt/.peelfs/more\nmnt/.peelfs/note\n");
    assert!(!snapshot(&pool, "one").exists());

    let script = format!("mv mnt/.peelfs mnt/mine; cat {SNAPSHOTS}/one/.peelfs/note");
    assert_eq!(pool.sh(&script).ok(), "mine\n");
}

#[test]
fn the_config_can_turn_browsing_off() {
    let sandbox = sandbox!();
    let pool = small_pool(&sandbox);
    pool.sh("peelfs snapshot create one; printf '[snapshots]\nbrowse = false\n' >>peelfs.toml")
        .ok();
    remount(&pool);
    pool.sh("peelfs snapshot create two; ls mnt/.peelfs").exits(2).says(&["No such file"]);
    assert_eq!(names(&pool), ["one", "two"]);
}

#[test]
fn a_name_that_is_used_again_shows_the_new_snapshot_at_once() {
    let sandbox = sandbox!();
    let pool = small_pool(&sandbox);
    let root = snapshot(&pool, "latest");
    for round in 0..3 {
        pool.sh(&format!("echo {round} >mnt/file; touch mnt/{round}")).ok();
        pool.sh("peelfs snapshot create latest").ok();
        assert_eq!(fs::read_to_string(root.join("file")).unwrap(), format!("{round}\n"));
        assert!(root.join(round.to_string()).exists());
        assert!(!root.join((round + 1).to_string()).exists());

        pool.sh("peelfs snapshot delete latest").ok();
        // In one round, nobody looks while the name is gone.
        assert!(round == 0 || !root.exists());
    }
}
