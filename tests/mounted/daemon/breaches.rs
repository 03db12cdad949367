//! A broken invariant stops the pool at its last commit, and the user is told so.
//!
//! The program has no switch for this. The tests forge commit records in which a segment has fewer
//! live bytes than the files in it, so freeing those files would take the count below zero.

#[allow(dead_code, reason = "these tests read only a part of the format")]
#[path = "../../frozen/reader/wire.rs"]
mod wire;

use std::fs;

use wire::{Wire, checksum};

use crate::harness::{Directory, Ext4, Files, MIB, Pool, Sandbox, eventually};

/// The length of a commit record's header. docs/format.md has the layout.
const HEADER: usize = 64;

const BREACH: [&str; 3] = [
    "stopping at the last commit, because of a bug",
    "more bytes were freed than",
    "All that was committed is safe",
];

/// Reads a record's body up to the list of segments that have changed since the base of the table.
fn skip_to_segments(body: &mut Wire) {
    let _stamps = body.nums::<6>();
    let _forks = body.list(|fork| (fork.nums::<3>(), fork.list(Wire::id)));
    let _participants = body.list(Wire::id);
    let _earlier_rules = body.list(|rules| (rules.list(Wire::id), rules.num()));
    assert!(!body.flag(), "the policy must be `auto`");
    let _tolerance = body.num();
    let _restripe = body.opt(Wire::nums::<3>);
    let _next_slot = body.num();
    let _compression = body.nums::<2>();
    assert!(!body.flag(), "the pool must have no key slots");
    let _is_whole = body.flag();
    let _members = body.list(|member| {
        let _place = (member.num(), member.id(), member.blob(), member.nums::<2>());
        let _replacing = member.opt(|old| (old.id(), old.blob()));
        member.nums::<5>()
    });
    let _next_sequence = body.num();
    let _base = body.list(Wire::address);
}

/// Takes one byte off the live count of each data segment in a record. Returns how many it changed.
fn undercount(record: &mut [u8]) -> usize {
    let end = HEADER + Wire(&record[36..]).u32() as usize;
    let mut body = Wire(&record[HEADER..end]);
    skip_to_segments(&mut body);

    let widths = body.list(|code| {
        let mut code = Wire(code.blob());
        let (_name, _tolerance) = (code.blob(), code.num());
        code.num()
    });
    let positions = body.list(|segment| {
        let (_id, _salt, holds_tree) = (segment.pair(), segment.u32(), segment.u8() & 1 == 1);
        let [code, _length] = segment.nums();
        let (position, _live) = (end - segment.0.len(), segment.num());
        (0..widths[code as usize]).for_each(|_| _ = segment.nums::<2>());
        (!holds_tree).then_some(position)
    });

    let positions: Vec<usize> = positions.into_iter().flatten().collect();
    for &position in &positions {
        // A number's first byte holds its lowest seven bits.
        assert_ne!(record[position] & 0x7f, 0, "choose a file of another length");
        record[position] -= 1;
    }

    let of_body = checksum(0, &record[HEADER..end]);
    record[48..56].copy_from_slice(&of_body.to_le_bytes());
    let of_header = checksum(0, &record[..56]);
    record[56..HEADER].copy_from_slice(&of_header.to_le_bytes());
    positions.len()
}

/// An unmounted pool with the one file `files/only`, whose segment counts a live byte too few.
fn miscounted_pool(sandbox: &Sandbox) -> (Pool<'_>, Files) {
    let pool = sandbox.pool(3, Directory, "");
    pool.mount();
    let mut files = Files::new(&pool, "files");
    files.write("only", MIB + 5);
    pool.unmount();
    eventually("the daemon has written its last line", || sandbox.is_vacant());
    take_log(&pool);

    for drive in &pool.drives {
        for name in ["peelfs/commit-a", "peelfs/commit-b"] {
            let mut record = fs::read(drive.path.join(name)).unwrap();
            assert_eq!(undercount(&mut record), 1, "{name} must list the file's segment");
            fs::write(drive.path.join(name), record).unwrap();
        }
    }
    (pool, files)
}

