//! `extract` onto destinations that are full, remote or interrupted.

use std::fs;

use rustix::process::Signal;

use crate::harness::{Directory, Files, MIB, Pool, Process, Sandbox, eventually};

const SERVER: &str = "/usr/lib/openssh/sftp-server";

/// An unmounted pool with a hundred files of 20 kB in `files`.
fn stocked(sandbox: &Sandbox) -> (Pool<'_>, Files) {
    let pool = sandbox.pool(3, Directory, "--tolerate 1");
    pool.mount();
    let mut files = Files::new(&pool, "files");
    (0..100).for_each(|number| files.write(&number.to_string(), 20_000));
    pool.unmount();
    files.folder = pool.folder.join("out/files");
    (pool, files)
}

/// Mounts `far` at `out`. The two ends talk through named pipes, which needs no keys and no port.
fn mount_sshfs<'a>(pool: &Pool<'a>) -> [Process<'a>; 2] {
    pool.sh("mkdir -p far out; mkfifo up down").ok();
    let server = pool.spawn(&format!("exec {SERVER} <up >down"));
    let client = pool.spawn("exec sshfs -f -o passive \":$PWD/far\" out >up <down");
    eventually("SSHFS is mounted", || pool.sh("mountpoint -q out").code == Some(0));
    [server, client]
}

/// How many of the files have their names. All of those must be whole.
fn count_whole(files: &Files) -> usize {
    let is_there = |(name, bytes): &(&String, &Vec<u8>)| {
        let found = fs::read(files.folder.join(name));
        found.inspect(|found| assert!(found == *bytes, "{name} is wrong")).is_ok()
    };
    files.expected.iter().filter(is_there).count()
}

fn is_complete(pool: &Pool, files: &Files) {
    files.verify();
    assert_eq!(pool.sh("find out -name '.peelfs*'").ok(), "");
}

#[test]
fn a_full_destination_fails_the_copy_which_goes_on_once_there_is_free_space() {
    let sandbox = sandbox!(Root, Tool("sshfs"), Tool(SERVER));
    for is_remote in [false, true] {
        let (pool, files) = stocked(&sandbox);
        let disk = if is_remote { "far" } else { "out" };
        pool.sh(&format!("mkdir {disk}; mount -t tmpfs -o size=1m tmpfs {disk}")).ok();
        let _connection = is_remote.then(|| mount_sshfs(&pool));

        let outcome = pool.sh("peelfs extract out").exits(1);
        let whole = count_whole(&files);
        assert!((1..100).contains(&whole), "{outcome}");
        outcome.says(&[&format!("Extracted {whole} files"), "same command again"]);

        pool.sh(&format!("mount -o remount,size=8m {disk}")).ok();
        let again = pool.sh("peelfs extract out").exits(0);
        again.says(&[&format!("earlier run had extracted {whole} files")]);
        is_complete(&pool, &files);
    }
}

#[test]
fn an_interrupted_copy_names_only_whole_files_and_a_rerun_finishes_it() {
    let sandbox = sandbox!(Tool("strace"));
    let (pool, mut files) = stocked(&sandbox);
    files.folder = pool.mnt.join("files");
    pool.mounted_without(&[], || {
        files.write("large", 20 * MIB);
        pool.sh("ln mnt/files/0 mnt/link; ln -s files mnt/symlink; chmod 555 mnt/files").ok();
    });
    files.folder = pool.folder.join("out/files");

    for signal in [Signal::INT, Signal::TERM, Signal::KILL] {
        // The signal comes with the second write to the large file.
        let inject = format!("-e inject=pwrite64:signal={}:when=102", signal.as_raw());
        let outcome =
            pool.sh(&format!("strace -o /dev/null -e trace=pwrite64 {inject} peelfs extract out"));
        if signal != Signal::KILL {
            outcome.exits(1).says(&["interrupted", "same command again"]);
            assert_eq!(pool.sh("find out/files -name '.peelfs*'").ok(), "");
        }
        assert!((1..=100).contains(&count_whole(&files)));

        pool.sh("peelfs extract out").ok();
        is_complete(&pool, &files);
        assert_eq!(pool.sh("stat -c %a out/files; stat -c %h out/link").ok(), "555\n2\n");
        pool.sh("test -L out/symlink; chmod u+w out/files; rm -r out").ok();
    }
}

#[test]
fn a_rerun_overwrites_nothing() {
    let sandbox = sandbox!(Tool("strace"));
    let (pool, files) = stocked(&sandbox);
    let interrupt = "strace -o /dev/null -e trace=pwrite64 -e inject=pwrite64:signal=TERM:when=50";
    let _ = pool.sh(&format!("{interrupt} peelfs extract out")).exits(1);

    fs::write(files.folder.join("7"), [7; 20_000]).unwrap();
    pool.sh("peelfs extract out").exits(1).says(&["out/files/7: it exists already"]);
    assert_eq!(fs::read(files.folder.join("7")).unwrap(), [7; 20_000]);
}

