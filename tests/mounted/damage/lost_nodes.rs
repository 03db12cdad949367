//! A node of the tree is lost.

use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::FileExt;

use crate::harness::{Directory, Pool, Sandbox, eventually, noise, read_uncached, write_synced};

const FILES: usize = 1500;
const FILE_BYTES: usize = 100;
/// The number of `dir`, after the root, `early` and its files. Those of its own files follow.
const DIR_INO: u16 = 603;

fn name(number: usize) -> String {
    format!("file-number-{number:04}")
}

/// An unmounted mirror with two full directories: `early`, and then `dir`.
fn stocked(sandbox: &Sandbox) -> Pool<'_> {
    let pool = sandbox.pool(2, Directory, "--tolerate 1");
    pool.mount();
    pool.sh("mkdir mnt/early; touch mnt/early/{1..600}; mkdir mnt/dir").ok();
    for number in 0..FILES {
        fs::write(pool.mnt.join("dir").join(name(number)), noise(number as u64, FILE_BYTES))
            .unwrap();
    }
    pool.unmount();

    // This moves the top of the tree away from the leaves.
    pool.mounted_without(&[], || drop(pool.sh("touch mnt").ok()));
    pool
}

/// Ruins each page of these drives' columns in which the bytes begin.
fn spoil(pool: &Pool, drives: &[usize], bytes: &[u8]) {
    const PAGE: usize = 4096;
    const PAYLOAD: usize = 4080;
    for &drive in drives {
        let mut spoilt = 0;
        for column in pool.drives[drive].columns() {
            let pages = fs::read(&column).unwrap();
            let payload: Vec<_> =
                pages.chunks(PAGE).flat_map(|page| &page[..PAYLOAD]).copied().collect();
            let file = File::options().write(true).open(column).unwrap();
            for (at, _) in payload.windows(bytes.len()).enumerate().filter(|(_, w)| *w == bytes) {
                file.write_all_at(&[0; PAGE], (at / PAYLOAD * PAGE) as u64).unwrap();
                spoilt += 1;
            }
        }
        assert!(spoilt > 0);
    }
}

/// The key of the block table's last entry, after its length.
fn last_block() -> Vec<u8> {
    [&[5, 2, 3], &((FILES * FILE_BYTES) as u32).to_be_bytes()[1..]].concat()
}

/// The key of an inode, after its length.
fn inode(ino: u16) -> Vec<u8> {
    [&[5, 1, 2][..], &ino.to_be_bytes(), &[0]].concat()
}

fn is_sound_after_a_scrub(pool: &Pool) {
    pool.sh("peelfs scrub").ok();
    pool.await_state("healthy", 1);
    write_synced(&pool.mnt.join("after"), b"written").unwrap();
    pool.unmount();
    pool.mount();
    assert_eq!(pool.sh("cat mnt/after; ls mnt/early | wc -l").ok(), "written600\n");
}

#[test]
fn a_write_that_could_not_be_read_back_is_refused_until_the_drive_returns() {
    let sandbox = sandbox!();
    let pool = stocked(&sandbox);
    // A drive can go on alone only if it saw the other leave.
    pool.mount();
    pool.pull(&[1]);
    pool.await_drive(1, "missing");
    pool.sh("touch mnt").ok();
    pool.unmount();
    spoil(&pool, &[0], &last_block());
    pool.mount();

    let (path, bytes) = (pool.mnt.join("new"), noise(1, 300_000));
    assert_eq!(write_synced(&path, &bytes).unwrap_err().raw_os_error(), Some(libc::EIO));
    pool.sh("rm mnt/new mnt/dir/*-1499; peelfs sync").ok();

    pool.put_back(&[1]);
    pool.await_drive(1, "online");
    write_synced(&path, &bytes).unwrap();
    assert!(read_uncached(&path).unwrap() == bytes);
}

#[test]
fn writes_go_on_once_the_files_of_the_block_tables_lost_leaf_are_deleted() {
    let sandbox = sandbox!();
    let pool = stocked(&sandbox);
    spoil(&pool, &[0, 1], &last_block());
    pool.mount();
    pool.sh("echo text >mnt/new").exits(1).says(&["Input/output error"]);

    let listed = pool.sh("peelfs scrub").exits(4).stdout;
    let damaged: Vec<_> =
        listed.lines().filter_map(|line| line.strip_prefix("damaged: /")).collect();
    assert!((1..FILES).contains(&damaged.len()), "{listed}");
    damaged.iter().for_each(|path| fs::remove_file(pool.mnt.join(path)).unwrap());
    is_sound_after_a_scrub(&pool);
    assert_eq!(fs::read(pool.mnt.join("dir").join(name(0))).unwrap(), noise(0, FILE_BYTES));
}

