//! A snapshot that is sent to another pool arrives as it is, or the sender says that it has not.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::thread::sleep;
use std::time::Duration;

use super::views::{Tree, list, names, snapshot};
use crate::gauges::{mib, small_pool};
use crate::harness::{Directory, Files, MIB, Outcome, Pool, Process, Sandbox, eventually};
use crate::posix::suites::DATA;

/// A shell command that receives into this pool, from any folder.
fn receive_into(pool: &Pool) -> String {
    format!("peelfs receive --config {:?}", pool.folder.join("peelfs.toml"))
}

/// Pipes `peelfs send` with these arguments into the other pool. Returns the stream's length.
#[track_caller]
fn replicate(from: &Pool, to: &Pool, arguments: &str) -> u64 {
    let script = format!("peelfs send {arguments} | tee stream | {}", receive_into(to));
    from.sh(&script).exits(0).says(&["Received the snapshot"]);
    from.folder.join("stream").metadata().unwrap().len()
}

const EVERY_KIND_OF_FILE: &str = r#"cd mnt; mkdir -p dir/deep empty
    truncate -s 24M sparse; echo island | dd of=sparse bs=1M seek=9 conv=notrunc status=none
    ln files/large dir/link; ln files/large dir/deep/link; touch nothing
    ln -s $'no\xffwhere' dangling; mkfifo fifo; mknod char c 1 3; mknod block b 259 70000
    for name in $'new\nline' $'\xff\xfe' ' ' -dash größe "$(printf %0255d 0)"; do
        echo "$name" >"./$name"
    done
    setfattr -n user.root -v here .; setfattr -n user.empty nothing
    setfattr -n user.long -v "$(printf %03000d 1)" dir; setfattr -hn trusted.a -v 0x00ff dangling
    setfacl -m u:1003:rw,g:1004:r sparse; setfacl -m d:u:1003:rwx dir
    chown 1003:1004 files/small-3; chmod 6751 files/small-3; chmod 1777 empty
    touch -d '1960-01-02 03:04:05.123456789' nothing
    touch -hd '2200-01-02 03:04:05.987654321' dangling dir"#;

const EVERY_KIND_OF_CHANGE: &str = r#"cd mnt
    fallocate -p -o 1M -l 1M files/large; truncate -s 5000 files/small-39; echo more >>sparse
    rm dir/link fifo; mkdir fifo; rmdir empty; echo file >empty; ln -sf elsewhere dangling
    mv dir/deep deep; mv dir deep/; mv $'\xff\xfe' files/small-7; ln nothing deep/nothing
    setfattr -x user.root .; setfattr -n user.long -v short deep/dir; setfacl -b sparse
    chown 7:8 char; touch -d '2001-01-01 00:00:00.000000001' block"#;

#[test]
fn every_kind_of_file_and_of_change_reaches_a_pool_with_other_drives_and_another_code() {
    let sandbox = sandbox!(Root, Tool("setfacl"), Tool("setfattr"));
    let (from, to) = (small_pool(&sandbox), sandbox.pool(5, Directory, "--code any2"));
    Files::sample(&from, "files", 3);
    let [first, second] =
        [(EVERY_KIND_OF_FILE, "one"), (EVERY_KIND_OF_CHANGE, "two")].map(|(script, name)| {
            from.sh(&format!("{script}; peelfs snapshot create {name}")).ok();
            Tree::of(&from.mnt)
        });
    let blocks = |pool: &Pool| {
        ["sparse", "files/large"].map(|name| pool.mnt.join(name).metadata().unwrap().blocks())
    };
    let sent_blocks = blocks(&from);

    assert!(replicate(&from, &to, "one") < mib(5), "holes or hard links were sent as data");
    from.unmount();
    from.pull(&[1]);
    assert!(replicate(&from, &to, "--since one two") < mib(1));

    to.mounted_without(&[0, 2, 4], || {
        first.is_at(&snapshot(&to, "one"));
        second.is_at(&snapshot(&to, "two"));
        second.is_at(&to.mnt);
        assert_eq!(blocks(&to), sent_blocks);
    });
    let identities = |pool| {
        let keys =
            |item: &serde_json::Value| ["name", "id", "created"].map(|key| item[key].clone());
        list(pool).iter().map(keys).collect::<Vec<_>>()
    };
    assert_eq!(identities(&to), identities(&from));
}