#[test]
fn what_is_out_of_reach_is_kept_in_part_on_sshfs_and_completed_when_the_drives_return() {
    let sandbox = sandbox!(Tool("sshfs"), Tool(SERVER));
    let pool = sandbox.pool(6, Directory, "--tolerate 2");
    pool.mount();
    let mut files = Files::new(&pool, "files");
    files.write("large", 8 * MIB);
    files.write("large.partial", 0);
    pool.unmount();
    files.folder = pool.folder.join("out/files");
    let _connection = mount_sshfs(&pool);

    pool.pull(&[0, 2, 4]);
    for _ in 0..2 {
        let outcome = pool.sh("peelfs extract --partial out").exits(4);
        outcome.says(&["damaged: /files/large\n", "Out of reach"]);
        assert!(!outcome.stderr.contains("repair") && !outcome.stderr.contains("lost"));
        assert_eq!(pool.sh("ls -A far/files").ok(), "large.2.partial\nlarge.partial\n");
    }
    let (part, whole) =
        (fs::read(files.folder.join("large.2.partial")).unwrap(), &files.expected["large"]);
    assert!(part.len() == whole.len() && part.iter().any(|&byte| byte != 0));
    assert!(part.iter().zip(whole).all(|(&found, &right)| found == right || found == 0));

    pool.put_back(&[0, 2, 4]);
    pool.sh("peelfs extract --partial out; rm out/files/large.2.partial").ok();
    is_complete(&pool, &files);
}

#[test]
fn a_copy_onto_exfat_or_ntfs_is_whole() {
    let sandbox = sandbox!(
        Loop,
        Tool("mkfs.exfat"),
        Tool("mount.exfat-fuse"),
        Tool("mkntfs"),
        Tool("ntfs-3g")
    );
    for (format, mount) in [("mkfs.exfat", "mount.exfat-fuse"), ("mkntfs -FQ", "ntfs-3g")] {
        let (pool, files) = stocked(&sandbox);
        let script =
            "cd mnt; ln files/0 link; truncate -s 1M sparse; echo text >locked; chmod 444 locked";
        pool.mounted_without(&[], || drop(pool.sh(script).ok()));
        pool.sh(&format!(
            "truncate -s 32M image; {format} image; mkdir out
             {mount} \"$(losetup --find --show image)\" out"
        ))
        .ok();

        pool.sh("peelfs extract out; cmp out/link out/files/0; cmp -n 1M out/sparse /dev/zero")
            .ok();
        assert_eq!(pool.sh("cat out/locked").ok(), "text\n");
        is_complete(&pool, &files);
    }
}

#[test]
fn an_ordinary_user_keeps_the_xattrs_of_read_only_files_with_acls() {
    let sandbox = sandbox!(Root, Tool("setpriv"), Tool("setfacl"), Tool("setfattr"));
    let pool = sandbox.pool(3, Directory, "");
    pool.mount();
    let show = "getfattr -d -m - file dir; stat -c %a file dir";
    let expected = pool
        .sh(&format!(
            "cd mnt; touch file; mkdir dir; chown 1003:1003 . file dir
             setfattr -n user.note -v kept file dir; setfacl -m u:1001:r file dir; chmod a-w file dir
             {show}"
        ))
        .ok();
    pool.unmount();

    pool.sh("cp \"$(command -v peelfs)\" .; chmod a+x ..; chown -R 1003:1003 .
             setpriv --reuid 1003 --regid 1003 --clear-groups ./peelfs extract out")
        .ok();
    assert!(expected.contains("user.note") && expected.contains("posix_acl_access"));
    assert_eq!(pool.sh(&format!("cd out; {show}")).ok(), expected);
}

#[test]
fn a_rerun_notices_a_file_that_changed_in_the_pool_and_adds_missing_xattrs() {
    let sandbox = sandbox!(Tool("strace"), Tool("setfattr"), Tool("getfattr"));
    let (pool, _) = stocked(&sandbox);
    pool.mounted_without(&[], || drop(pool.sh("setfattr -n user.note -v kept mnt/files/3").ok()));
    let interrupt = "strace -o /dev/null -e trace=pwrite64 -e inject=pwrite64:signal=TERM:when=50";
    let _ = pool.sh(&format!("{interrupt} peelfs extract out")).exits(1);

    // A copy lacks its xattrs if they were out of reach.
    pool.sh("setfattr -x user.note out/files/3").ok();
    let change = "echo other 1<>mnt/files/7; touch -r out/files/7 mnt/files/7";
    pool.mounted_without(&[], || drop(pool.sh(change).ok()));

    pool.sh("peelfs extract out").exits(1).says(&["out/files/7: it exists already"]);
    assert_eq!(pool.sh("getfattr --only-values -n user.note out/files/3").ok(), "kept");
}
