//! The pool lock and the control socket, across namespaces, users and releases.

use std::io::{BufRead, BufReader};
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixListener, UnixStream};
use std::path::PathBuf;
use std::{fs, thread};

use crate::daemon::booting::isolated;
use crate::daemon::owners::{USER, USERS_MAY_MOUNT, users_pool};
use crate::harness::{Directory, Pool, eventually};

/// Release 0.1.0, which `scripts/build-released` makes.
pub const RELEASED: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/target/released/peelfs");
const FOLDERS: [&str; 3] = ["/run/peelfs", "/dev/shm", "/tmp"];
const STRANGER: u32 = 1004;

fn id(pool: &Pool) -> String {
    let config = fs::read_to_string(pool.folder.join("peelfs.toml")).unwrap();
    let line = config.lines().find_map(|line| line.strip_prefix("pool = ")).unwrap();
    line.trim_matches('"').to_owned()
}

/// The pool's socket files, with the control socket first.
pub fn sockets(pool: &Pool) -> Vec<PathBuf> {
    let id = id(pool);
    let entries = FOLDERS.iter().flat_map(fs::read_dir).flatten().flatten();
    let paths = entries.map(|entry| entry.path());
    let is_note = |path: &PathBuf| path.extension().is_some_and(|end| end == "mountpoint");
    paths.filter(|path| path.to_string_lossy().contains(&id) && !is_note(path)).collect()
}

fn abstract_name(pool: &Pool) -> SocketAddr {
    SocketAddr::from_abstract_name(format!("peelfs/{}", id(pool))).unwrap()
}

fn as_stranger<T: Send>(body: impl FnOnce() -> T + Send) -> T {
    let stranger = || {
        let user = rustix::process::Uid::from_raw(STRANGER);
        rustix::thread::set_thread_res_uid(user, user, user).unwrap();
        body()
    };
    thread::scope(|scope| scope.spawn(stranger).join().unwrap())
}

#[test]
fn a_command_in_another_network_namespace_reaches_the_daemon() {
    let sandbox = sandbox!(Root, Tool("unshare"));
    let pool = sandbox.pool(3, Directory, "");
    pool.mount();
    pool.sh("seq 99999 >mnt/before; unshare --net peelfs scrub; seq 99999 >mnt/after").ok();
    pool.sh("unshare --net --pid --fork peelfs status --json")
        .exits(0)
        .says(&["\"mounted\": true"]);
    pool.sh("mkdir second; unshare --net peelfs mount second").exits(1).says(&["already mounted"]);

    pool.sh("unshare --net peelfs unmount mnt").ok();
    assert_eq!(sockets(&pool), [] as [PathBuf; 0]);
    pool.mounted_without(&[], || drop(pool.sh("seq 99999 | cmp - mnt/after").ok()));
}

#[test]
fn of_mounts_that_race_in_network_namespaces_of_their_own_exactly_one_wins() {
    let sandbox = sandbox!(Root, Tool("unshare"));
    let pool = sandbox.pool(3, Directory, "");
    pool.sh("mkdir m0 m1 m2 m3").ok();
    for _ in 0..4 {
        let racers = [0, 1, 2, 3].map(|n| pool.spawn(&format!("unshare --net peelfs mount m{n}")));
        let codes = racers.map(|racer| racer.wait().code);
        let winners: Vec<_> = (0..4).filter(|&n| codes[n] == Some(0)).collect();
        assert_eq!(winners.len(), 1, "{codes:?}");
        pool.sh(&format!("date >m{0}/file; peelfs unmount m{0}", winners[0])).ok();
    }
}

