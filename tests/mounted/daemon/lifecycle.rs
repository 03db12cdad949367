//! How a mount starts and ends.

use std::fs::{self, File};
use std::io::{Read, Write};
use std::os::unix::net::{UnixDatagram, UnixStream};

use memmap2::{Advice, MmapMut};
use rustix::process::Signal;

use crate::daemon::booting::isolated;
use crate::harness::{Directory, Files, MIB, Pool, Tmpfs, eventually, noise};

#[test]
fn a_signal_commits_and_unmounts_a_foreground_mount() {
    let sandbox = sandbox!();
    let pool = sandbox.pool(3, Directory, "");
    for (seed, signal) in [(1, Signal::INT), (2, Signal::TERM)] {
        let mut daemon = pool.spawn("exec peelfs mount --foreground mnt");
        eventually("it mounts", || pool.is_mounted());
        let (path, bytes) = (pool.mnt.join("unsynced"), noise(seed, 3 * MIB));
        fs::write(&path, &bytes).unwrap();
        assert!(daemon.is_running());
        daemon.signal(signal);
        daemon.wait().ok();
        assert!(!pool.is_mounted());
        pool.mounted_without(&[], || assert!(fs::read(&path).unwrap() == bytes));
    }
}

#[test]
fn a_signal_ends_a_background_mount_although_a_file_is_open() {
    let sandbox = sandbox!();
    let pool = sandbox.pool(3, Directory, "");
    pool.mount();
    fs::write(pool.mnt.join("unsynced"), "kept").unwrap();
    let open = File::open(pool.mnt.join("unsynced")).unwrap();
    pool.signal(Signal::TERM);
    eventually("the daemon is gone", || sandbox.is_vacant());
    drop(open);
    pool.mount();
    assert_eq!(pool.sh("cat mnt/unsynced").ok(), "kept");
}

#[test]
fn the_next_mount_clears_what_kill_9_leaves() {
    let sandbox = sandbox!();
    let pool = sandbox.pool(3, Directory, "");
    pool.mount();
    let files = Files::sample(&pool, "files", 2);
    pool.sh("echo kept >mnt/synced; peelfs sync").ok();
    pool.kill();
    assert!(pool.is_mounted(), "the dead mount should still be there");
    assert_eq!(pool.status()["mounted"], false);

    pool.mount();
    files.verify();
    assert_eq!(pool.sh("cat mnt/synced").ok(), "kept\n");
    pool.unmount();
}

#[test]
fn a_mount_right_after_a_plain_umount_sees_the_last_writes() {
    let sandbox = sandbox!(Root);
    let pool = sandbox.pool(3, Directory, "");
    pool.mount();
    for round in 0..5 {
        let script = format!("echo {round} >mnt/file; umount mnt; peelfs mount mnt; cat mnt/file");
        assert_eq!(pool.sh(&script).ok(), format!("{round}\n"));
    }
}

#[test]
fn unmount_needs_no_config_and_refuses_while_a_file_is_open() {
    let sandbox = sandbox!();
    let pool = sandbox.pool(3, Directory, "");
    pool.mount();
    pool.sh("exec 3>mnt/open; peelfs unmount mnt").exits(1).says(&["mnt"]);
    Files::sample(&pool, "files", 1).verify();
    sandbox.sh(&format!("peelfs unmount {:?}", pool.mnt)).ok();
    eventually("the daemon is gone", || sandbox.is_vacant());
    pool.sh("peelfs unmount mnt").exits(1).says(&["no pool"]);
}

#[test]
fn a_read_only_mount_never_writes_to_the_drives() {
    let sandbox = sandbox!();
    let pool = sandbox.pool(3, Directory, "");
    pool.mount();
    let files = Files::sample(&pool, "files", 2);
    pool.unmount();
    let before = pool.drives[0].fingerprint();
    pool.sh("peelfs mount -o ro mnt").ok();
    files.verify();
    pool.sh("touch mnt/new").exits(1).says(&["Read-only"]);
    pool.unmount();
    assert_eq!(pool.drives[0].fingerprint(), before);
}

#[test]
fn exactly_one_of_several_racing_mounts_wins() {
    let sandbox = sandbox!();
    let pool = sandbox.pool(3, Directory, "");
    pool.sh("mkdir m0 m1 m2").ok();
    for points in [["m0", "m1", "m2"], ["m0"; 3]].repeat(3) {
        let racers = points.map(|point| pool.spawn(&format!("peelfs mount {point}")));
        let outcomes = points.into_iter().zip(racers.map(|racer| racer.wait()));
        let (won, lost): (Vec<_>, Vec<_>) = outcomes.partition(|(_, end)| end.code == Some(0));
        assert_eq!(won.len(), 1);
        let winner = won[0].0;
        for (_, outcome) in lost {
            outcome.exits(1).says(&[winner]);
        }
        pool.sh(&format!("date >{winner}/file; peelfs unmount {winner}")).ok();
        eventually("nothing is left", || sandbox.is_vacant());
    }
}

