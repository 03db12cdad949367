//! Real programs lose a drive in mid-run, and their own checks pass after a remount.

use std::time::{Duration, Instant};

use crate::gauges::{four_plus_two, remount};
use crate::harness::{Ext4, Pool};

/// Runs `script`, pulls a drive as soon as the file `sign` appears in the mount, and remounts.
#[track_caller]
fn interrupt(pool: &Pool, script: &str, sign: &str) {
    let (mut program, start) = (pool.spawn(script), Instant::now());
    while !pool.mnt.join(sign).exists() && program.is_running() {
        assert!(start.elapsed().as_secs() < 120, "{sign} never appeared");
        std::thread::sleep(Duration::from_millis(1));
    }
    pool.pull(&[2]);
    let was_midway = program.is_running();
    program.wait().ok();
    assert!(was_midway, "it ended before the drive left");
    remount(pool);
    assert_eq!(pool.status()["margin"], 1);
}

#[test]
fn git_clones_collects_garbage_and_finds_no_fault() {
    let sandbox = sandbox!(Root, Tool("git"), Tool("/usr/include/linux"));
    let pool = four_plus_two(&sandbox, 256);
    let git = "export GIT_CONFIG_GLOBAL=/dev/null
        commit() { git add -A; git -c user.name=test -c user.email=test commit -qm change; }";
    pool.sh(&format!("{git}; cp -r /usr/include/linux origin; cd origin; git init -q; commit"))
        .ok();
    let work = format!(
        "{git}; git clone -q --no-local origin mnt/clone; cd mnt/clone
         for letter in a b c; do sed -i '1i changed' $letter*.h; commit; done
         git gc -q --prune=now; git reset -q --hard HEAD~3"
    );
    interrupt(&pool, &work, "clone/.git/objects/pack");
    pool.sh("git -C mnt/clone fsck --full --strict; diff -r -x .git origin mnt/clone").ok();
    assert_eq!(pool.sh("git -C mnt/clone status --porcelain").ok(), "");
}

#[test]
fn sqlite_keeps_the_rows_of_two_writers_in_wal_mode() {
    let sandbox = sandbox!(Root, Tool("sqlite3"));
    let pool = four_plus_two(&sandbox, 256);
    let create = "sqlite3 mnt/db 'pragma journal_mode = wal;
        create table t (writer, number, body); create index i on t (body)'";
    assert_eq!(pool.sh(create).ok(), "wal\n");
    let work = "writer() {
            for number in {1..300}; do
                echo \"insert into t values ($1, $number, randomblob(3000));\"
                if ((number == 100)); then echo '.shell touch mnt/midway'; fi
            done | sqlite3 -bail -cmd '.timeout 100000' -cmd 'pragma synchronous = full' mnt/db
        }
        writer 1 & writer 2; wait $!";
    interrupt(&pool, work, "midway");
    let check = "sqlite3 mnt/db 'pragma integrity_check;
        select writer, count(*), sum(number) from t group by writer'";
    assert_eq!(pool.sh(check).ok(), "ok\n1|300|45150\n2|300|45150\n");
}

#[test]
fn a_second_rsync_copies_nothing() {
    let sandbox = sandbox!(
        Loop,
        Tool("rsync"),
        Tool("setfacl"),
        Tool("setfattr"),
        Tool("/usr/include/linux")
    );
    let mut pool = four_plus_two(&sandbox, 256);
    pool.plug_in(Ext4(64));
    pool.sh("cp -a /usr/include/linux d6/tree; cd d6/tree
         mkdir odd; cp -l a*.h odd; ln -s nowhere odd/link; mkfifo odd/fifo; mknod odd/null c 1 3
         head -c 9M /dev/urandom >odd/large; truncate -s 12M odd/large; touch odd/$'\\xff\\n'
         chown 1001:1002 b*.h; chmod 6755 c*.h; setfattr -n user.note -v text d*.h odd
         setfacl -m u:1001:rw,g:1002:r e*.h; setfacl -dm u:1001:rwx odd")
        .ok();
    interrupt(&pool, "rsync -aHAX d6/tree mnt", "tree/fs.h");
    for flags in ["", "--checksum --delete"] {
        let changes = pool.sh(&format!("rsync -aHAX -i {flags} d6/tree mnt"));
        assert_eq!(changes.ok(), "");
    }
}

#[test]
fn cargo_builds_a_program_that_runs_and_stays_fresh() {
    let sandbox = sandbox!(Root, Tool("cargo"));
    let pool = four_plus_two(&sandbox, 256);
    pool.sh("cd mnt; cargo new -q --vcs none app; cd app; cargo new -q --vcs none --lib sums
         echo 'sums.path = \"sums\"' >>Cargo.toml
         echo 'fn main() { println!(\"{}\", sums::add(40, 2)) }' >src/main.rs")
        .ok();
    let build = "cd mnt/app; CARGO_INCREMENTAL=1 cargo build -v --offline --target-dir target";
    interrupt(&pool, build, "app/target/debug/incremental");
    assert_eq!(pool.sh("mnt/app/target/debug/app").ok(), "42\n");
    let again = pool.sh(&build.replace("-v", "-v --color never")).exits(0);
    again.says(&["Fresh sums", "Fresh app"]);
}