#[test]
fn a_rename_sends_no_data() {
    let sandbox = sandbox!();
    let (from, to) = (small_pool(&sandbox), sandbox.pool(2, Directory, ""));
    Files::sample(&from, "files", 4);
    from.sh("peelfs snapshot create one; mv mnt/files/large mnt/; mv mnt/files mnt/moved
         peelfs snapshot create two")
        .ok();

    assert!(replicate(&from, &to, "one") > mib(4));
    let length = replicate(&from, &to, "--since one two");
    assert!(length < 2000, "two renames took {length} bytes");
    to.mounted_without(&[], || Tree::of(&from.mnt).is_at(&to.mnt));
}

#[test]
fn fsx_and_renames_between_incremental_sends_give_identical_trees() {
    let sandbox = sandbox!(Tool("fsx"));
    let (from, to) = (small_pool(&sandbox), sandbox.pool(4, Directory, "--tolerate 2"));
    from.sh("mkdir -p mnt/{a,b/inner}; peelfs snapshot create 0").ok();
    replicate(&from, &to, "0");

    // The first snapshots of a round race with fsx, and the last one has its final file.
    let mut count = 0;
    for seed in 1..=3 {
        let script = format!("fsx -f {DATA:?}/fsx.toml -N 600 -S {seed} mnt/fsx");
        let mut fsx = from.spawn(&script);
        for is_last in [false, false, false, true] {
            if is_last {
                eventually("fsx ends", || !fsx.is_running());
            }
            count += 1;
            from.sh(&format!(
                "cd mnt; echo {count} >a/{count}; mv a swap; mv b a; mv swap b
                 if [[ -d a/inner ]]; then mv a/inner b/; else mv b/{count} b/inner/; fi
                 peelfs snapshot create {count}"
            ))
            .ok();
        }
        fsx.wait().exits(0).says(&["A-OK"]);
        from.sh("mv mnt/fsx mnt/a/fsx").ok();
        (count - 3..=count)
            .for_each(|n| _ = replicate(&from, &to, &format!("--since {} {n}", n - 1)));
    }

    to.sh("peelfs scrub; peelfs mount mnt").ok();
    assert_eq!(names(&to), names(&from));
    for name in names(&from) {
        Tree::of(&snapshot(&from, &name)).is_at(&snapshot(&to, &name));
    }
    Tree::of(&snapshot(&from, &count.to_string())).is_at(&to.mnt);
}

/// A mounted pool with a snapshot `one` that is far larger than all buffers on its way.
fn large_sender(sandbox: &Sandbox) -> Pool<'_> {
    let pool = small_pool(sandbox);
    Files::new(&pool, "files").write("large", 16 * MIB);
    pool.sh("peelfs snapshot create one; peelfs send one >whole").ok();
    pool
}

/// Starts to send `one` to a reader that stops early on, until [`resume`]. It ends as `send` does.
fn stalled_send<'a>(pool: &Pool<'a>) -> Process<'a> {
    let send = pool.spawn(
        "peelfs send one | {
             head -c 100000; touch stalled
             until [[ -e resume ]]; do sleep 0.05; done
             cat
         } >stream",
    );
    eventually("the stream begins", || pool.folder.join("stalled").exists());
    send
}

fn resume(pool: &Pool) {
    fs::write(pool.folder.join("resume"), "").unwrap();
}

#[test]
fn a_reader_may_stall_for_long_and_the_pool_works_on() {
    let sandbox = sandbox!();
    let pool = large_sender(&sandbox);
    let send = stalled_send(&pool);
    pool.sh("rm -r mnt/files; peelfs snapshot create two; peelfs compact").ok();
    // The daemon gives its other clients ten seconds to take an answer.
    sleep(Duration::from_secs(11));
    resume(&pool);
    send.wait().ok();
    pool.sh("cmp stream whole").ok();
}

#[test]
fn a_send_fails_if_its_output_is_closed_or_full() {
    let sandbox = sandbox!();
    let pool = large_sender(&sandbox);
    let check = || {
        let closed = pool.sh("peelfs send one | head -c 1000 >/dev/null");
        assert_ne!(closed.code, Some(0), "{closed}");
        pool.sh("peelfs send one >/dev/full").exits(1).says(&["cannot write the stream"]);
        pool.sh("peelfs send one | cmp - whole").ok();
    };
    check();
    pool.unmount();
    check();
}

/// Runs a script during a send, which must then fail with a stream that no pool takes.
#[track_caller]
fn interrupted_send(sandbox: &Sandbox, script: &str) -> Outcome {
    let (from, to) = (large_sender(sandbox), sandbox.pool(2, Directory, ""));
    let send = stalled_send(&from);
    from.sh(script).ok();
    resume(&from);
    let outcome = send.wait();

    from.sh(&format!("{} <stream", receive_into(&to))).exits(1).says(&["cut short"]);
    assert!(names(&to).is_empty());
    assert_eq!(from.status()["state"], "healthy");
    outcome.exits(1)
}

#[test]
fn a_send_fails_if_its_snapshot_is_deleted() {
    let sandbox = sandbox!();
    interrupted_send(&sandbox, "peelfs snapshot delete one").says(&["has been deleted"]);
}

#[test]
fn a_send_fails_if_its_pool_is_unmounted_and_does_not_blame_the_drives() {
    let sandbox = sandbox!();
    let outcome = interrupted_send(&sandbox, "peelfs unmount mnt");
    assert!(!outcome.stderr.is_empty() && !outcome.stderr.contains("drives"), "{outcome}");
}