#[test]
fn a_command_that_cannot_see_the_control_socket_is_refused() {
    let sandbox = sandbox!(Root, Tool("unshare"));
    let pool = sandbox.pool(3, Directory, "");
    // Each round hides more, until only the mount itself is left to show the daemon.
    let script = "peelfs mount mnt; mkdir -p /run/peelfs
        apart() { unshare --mount $1 sh -c \"for f in $2; do mount -t tmpfs tmpfs \\$f; done; $3\"; }
        for command in scrub sync 'unmount mnt'; do
            apart --net /run \"peelfs $command\" 2>a && exit 1
            apart '' '/run /dev/shm' \"peelfs $command\" 2>b && exit 1
            apart --net '/run /dev/shm' \"peelfs $command\" 2>c && exit 1
            grep 'takes commands only at /run/peelfs/' a
            grep 'takes commands only at /run/peelfs/' b
            grep 'cannot be reached from this container' c
        done
        echo kept >mnt/file; peelfs unmount mnt";
    isolated(&pool, script).ok();
}

#[test]
fn root_without_capabilities_in_a_chroot_cannot_command_the_daemon() {
    let sandbox = sandbox!(Root, Tool("unshare"), Tool("setpriv"));
    let pool = sandbox.pool(3, Directory, "");
    let script = "peelfs mount mnt
        mkdir -p jail/usr jail/dev; install \"$(command -v peelfs)\" peelfs.toml jail
        mount --bind -o ro /usr jail/usr; mount --rbind /dev jail/dev
        for lib in /lib*; do
            if [[ -L $lib ]]; then cp -P $lib jail; else mkdir jail$lib; mount --bind -o ro $lib jail$lib; fi
        done
        chroot jail /usr/bin/setpriv --bounding-set -all --inh-caps -all \
            /peelfs drive offline --config /peelfs.toml \"$PWD/d0\" && exit 1
        peelfs status; peelfs unmount mnt";
    isolated(&pool, script).exits(0).says(&["takes commands only at", "healthy"]);
}

#[test]
fn a_stranger_who_takes_every_name_blocks_nothing() {
    let sandbox = sandbox!(Root);
    let pool = sandbox.pool(3, Directory, "");
    let fakes = ["/dev/shm", "/tmp"]
        .map(|folder| format!("{folder}/peelfs-{}-{:016}.control", id(&pool), 0))
        .map(|path| tempfile::TempPath::try_from_path(path).unwrap());
    let name = abstract_name(&pool);
    let (squatter, _files) = as_stranger(|| {
        let files = fakes.each_ref().map(|path| UnixListener::bind(path).unwrap());
        (UnixListener::bind_addr(&name).unwrap(), files)
    });

    let work = "peelfs status; peelfs scrub; peelfs mount mnt; date >mnt/file; peelfs sync";
    pool.sh(&format!("{work}; peelfs unmount mnt")).ok();

    // Connecting to a listener whose queue is full would block.
    rustix::net::listen(&squatter, 0).unwrap();
    pool.sh(work).ok();
    assert_eq!(pool.status()["mounted"], true);

    drop(squatter);
    eventually("the daemon has the name, to keep the last release out", || {
        UnixStream::connect_addr(&name).is_ok()
    });
    pool.unmount();
}

#[test]
fn a_strangers_mount_under_the_pools_name_blocks_nothing() {
    let sandbox = sandbox!(Root, Tool("unshare"));
    let pool = sandbox.pool(3, Directory, "");
    // Nobody answers for this mount, so whoever asks it anything hangs.
    let script = format!(
        "mkdir fake; exec 9<>/dev/fuse
         mount -i -t fuse.peelfs -o fd=9,rootmode=40000,user_id={STRANGER},group_id={STRANGER} peelfs:{} fake
         peelfs scrub; peelfs mount mnt; peelfs sync; peelfs status --json; peelfs unmount mnt 2>&1",
        id(&pool)
    );
    let outcome = isolated(&pool, &script).exits(0);
    outcome.says(&["\"mounted\": true"]);
    assert!(!outcome.stdout.contains("fake"), "{outcome}");
}

#[test]
fn a_stranger_can_connect_to_no_socket_file() {
    let sandbox = sandbox!(Root);
    let pool = sandbox.pool(3, Directory, "");
    pool.sh("umask 0; peelfs mount mnt").ok();
    let sockets = sockets(&pool);
    assert_eq!(sockets.len(), 2);
    for socket in sockets {
        let refusal = as_stranger(|| UnixStream::connect(&socket)).unwrap_err();
        assert_eq!(refusal.kind(), std::io::ErrorKind::PermissionDenied);
    }
    pool.unmount();
}

#[test]
fn sockets_that_a_cleaner_deletes_come_back_and_those_of_a_killed_daemon_go() {
    let sandbox = sandbox!();
    let pool = sandbox.pool(3, Directory, "");
    pool.mount();
    sockets(&pool).iter().for_each(|socket| fs::remove_file(socket).unwrap());
    eventually("they are back", || sockets(&pool).len() == 2);
    pool.sh("peelfs sync").ok();

    pool.kill();
    assert_eq!(sockets(&pool).len(), 2);
    pool.sh("peelfs scrub").ok();
    assert_eq!(sockets(&pool), [] as [PathBuf; 0]);
}

#[test]
fn root_and_the_owner_find_each_others_daemon_with_any_config_and_no_environment() {
    let sandbox = sandbox!(Root, Tool("unshare"), Tool("setpriv"), Tool("fusermount3"));
    let pool = users_pool(&sandbox);
    let script = format!(
        "{USERS_MAY_MOUNT}
         cp peelfs.toml roots.toml; mkdir second
         user() {{ env -i PATH=/usr/bin:/bin unshare --net {USER} ./peelfs \"$@\"; }}
         is_mounted() {{ \"$@\" status --json | grep '\"mounted\": true'; }}

         user mount mnt; is_mounted peelfs --config roots.toml
         peelfs mount --config roots.toml second && exit 1
         peelfs sync; peelfs unmount mnt

         peelfs mount -o allow_other mnt; is_mounted user; user scrub
         user mount second && exit 1
         is_mounted {USER} unshare --map-root-user --net ./peelfs
         peelfs unmount mnt

         # Each gets past what the other's killed daemon leaves.
         kill_daemon() {{
             local pid=$(peelfs status --json | sed -En 's/.*\"pid\": ([0-9]+).*/\\1/p')
             kill -9 $pid; while [[ -e /proc/$pid/fd/0 ]]; do sleep 0.1; done
         }}
         user mount mnt; kill_daemon; peelfs mount mnt
         kill_daemon; user scrub; peelfs unmount mnt"
    );
    isolated(&pool, &script).exits(0).says(&["already mounted", "cleared a dead mount"]);
}

#[test]
fn a_flood_of_connections_is_turned_away_and_the_pool_goes_on() {
    let sandbox = sandbox!();
    let pool = sandbox.pool(3, Directory, "");
    pool.mount();
    let control = sockets(&pool).remove(0);
    let flood: Vec<_> = (0..100).map(|_| UnixStream::connect(&control).unwrap()).collect();
    let mut reply = String::new();
    BufReader::new(&flood[99]).read_line(&mut reply).unwrap();
    assert!(reply.contains("takes no more"), "{reply}");
    pool.sh("date >mnt/file; sync mnt/file").ok();

    drop(flood);
    eventually("commands are served again", || pool.sh("peelfs sync").code == Some(0));
    pool.unmount();
}

#[test]
fn a_daemon_of_the_last_release_is_seen_respected_and_unmounted() {
    let sandbox = sandbox!(Root, Tool("unshare"), Tool(RELEASED));
    let pool = sandbox.blank_drives(&[Directory; 3]);
    pool.sh(&format!("{RELEASED:?} init d?; {RELEASED:?} mount mnt; seq 99999 >mnt/file")).ok();

    assert_eq!(pool.status()["mounted"], true);
    pool.sh("peelfs sync; peelfs scrub").ok();
    pool.sh("mkdir second; peelfs mount second").exits(1).says(&["already mounted"]);
    pool.sh("unshare --net peelfs scrub").exits(1).says(&["cannot be reached"]);

    pool.sh("echo last >mnt/last").ok();
    assert_eq!(pool.sh("peelfs unmount mnt").exits(0).stderr, "");
    pool.mounted_without(&[], || {
        drop(pool.sh("seq 99999 | cmp - mnt/file; test -s mnt/last").ok())
    });
}

#[test]
fn the_last_release_is_kept_out_of_a_mounted_pool_and_told_why() {
    let sandbox = sandbox!(Tool(RELEASED));
    // It would refuse a pool from today's `init` for its format, whether that is mounted or not.
    let pool = sandbox.blank_drives(&[Directory; 3]);
    pool.sh(&format!("{RELEASED:?} init d?")).ok();
    pool.configure(&format!("log = {:?}", pool.log_file()));
    pool.sh("mkdir second; peelfs mount mnt").ok();
    for command in ["mount second", "scrub", "drive offline d0", "status", "unmount mnt"] {
        pool.sh(&format!("{RELEASED:?} {command}")).exits(1).says(&["same version of peelfs"]);
    }
    assert_eq!(pool.status()["state"], "healthy");
    pool.unmount();
}
