//! Root works on an ordinary user's pool.

use std::thread;
use std::time::Duration;

use rustix::process::Signal;

use crate::daemon::booting::isolated;
use crate::harness::{Directory, Files, Ntfs, Outcome, Pool, Sandbox, eventually};

/// Runs a command as the pool's owner.
pub const USER: &str = "setpriv --reuid 1003 --regid 1003 --clear-groups";

/// The start of an [`isolated`] script in which that user has a name, a home and the use of FUSE.
pub const USERS_MAY_MOUNT: &str = "\
    mkdir dev; mount -t tmpfs tmpfs dev; cp -a /dev/fuse dev; chmod 666 dev/fuse
    echo \"alice:x:1003:1003::$PWD:\" >dev/passwd; echo 'disks:x:2000:alice' >dev/group
    mount --bind dev/fuse /dev/fuse
    mount --bind dev/passwd /etc/passwd; mount --bind dev/group /etc/group";

/// A pool that the user has made, in the user's own folder. The program is there as `./peelfs`.
/// Beside that folder lies `../roots`, where only root may write.
pub fn users_pool(sandbox: &Sandbox) -> Pool<'_> {
    let pool = sandbox.blank_drives(&[Directory; 3]);
    let script = format!(
        "chmod a+rx ..; install \"$(command -v peelfs)\" .; install -d -m 775 ../roots
         chown 1003:1003 . d? mnt; {USER} ./peelfs init d?"
    );
    pool.sh(&script).ok();
    pool
}

#[test]
fn root_writes_nothing_through_a_link_on_a_users_drive() {
    let sandbox = sandbox!(Root, Tool("setpriv"));
    let pool = users_pool(&sandbox);
    pool.mount();
    let files = Files::sample(&pool, "files", 2);
    pool.unmount();

    let contents = "find ../roots -printf '%p %s %U %T@\\n'; cat ../roots/label";
    let before = pool.sh(&format!("echo precious >../roots/label; {contents}")).ok();
    pool.sh(&format!("{USER} sh -c 'rm -r d0/peelfs; ln -s ../../roots d0/peelfs'")).ok();
    // Whether it calls the drive failing or repairs it, it must keep out of the target.
    let _ = pool.sh("peelfs scrub");
    pool.mounted_without(&[], || files.verify());
    assert_eq!(pool.sh(contents).ok(), before);
}

#[test]
fn root_makes_no_drive_where_the_owner_could_not_and_gives_the_owner_those_it_makes() {
    let sandbox = sandbox!(Root, Tool("setpriv"));
    let pool = users_pool(&sandbox);
    let owner = format!("{USER} ./peelfs");
    let is_refused = |program: &str| {
        let outcome = pool.sh(&format!("{program} drive add ../roots"));
        assert_ne!(outcome.code, Some(0));
        outcome.says(&["chown 1003"]);
    };
    is_refused("peelfs");
    pool.mount();
    is_refused("peelfs");
    is_refused(&owner);
    assert_eq!(pool.sh("ls -A ../roots; grep roots peelfs.toml || true").ok(), "");

    Files::sample(&pool, "files", 2);
    pool.sh("install -d -o 1003 d3; peelfs drive add d3; peelfs rebalance").ok();
    pool.unmount();
    assert_eq!(pool.sh("test -f d3/peelfs.label; find d? peelfs.toml ! -uid 1003").ok(), "");
    pool.sh(&format!("{owner} scrub; {owner} status")).ok();
}