#[test]
fn demo_tells_its_story_and_leaves_nothing_behind() {
    let sandbox = sandbox!();
    let demo = sandbox.sh("TMPDIR=$PWD peelfs demo").exits(0);
    demo.says(&[
        "identical",
        "Peeling brings back",
        "is whole on",
        "would be lost",
        "Nothing was lost",
    ]);
    eventually("the daemon is gone", || sandbox.is_vacant());
    assert_eq!(sandbox.sh("ls -A").ok(), "");
}

#[test]
fn demo_can_keep_a_healthy_pool_mounted() {
    let sandbox = sandbox!();
    sandbox.sh("TMPDIR=$PWD peelfs demo --keep").ok();
    let script = "cd peelfs-demo-*; peelfs status --config peelfs.toml
                  test -s mnt/video-1; peelfs unmount mnt";
    sandbox.sh(script).ok();
}

/// Maps a new file and fills it with `bytes`, which are then only in the kernel's dirty pages.
fn mapped(pool: &Pool, name: &str, bytes: &[u8]) -> MmapMut {
    let path = pool.mnt.join(name);
    let file = File::options().read(true).write(true).create_new(true).open(path).unwrap();
    file.set_len(bytes.len() as u64).unwrap();
    // SAFETY: nothing else changes the file, and the mapping is not touched once the mount ends.
    let mut mapping = unsafe { MmapMut::map_mut(&file) }.unwrap();
    // A child process that got the mapping would have it written back on letting go of it.
    mapping.advise(Advice::DontFork).unwrap();
    mapping.copy_from_slice(bytes);
    mapping
}

#[test]
fn what_was_stored_through_mmap_survives_kill_9_after_sync() {
    let sandbox = sandbox!();
    let pool = sandbox.pool(3, Directory, "");
    pool.mount();
    for seed in 0..3 {
        let (name, bytes) = (format!("file{seed}"), noise(seed, 48 * MIB));
        let mapping = mapped(&pool, &name, &bytes);
        // The kill follows at once, before the daemon's timer can commit what came late.
        let daemon = &pool.status()["pid"];
        pool.sh(&format!("peelfs sync; kill -9 {daemon}")).ok();
        drop(mapping);

        pool.mount();
        assert!(fs::read(pool.mnt.join(name)).unwrap() == bytes);
    }
    pool.unmount();
}

#[test]
fn what_was_stored_through_mmap_survives_a_signal() {
    let sandbox = sandbox!();
    let pool = sandbox.pool(3, Directory, "");
    let daemon = pool.spawn("exec peelfs mount --foreground mnt");
    eventually("it mounts", || pool.is_mounted());
    let bytes = noise(1, 48 * MIB);
    let mapping = mapped(&pool, "file", &bytes);
    daemon.signal(Signal::TERM);
    daemon.wait().ok();
    drop(mapping);
    pool.mounted_without(&[], || assert!(fs::read(pool.mnt.join("file")).unwrap() == bytes));
}

#[test]
fn sync_fails_when_pages_of_a_mapping_do_not_fit() {
    let sandbox = sandbox!(Root);
    let pool = sandbox.pool(3, Tmpfs(16), "");
    pool.mount();
    let _mapping = mapped(&pool, "file", &noise(1, 40 * MIB));
    pool.sh("peelfs sync").exits(1).says(&["No space left"]);
}

#[test]
fn unmount_tells_of_pages_of_a_mapping_that_were_refused() {
    let sandbox = sandbox!(Root);
    let [closed, open] = [(); 2].map(|()| sandbox.pool(3, Tmpfs(16), ""));
    let loss = "made through mmap are lost";

    closed.mount();
    drop(mapped(&closed, "file", &noise(1, 40 * MIB)));
    closed.sh("peelfs unmount mnt").exits(0).says(&["warning", "No space left", loss]);
    assert!(!closed.is_mounted());

    // The kernel reports it only once, so a refusal to unmount must not hide it.
    open.mount();
    let _mapping = mapped(&open, "file", &noise(1, 40 * MIB));
    open.sh("peelfs unmount mnt").exits(1).says(&["stays mounted", loss]);
}