/// Frees the file's bytes, which must fail at the latest when that is synced. Truncation frees them
/// in the same request, whereas a deleted file may be committed as deleted before it is freed.
#[track_caller]
fn free_the_file(pool: &Pool) {
    pool.sh("truncate -s 0 mnt/files/only && sync mnt/files/only").exits(1).says(&["only"]);
}

/// Reads the log and removes it, since the sandbox fails a test whose logs tell of a panic.
fn take_log(pool: &Pool) -> String {
    let log = fs::read_to_string(pool.log_file()).unwrap();
    fs::remove_file(pool.log_file()).unwrap();
    log
}

#[test]
fn a_breach_ends_a_foreground_mount_with_a_failure_and_loses_nothing_committed() {
    let sandbox = sandbox!();
    let (pool, files) = miscounted_pool(&sandbox);
    let daemon = pool.spawn("exec peelfs mount --foreground mnt");
    eventually("the pool is mounted", || pool.is_mounted());

    free_the_file(&pool);
    let ended = daemon.wait().exits(1);
    ended.says(&BREACH);
    assert!(!take_log(&pool).contains("is closed"), "{ended}");

    pool.mount();
    files.verify();
}

#[test]
fn a_background_daemon_logs_a_breach_with_the_command_that_mounts_again() {
    let sandbox = sandbox!();
    let (pool, files) = miscounted_pool(&sandbox);
    pool.mount();

    free_the_file(&pool);
    eventually("the daemon and its mount are gone", || sandbox.is_vacant());
    let log = take_log(&pool);
    assert!(BREACH.iter().all(|words| log.contains(words)), "{log}");

    let (_, command) = log.split_once("adding any -o options: ").expect(&log);
    pool.sh(command.lines().next().unwrap()).ok();
    files.verify();
}

#[test]
fn a_breach_ends_a_command_that_has_opened_the_pool_itself() {
    let sandbox = sandbox!();
    let (pool, files) = miscounted_pool(&sandbox);

    // Moving the file to the new code frees its old bytes.
    let ended = pool.sh("peelfs recode --tolerate 2").exits(1);
    ended.says(&BREACH);
    ended.says(&["run the command again", "`peelfs mount -o ro`"]);

    // A writable mount would resume the recode, and meet the same breach.
    pool.sh("peelfs mount -o ro mnt").ok();
    files.verify();
}

#[test]
fn a_breach_takes_the_mount_away_although_the_log_is_on_a_frozen_disk() {
    let sandbox = sandbox!(Loop);
    let (pool, files) = miscounted_pool(&sandbox);
    let elsewhere = sandbox.blank_drives(&[Ext4(64)]);
    let log_disk = &elsewhere.drives[0];
    let log = log_disk.path.join("log");
    pool.sh(&format!("sed -i 's|^log = .*|log = {log:?}|' peelfs.toml")).ok();
    pool.mount();

    log_disk.freeze();
    free_the_file(&pool);
    eventually("the mount is gone", || !pool.is_mounted());

    log_disk.thaw();
    pool.mount();
    files.verify();
}

#[test]
fn a_daemon_that_is_stuck_on_standard_error_logs_the_breach_unmounts_and_starts_no_job() {
    let sandbox = sandbox!();
    let (mut pool, files) = miscounted_pool(&sandbox);
    pool.plug_in(Directory);
    let read_config = || fs::read_to_string(pool.folder.join("peelfs.toml")).unwrap();
    let config = read_config();

    // The daemon holds the pipe open for reading too, but never reads it.
    let daemon = pool.spawn("mkfifo pipe; exec peelfs mount --foreground mnt 2<>pipe");
    let log = || fs::read_to_string(pool.log_file()).unwrap_or_default();
    eventually("the pool is mounted", || log().contains("is mounted at"));
    let fill = "dd if=/dev/zero of=pipe bs=1 oflag=nonblock";
    pool.sh(fill).exits(1).says(&["temporarily unavailable"]);

    free_the_file(&pool);
    pool.sh("peelfs drive add d3").exits(1).says(&["is stopping at the last commit"]);
    let _ = daemon.wait().exits(1);
    assert!(!pool.is_mounted());
    assert_eq!(read_config(), config);

    let log = take_log(&pool);
    assert!(BREACH.iter().all(|words| log.contains(words)), "{log}");
    pool.mount();
    files.verify();
}