#[test]
fn a_users_hook_and_log_are_the_users_when_root_mounts_the_pool() {
    let sandbox = sandbox!(Root, Tool("unshare"), Tool("setpriv"));
    let pool = users_pool(&sandbox);
    pool.configure("log = '~/log'");
    pool.configure(r#"hook = 'echo "$(id -u) $(id -G) $USER ${SECRET-} $PEELFS_EVENT" >>told'"#);
    let script = format!(
        "{USERS_MAY_MOUNT}
         SECRET=roots peelfs mount -o allow_other mnt
         {USER} sh -c 'echo mine >mnt/file'; peelfs drive offline d0
         rm log; peelfs unmount mnt
         until [[ -s log ]]; do sleep 0.1; done; stat -c '%n %u %a' log; cat told"
    );
    isolated(&pool, &script)
        .exits(0)
        .says(&["log 1003 600\n", "1003 1003 2000 alice  drive-left\n"]);
}

#[test]
fn a_users_log_cannot_be_one_of_roots_files_and_does_not_cost_the_mount() {
    let sandbox = sandbox!(Root, Tool("setpriv"));
    let pool = users_pool(&sandbox);
    pool.configure("log = 'log'");
    pool.sh("install -m 660 /dev/null ../roots/file; ln -s ../roots/file log").ok();
    pool.sh("peelfs mount mnt").exits(0).says(&["cannot write the log", "as the user 1003"]);
    pool.unmount();

    // Nor does root follow a link that the user puts in the place of root's own log.
    pool.sh("chown root peelfs.toml; peelfs mount mnt").exits(2).says(&["cannot write the log"]);
    assert_eq!(pool.sh("cat ../roots/file").ok(), "");
}

/// Runs a command of root's that finds the config by itself, and `change` while it waits.
fn changed_while_waiting(pool: &Pool, command: &str, change: &str) -> Outcome {
    // A mount that waits for a drive holds the lock.
    pool.pull(&[2]);
    let holder = pool.spawn("exec peelfs mount --foreground -o wait=600 mnt");
    let id = "$(sed -En 's/^pool = \"(.*)\"/\\1/p' peelfs.toml)";
    eventually("it is held", || pool.sh(&format!("ls /run/peelfs/*{id}*")).code == Some(0));

    let mut waiting = pool.spawn(&format!("env -u PEELFS_CONFIG -u SUDO_UID peelfs {command}"));
    thread::sleep(Duration::from_secs(1));
    assert!(waiting.is_running());
    pool.sh(&format!("cp -p peelfs.toml saved; {change}")).ok();
    holder.signal(Signal::KILL);

    let outcome = waiting.wait();
    pool.sh("mv saved peelfs.toml").ok();
    pool.put_back(&[2]);
    outcome
}

#[test]
fn a_config_that_changes_while_root_waits_for_the_lock_is_checked_again() {
    let sandbox = sandbox!(Root, Tool("setpriv"));
    let pool = users_pool(&sandbox);
    let add_hook = "echo 'hook = \"touch ran\"' >>peelfs.toml";
    let other_pool = format!("sed -i 's/^pool.*/pool = \"{:032}\"/' peelfs.toml", 7);
    for (command, change, refusal) in [
        ("scrub", add_hook, "sets `hook` or `log`"),
        ("mount mnt", add_hook, "sets `hook` or `log`"),
        ("scrub", &other_pool, "another pool"),
        ("mount mnt", "chown 1004 peelfs.toml", "another owner"),
    ] {
        changed_while_waiting(&pool, command, change).exits(2).says(&[refusal]);
    }
    assert!(!pool.folder.join("ran").exists());
}

#[test]
fn root_keeps_its_rights_on_drives_of_several_owners_and_the_user_gets_no_say() {
    let sandbox = sandbox!(Root, Tool("setpriv"));
    let pool = users_pool(&sandbox);
    pool.sh("chown -R root d2; peelfs mount mnt").ok();
    Files::sample(&pool, "files", 2);
    assert_eq!(pool.status()["state"], "healthy");
    pool.sh(&format!("{USER} ./peelfs drive add ../roots")).exits(1).says(&["permission denied"]);
    pool.unmount();
}

#[test]
fn root_still_changes_a_users_config_that_was_moved_into_a_folder_of_roots() {
    let sandbox = sandbox!(Root, Tool("setpriv"));
    let pool = users_pool(&sandbox);
    let script = "chmod 755 .. ../roots; mv peelfs.toml ../roots; install -d -o 1003 d3
                  peelfs drive add d3 --config ../roots/peelfs.toml
                  grep -c pool0/d3 ../roots/peelfs.toml; stat -c %u ../roots/peelfs.toml";
    pool.sh(script).exits(0).says(&["1\n1003\n"]);
}

#[test]
fn a_daemon_that_can_start_no_thread_refuses_commands_and_goes_on_serving() {
    let sandbox = sandbox!(Root, Tool("unshare"), Tool("setpriv"), Tool("fusermount3"));
    let pool = users_pool(&sandbox);
    let script = format!(
        "{USERS_MAY_MOUNT}
         {USER} ./peelfs mount mnt; {USER} sh -c 'echo before >mnt/file; sync mnt/file'
         daemon=$(peelfs status --json | sed -En 's/.*\"pid\": ([0-9]+).*/\\1/p')
         limit=$({USER} prlimit --pid $daemon --nproc --noheadings --output SOFT)
         {USER} prlimit --pid $daemon --nproc=1:
         peelfs sync && exit 1
         {USER} sh -c 'echo after >>mnt/file'
         {USER} prlimit --pid $daemon --nproc=${{limit// }}:
         peelfs unmount mnt; peelfs extract out; cat out/file"
    );
    isolated(&pool, &script).exits(0).says(&["cannot start another thread", "before\nafter\n"]);
}

#[test]
fn a_user_can_use_drives_whose_files_all_belong_to_root() {
    let sandbox = sandbox!(Loop, Tool("setpriv"), Tool("mkfs.ntfs"), Tool("ntfs-3g"));
    let pool = sandbox.blank_drives(&[Ntfs(64); 2]);
    let script = format!(
        "chmod a+rx ..; install \"$(command -v peelfs)\" .; chown 1003:1003 .
         {USER} ./peelfs init d0 d1; {USER} ./peelfs scrub; {USER} ./peelfs status
         stat -c %u d0/peelfs/ballast-0"
    );
    assert!(pool.sh(&script).ok().ends_with("\n0\n"));
}

#[test]
fn root_makes_a_pool_from_a_users_config_only_if_it_names_that_config() {
    let sandbox = sandbox!(Root);
    let pool = sandbox.blank_drives(&[Directory; 2]);
    pool.sh("echo \"drives = ['d0', 'd1']\" >peelfs.toml; chown 1003 . peelfs.toml").ok();

    let found = pool.sh("env -u PEELFS_CONFIG -u SUDO_UID peelfs init");
    found.exits(2).says(&["belongs to another user", "--config"]);
    assert_eq!(pool.sh("find d? -mindepth 1").ok(), "");
    pool.sh("chmod a+rx ..; peelfs init --config peelfs.toml; peelfs status").ok();
}

#[test]
fn root_heeds_the_owners_lock_although_every_drive_is_slow_to_answer() {
    let sandbox =
        sandbox!(Root, Tool("unshare"), Tool("setpriv"), Tool("fusermount3"), Tool("strace"));
    let pool = users_pool(&sandbox);
    // Root's own config does not tell whose pool it is, so only the labels can.
    let script = format!(
        "{USERS_MAY_MOUNT}
         cp peelfs.toml roots.toml; {USER} ./peelfs mount mnt
         labels=(); for label in \"$PWD\"/d[0-9]/peelfs.label; do labels+=(-P \"$label\"); done
         strace -f -o /dev/null \"${{labels[@]}}\" -e trace=statx -e inject=statx:delay_enter=3500ms \\
             peelfs status --json --config roots.toml | grep '\"mounted\"' || true
         peelfs unmount mnt"
    );
    assert_eq!(isolated(&pool, &script).ok().trim(), "\"mounted\": true,");
}