#[test]
fn sync_leaves_the_cached_pages_of_a_file_that_cannot_be_mapped() {
    let sandbox = sandbox!(Tool("fincore"));
    let pool = sandbox.pool(3, Directory, "");
    pool.mount();
    let script = "head -c 65536 /dev/urandom >mnt/file; exec 3>>mnt/file; cat mnt/file >/dev/null
                  peelfs sync; fincore --bytes --raw --noheadings --output RES mnt/file";
    assert_eq!(pool.sh(script).ok(), "65536\n");
}

#[test]
fn a_failed_fuse_session_keeps_what_was_written_and_ends_with_a_failure() {
    let sandbox = sandbox!(Root, Tool("strace"));
    let pool = sandbox.pool(3, Directory, "");
    let mut daemon = pool.spawn("exec peelfs mount --foreground mnt");
    eventually("it mounts", || pool.is_mounted());
    fs::write(pool.mnt.join("unsynced"), "kept").unwrap();

    let pid = &pool.status()["pid"];
    let _tracer = pool.spawn(&format!(
        "exec strace -f -o /dev/null -p {pid} -P /dev/fuse -e trace=read -e inject=read:error=EIO"
    ));
    eventually("the daemon ends", || !daemon.is_running());
    daemon.wait().exits(1).says(&["the FUSE session failed"]);
    assert!(!pool.is_mounted());
    pool.mounted_without(&[], || assert_eq!(pool.sh("cat mnt/unsynced").ok(), "kept"));
}

#[test]
fn lines_that_the_log_file_refuses_go_to_syslog() {
    let sandbox = sandbox!(Root, Tool("unshare"));
    let pool = sandbox.blank_drives(&[Directory; 3]);
    pool.sh("peelfs init d?").ok();
    pool.configure("log = '/dev/full'");
    let syslog = UnixDatagram::bind(pool.folder.join("syslog")).unwrap();
    let script = "mkdir dev; mount -t tmpfs tmpfs dev; cp -a /dev/{full,fuse,null} dev
                  ln -s \"$PWD/syslog\" dev/log; mount --bind dev /dev
                  peelfs mount mnt; peelfs unmount mnt";
    isolated(&pool, script).ok();

    syslog.set_nonblocking(true).unwrap();
    let mut entry = [0; 1024];
    let entries = std::iter::from_fn(|| {
        let length = syslog.recv(&mut entry).ok()?;
        Some(String::from_utf8_lossy(&entry[..length]).into_owned())
    });
    let logged: String = entries.collect();
    assert!(logged.contains("is mounted at"), "{logged}");
}

#[test]
fn a_daemon_that_is_killed_while_it_waits_for_pages_does_not_keep_the_lock() {
    let sandbox = sandbox!(Root);
    let pool = sandbox.pool(3, Directory, "");
    pool.mount();
    let daemon = pool.status()["pid"].to_string();
    let mapping = mapped(&pool, "file", &noise(1, 64 * MIB));

    // A request that bypasses `peelfs sync` leaves every page for the daemon to ask for.
    let mut control = UnixStream::connect(&crate::daemon::locking::sockets(&pool)[0]).unwrap();
    control.write_all(b"\"Sync\"\n").unwrap();
    control.read_exact(&mut [0]).unwrap();
    pool.sh(&format!("kill -9 {daemon}; peelfs mount mnt; peelfs unmount mnt")).ok();
    drop(mapping);
}

#[test]
fn unmount_does_not_take_away_a_filesystem_that_lies_over_the_pool() {
    let sandbox = sandbox!(Root);
    let pool = sandbox.pool(3, Directory, "");
    pool.sh("peelfs mount mnt; mount -t tmpfs tmpfs mnt; echo over >mnt/file").ok();
    pool.sh("peelfs unmount mnt").exits(1).says(&["another filesystem is mounted over"]);
    assert_eq!(pool.sh("cat mnt/file; umount mnt").ok(), "over\n");
    pool.unmount();
}

#[test]
fn with_nowhere_to_put_the_lock_a_pool_is_not_written_but_can_be_extracted() {
    let sandbox = sandbox!(Root, Tool("unshare"));
    let pool = sandbox.pool(3, Directory, "");
    pool.mounted_without(&[], || fs::write(pool.mnt.join("file"), "rescued").unwrap());
    // The pool's own folder may lie in /tmp, and stays writable through its own mount.
    let script = "mount --bind \"$PWD\" \"$PWD\"; cd \"$PWD\"
                  for folder in /run /dev/shm /tmp; do
                      mount --rbind $folder $folder; mount -o remount,bind,ro $folder
                  done
                  peelfs scrub && exit 1
                  peelfs extract out; cat out/file";
    isolated(&pool, script).exits(0).says(&["no socket can be made", "rescued"]);
}