#[test]
fn files_whose_inodes_are_lost_are_listed_give_eio_and_can_be_deleted() {
    let sandbox = sandbox!();
    let pool = stocked(&sandbox);
    spoil(&pool, &[0, 1], &inode(DIR_INO + 1 + 700));
    pool.mount();

    assert_eq!(fs::read_dir(pool.mnt.join("dir")).unwrap().count(), FILES);
    for command in ["stat", "cat", "touch"] {
        pool.sh(&format!("{command} mnt/dir/*-0700")).exits(1).says(&["Input/output error"]);
    }
    pool.sh("rm -rf mnt/dir; echo text >mnt/new; test ! -e mnt/dir").ok();
    is_sound_after_a_scrub(&pool);
}

#[test]
fn the_files_of_a_directory_whose_inode_is_lost_can_be_saved_and_deleted() {
    let sandbox = sandbox!();
    let pool = stocked(&sandbox);
    spoil(&pool, &[0, 1], &inode(DIR_INO));

    let extract = pool.sh("peelfs extract out").exits(4);
    extract.says(&["damaged: /dir\n", "Beyond repair"]);
    assert_eq!(fs::read_dir(pool.folder.join("out/dir")).unwrap().count(), FILES);

    pool.mount();
    pool.sh("diff -r mnt/dir out/dir; mv mnt/dir/*-0900 mnt/saved").ok();
    pool.sh("rmdir mnt/dir").exits(1).says(&["not empty"]);
    pool.sh("rm -rf mnt/dir mnt/early; peelfs scrub").ok();
    assert_eq!(fs::read(pool.mnt.join("saved")).unwrap(), noise(900, FILE_BYTES));
}

#[test]
fn a_directory_that_lost_entries_can_be_deleted_but_not_while_a_drive_may_have_them() {
    let sandbox = sandbox!();
    let pool = stocked(&sandbox);
    spoil(&pool, &[0, 1], name(700).as_bytes());
    pool.mount();
    pool.sh("ls mnt/dir").exits(2).says(&["Input/output error"]);
    pool.sh(&format!("cat mnt/dir/{}", name(700))).exits(1).says(&["Input/output error"]);

    pool.pull(&[1]);
    pool.await_drive(1, "missing");
    pool.sh("rm -rf mnt/dir || rmdir mnt/dir").exits(1).says(&["Input/output error"]);

    pool.put_back(&[1]);
    pool.await_drive(1, "online");
    pool.sh("rm -rf mnt/dir; test ! -e mnt/dir").ok();
    is_sound_after_a_scrub(&pool);
}

#[test]
fn listing_an_open_file_whose_inode_is_out_of_reach_does_not_move_its_end() {
    let sandbox = sandbox!(Tool("setfattr"), Tool("getfattr"));
    let pool = stocked(&sandbox);
    pool.configure("node_cache = '1M'");
    pool.mount();
    pool.sh("setfattr -n user.bulk -v \"$(printf %08000d 0)\" mnt/early/*; peelfs sync").ok();
    let path = pool.mnt.join("dir").join(name(700));
    let mut log = File::options().append(true).open(&path).unwrap();

    pool.pull(&[1]);
    pool.await_drive(1, "missing");
    spoil(&pool, &[0], &inode(DIR_INO + 1 + 700));
    eventually("the inode has left the daemon's cache", || {
        pool.sh("for _ in 1 2 3; do getfattr -n user.bulk mnt/early/* >/dev/null; done").ok();
        pool.sh("getfattr -d mnt/dir/file-number-0700").code != Some(0)
    });
    assert_eq!(fs::read_dir(pool.mnt.join("dir")).unwrap().count(), FILES);

    pool.put_back(&[1]);
    pool.await_drive(1, "online");
    log.write_all(b"more").unwrap();
    assert_eq!(read_uncached(&path).unwrap(), [noise(700, FILE_BYTES), b"more".into()].concat());
}
