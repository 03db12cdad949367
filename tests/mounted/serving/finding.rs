//! Commands find a pool by its mount, and serve the users who may enter it.

use serde_json::Value;

use crate::daemon::locking::RELEASED;
use crate::daemon::owners::USER;
use crate::gauges::small_pool;
use crate::harness::{Directory, Pool};

fn json(pool: &Pool, script: &str) -> Value {
    serde_json::from_str(&pool.sh(script).ok()).unwrap()
}

/// What a run of `list --json` says of this pool. Other tests' pools are listed too.
fn listed(pool: &Pool, peelfs: &str) -> Vec<Value> {
    let all = json(pool, &format!("{peelfs} list --json"));
    let is_ours = |row: &&Value| {
        row["mountpoint"].as_str().unwrap().starts_with(pool.folder.to_str().unwrap())
    };
    all.as_array().unwrap().iter().filter(is_ours).cloned().collect()
}

/// The start of a script in which only this pool's mounts can be seen.
const ALONE: &str = "findmnt -rno TARGET | grep /peelfs-test- | grep -v \"^$PWD/\" | tac | xargs -r umount -cil || true";

#[test]
fn a_command_finds_the_pool_from_inside_it_or_by_its_mount_point() {
    let sandbox = sandbox!();
    let (pool, other) = (small_pool(&sandbox), small_pool(&sandbox));
    let (id, mnt) = (&pool.status()["pool"], &pool.mnt);

    // The other pool's config is in the usual place, in the environment, and in the current folder.
    other.sh("mkdir -p home/peelfs; ln -s ../../peelfs.toml home/peelfs").ok();
    let inside = format!(
        "export XDG_CONFIG_HOME=$PWD/home; unset PEELFS_CONFIG; mkdir -p {mnt:?}/a; cd {mnt:?}/a"
    );
    assert_eq!(&json(&other, &format!("{inside}; peelfs status --json"))["pool"], id);
    assert_eq!(&json(&other, &format!("peelfs status --json {mnt:?}"))["pool"], id);
    assert_ne!(&json(&other, &format!("cd {mnt:?}; peelfs status --json"))["pool"], id);

    other.sh(&format!("{inside}; seq 9999 >file; peelfs sync; peelfs snapshot create one")).ok();
    other
        .sh(&format!(
            "peelfs snapshot create {mnt:?} two; peelfs snapshot create three --pool {mnt:?}
         peelfs scrub {mnt:?}; env -u PEELFS_CONFIG peelfs where {mnt:?}/a/file"
        ))
        .ok();
    assert_eq!(pool.sh("ls mnt/.peelfs/snapshots").ok(), "one\nthree\ntwo\n");
    assert_eq!(other.status()["snapshots"]["count"], 0);
    other.sh(&format!("peelfs snapshot list {mnt:?}")).exits(0).says(&["three"]);
    other
        .sh(&format!("mkdir new; peelfs drive add {mnt:?} --cache new"))
        .exits(2)
        .says(&["--pool"]);
    other.sh(&format!("peelfs drive replace {mnt:?} {:?} new", pool.drives[0].path)).ok();

    other
        .sh(&format!("peelfs scrub --config peelfs.toml {mnt:?}"))
        .exits(2)
        .says(&["not the config of"]);
    other.sh(&format!("{inside}; peelfs upgrade dry-run")).exits(1).says(&["no pool is mounted"]);
    other.sh(&format!("{inside}; peelfs scrub file")).exits(2).says(&["not a mount point"]);
    other.sh("peelfs scrub d0").exits(1).says(&["no pool is mounted at d0", "peelfs list"]);
    other.sh("peelfs status peelfs.toml").exits(2).says(&["--config peelfs.toml"]);
}

#[test]
fn a_shell_that_is_left_in_an_old_mount_does_not_get_another_pool() {
    let sandbox = sandbox!(Root);
    let (pool, other) = (small_pool(&sandbox), small_pool(&sandbox));
    other.sh("mkdir -p home/peelfs; ln -s ../../peelfs.toml home/peelfs").ok();

    let script = format!(
        "export XDG_CONFIG_HOME=$PWD/home; unset PEELFS_CONFIG
         cd {:?}; peelfs snapshot create mnt && exit 1
         peelfs snapshot create ./mnt; cd mnt; umount -l ../mnt; peelfs snapshot create",
        pool.folder
    );
    other.sh(&script).exits(2).says(&["write ./mnt", "not clear which pool"]);
    assert_eq!(other.status()["snapshots"]["count"], 0);
    assert_eq!(pool.sh("peelfs snapshot list | grep -c 'T.*Z'").ok(), "1\n");
}

#[test]
fn list_shows_each_mounted_pool_once_and_says_when_its_daemon_is_dead() {
    let sandbox = sandbox!(Root, Tool("unshare"));
    let pool = small_pool(&sandbox);
    pool.sh("mkdir bound; mount --bind mnt bound").ok();
    let peelfs = format!("unshare --mount bash -c '{ALONE}; exec peelfs \"$@\"' -");

    let [row] = &listed(&pool, &peelfs)[..] else { panic!("not listed once") };
    assert_eq!((&row["state"], &row["margin"]), (&"healthy".into(), &1.into()));
    assert_eq!(row["config"].as_str(), pool.folder.join("peelfs.toml").to_str());
    assert_eq!(row["mountpoint"].as_str(), pool.mnt.to_str());
    pool.sh(&format!("{peelfs} list")).exits(0).says(&["MOUNTPOINT", "/mnt  healthy  1"]);

    pool.kill();
    assert_eq!(listed(&pool, &peelfs)[0]["state"], "dead");
}

#[test]
fn users_who_may_enter_the_mount_may_run_status_and_sync_and_nothing_else() {
    let sandbox = sandbox!(Root, Tool("setpriv"), Tool("unshare"));
    let pool = sandbox.pool(3, Directory, "");
    pool.sh("chmod a+rx .. .; install \"$(command -v peelfs)\" .; chmod 644 peelfs.toml").ok();
    let peelfs = format!("{USER} ./peelfs");
    let list =
        || listed(&pool, &format!("unshare --mount bash -c '{ALONE}; exec {peelfs} \"$@\"' -"));

    for closed in ["peelfs mount mnt", "peelfs mount -o allow_other mnt; chmod 700 mnt"] {
        pool.sh(closed).ok();
        for command in ["status", "sync", "status mnt", "sync mnt"] {
            pool.sh(&format!("{peelfs} {command}")).exits(1).says(&["ermission denied"]);
        }
        assert_eq!(list(), [] as [Value; 0]);
        pool.unmount();
    }

    pool.sh("peelfs mount -o allow_other mnt; chmod 777 mnt").ok();
    assert_eq!(json(&pool, &format!("{peelfs} status --json"))["state"], "healthy");
    assert_eq!(list()[0]["state"], "healthy");
    for command in ["scrub mnt", "unmount mnt", "snapshot create", "drive offline d0"] {
        pool.sh(&format!("{peelfs} {command}")).exits(1).says(&["permission denied"]);
    }

    // Not even the config is needed.
    pool.pull(&[2]);
    pool.sh(&format!("chmod 600 peelfs.toml; {peelfs} status mnt")).exits(3).says(&["degraded"]);
    let pid = &pool.status()["pid"];
    pool.sh(&format!("echo kept >mnt/file; {peelfs} sync mnt; kill -9 {pid}")).ok();
    assert_eq!(pool.sh("peelfs mount mnt; cat mnt/file").ok(), "kept\n");
}

#[test]
fn the_mount_of_the_last_release_is_found_too() {
    let sandbox = sandbox!(Tool(RELEASED));
    let pool = sandbox.blank_drives(&[Directory; 3]);
    pool.sh(&format!("{RELEASED:?} init d?; {RELEASED:?} mount mnt")).ok();
    let script =
        "unset PEELFS_CONFIG; peelfs scrub mnt >&2; cd mnt; peelfs sync; peelfs status --json";
    assert_eq!(json(&pool, script)["state"], "healthy");
}
