//! fstab, systemd and the alert rules. What has to be installed is installed in a private mount namespace.
//!
//! `scripts/boot` tests the same files under a live systemd.

use std::fs;
use std::os::unix::net::UnixDatagram;
use std::time::Duration;

use rustix::process::Signal;

use crate::harness::{Directory, Outcome, Pool};

const PACKAGING: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/packaging");

/// Runs a script whose mounts nobody else sees.
pub fn isolated(pool: &Pool, script: &str) -> Outcome {
    // Its copies of other tests' mounts would keep their daemons and loop devices alive.
    let start = "findmnt -rno TARGET | grep /peelfs-test- | tac | xargs -r umount -cil || true";
    fs::write(pool.folder.join("script"), format!("{start}\n{script}")).unwrap();
    pool.sh("unshare --mount bash -euxo pipefail script")
}

/// Runs a script with peelfs in /usr/bin, these files of packaging/ in /sbin, and a file `fstab`.
pub fn installed(pool: &Pool, helpers: &str, options: &str, script: &str) -> Outcome {
    let install = format!(
        "mkdir bin sbin; ln -s \"$(command -v peelfs)\" bin
         for helper in {helpers}; do cp {PACKAGING:?}/$helper sbin; done
         mount -t overlay -o \"lowerdir=$PWD/sbin:/sbin\" overlay /sbin
         mount -t overlay -o \"lowerdir=$PWD/bin:/usr/bin\" overlay /usr/bin
         mount -t tmpfs tmpfs /usr/local; mount -t tmpfs tmpfs /run
         echo \"$PEELFS_CONFIG $PWD/mnt fuse.peelfs {options} 0 0\" >fstab
         unset PEELFS_CONFIG; hash -r"
    );
    isolated(pool, &format!("{install}\n{script}"))
}

#[test]
fn an_fstab_line_works_with_the_helpers_and_without() {
    let sandbox = sandbox!(Root, Tool("unshare"), Tool("/sbin/mount.fuse"));
    for helpers in ["mount.fuse.peelfs umount.fuse.peelfs", ""] {
        let pool = sandbox.pool(3, Directory, "");
        let options = "defaults,allow_other,noexec,noatime,nofail,_netdev,x-systemd.after=/mnt/a";
        let script = "mount --fstab fstab --all; mount --fstab fstab --all
                      findmnt -no FSTYPE,OPTIONS mnt
                      mount -o remount,sync mnt && exit 1
                      echo kept >mnt/file; umount -c \"$PWD/mnt\"
                      mount --fstab fstab -o ro \"$PWD/mnt\"
                      cat mnt/file; touch mnt/other && exit 1
                      peelfs unmount mnt";
        let outcome = installed(&pool, helpers, options, script).exits(0);
        let [mount, "kept"] = outcome.stdout.lines().collect::<Vec<_>>()[..] else {
            panic!("{outcome}");
        };
        for word in ["fuse.peelfs", "rw,nosuid,nodev,noexec", "allow_other"] {
            assert!(mount.contains(word), "{mount}");
        }
        outcome.says(&["cannot change the option sync", "Read-only file system"]);
    }
}

#[test]
fn a_mount_waits_for_late_drives_but_not_for_ever() {
    let sandbox = sandbox!(Root, Tool("unshare"));
    let pool = sandbox.pool(3, Directory, "");
    pool.pull(&[1, 2]);
    // Without the wait, the first mount would be refused.
    let script = "(sleep 1; mv d1.away d1; mv d2.away d2) &
                  mount --fstab fstab --all; peelfs status; umount -c \"$PWD/mnt\"
                  mv d2 late; mount --fstab fstab -o wait=1 \"$PWD/mnt\"
                  seq 99999 >mnt/file; peelfs sync; peelfs status && exit 1
                  mv late d2; until peelfs status >/dev/null; do sleep 0.2; done
                  umount -c \"$PWD/mnt\"";
    let outcome = installed(&pool, "mount.fuse.peelfs umount.fuse.peelfs", "nofail", script);
    outcome.exits(0).says(&["healthy: ", "degraded: "]);
    pool.mounted_without(&[0], || drop(pool.sh("seq 99999 | cmp - mnt/file").ok()));
}

#[test]
fn systemd_finds_no_fault_in_the_units() {
    let sandbox = sandbox!(Root, Tool("unshare"), Tool("systemd-analyze"));
    let pool = sandbox.blank_drives(&[]);
    let script = format!(
        "mkdir units; cp {PACKAGING:?}/*.{{service,timer}} units; cd units
         systemd-analyze verify --man=no ./peelfs{{@a.service,-scrub@a.{{service,timer}},-reorder.service}} 2>&1"
    );
    // It only warns of an unknown key, and also warns of the machine's own units.
    let warnings = installed(&pool, "", "", &script).ok();
    assert!(!warnings.contains("peelfs"), "{warnings}");
}

#[test]
fn the_units_command_reports_ready_and_commits_when_it_is_stopped() {
    let sandbox = sandbox!();
    let pool = sandbox.pool(3, Directory, "");
    let unit = fs::read_to_string(format!("{PACKAGING}/peelfs@.service")).unwrap();
    let command = unit.lines().find_map(|line| line.strip_prefix("ExecStart=/usr/bin/")).unwrap();
    let command = command.replace("/etc/peelfs/%i.toml", "peelfs.toml");
    let systemd = UnixDatagram::bind(pool.folder.join("notify")).unwrap();
    systemd.set_read_timeout(Some(Duration::from_secs(60))).unwrap();
    let variables = "MOUNTPOINT=mnt OPTIONS=wait=20; export NOTIFY_SOCKET=$PWD/notify";
    let service = pool.spawn(&format!("{variables}; exec {command}"));

    let mut message = [0; 64];
    let length = systemd.recv(&mut message).unwrap();
    assert_eq!(&message[..length], b"READY=1");
    assert!(pool.is_mounted());
    fs::write(pool.mnt.join("last"), "words").unwrap();
    service.signal(Signal::TERM);
    service.wait().ok();
    assert_eq!(pool.sh("peelfs extract out >&2; cat out/last").ok(), "words");
}

/// Runs the generator with the pool's config as /etc/peelfs/a.toml, and prints each line that it wrote.
fn generated(pool: &Pool, options: &str, preparation: &str) -> Outcome {
    let script = format!(
        "mkdir -p etc/peelfs out; cp peelfs.toml etc/peelfs/a.toml
         mount -t overlay -o \"lowerdir=$PWD/etc:/etc\" overlay /etc
         echo '/etc/peelfs/a.toml /mnt/my-pool fuse.peelfs {options} 0 0' >fstab
         {preparation}
         SYSTEMD_FSTAB=fstab {PACKAGING:?}/peelfs-generator out; cd out; grep -r ="
    );
    installed(pool, "", "", &script).exits(0)
}

#[test]
fn the_generator_orders_a_pools_units_after_its_drives_and_requires_none() {
    let sandbox = sandbox!(Root, Tool("unshare"), Tool("systemd-escape"));
    let pool = sandbox.pool(3, Directory, "");
    let units = pool.sh("systemd-escape --path --suffix mount \"$PWD\"{,/d0,/d1,/d2}").ok();
    pool.pull(&[1]);

    let written = generated(&pool, "nofail", "").stdout;
    let has = |line: &str| assert!(written.lines().any(|it| it == line), "{line}\n{written}");
    for unit in ["peelfs@a.service", "peelfs-scrub@a.service", r"mnt-my\x2dpool.mount"] {
        for mount in units.split_whitespace() {
            has(&format!("{unit}.d/50-peelfs.conf:After={mount}"));
        }
    }
    has(r"mnt-my\x2dpool.mount.d/50-peelfs.conf:TimeoutSec=10min");
    has("peelfs-reorder.path:PathChanged=/etc/peelfs");
    assert!(written.contains(r":After=mnt-my\x2dpool.mount"), "{written}");
    assert!(!written.contains("Requires"), "{written}");
}

#[test]
fn the_generator_warns_of_what_it_cannot_order_and_goes_on() {
    let sandbox = sandbox!(Root, Tool("unshare"));
    let pool = sandbox.pool(3, Directory, "");
    let lines = "echo \"/dev/a $PWD/d0 ext4 nofail\" >>fstab; echo \"far:/ $PWD/d1 nfs\" >>fstab
                 sed -i '1i /absent.toml /mnt/b fuse.peelfs x-systemd.mount-timeout=1h' fstab";
    let outcome = generated(&pool, "x-systemd.mount-timeout=1h", lines);

    let of_mount = outcome.stdout.lines().filter(|line| line.starts_with("mnt-my"));
    let after: Vec<_> = of_mount.filter(|line| line.contains(":After=")).collect();
    assert!(matches!(after[..], [only] if only.ends_with("-d0.mount")), "{outcome}");
    let fallback = outcome.stdout.lines().filter(|line| line.starts_with("mnt-b.mount"));
    assert!(
        matches!(Vec::from_iter(fallback)[..], [only] if only.ends_with("-d0.mount")),
        "{outcome}"
    );
    assert!(!outcome.stdout.contains("TimeoutSec"), "{outcome}");
    outcome.says(&["/d1, which is mounted later", "cannot read the config /absent.toml"]);
}

#[test]
fn every_metric_in_the_alert_rules_is_one_that_status_prints() {
    let sandbox = sandbox!();
    let pool = sandbox.pool(3, Directory, "");
    pool.mount();
    let metrics = pool.sh("peelfs scrub >&2; peelfs status --prometheus").ok();

    let rules = fs::read_to_string(format!("{PACKAGING}/prometheus/peelfs.rules.yml")).unwrap();
    let words = rules.split(|c: char| !c.is_ascii_alphanumeric() && c != '_');
    let mut named: Vec<_> = words.filter(|word| word.starts_with("peelfs_")).collect();
    assert!(!named.is_empty());
    named.retain(|name| !metrics.contains(&format!("\n{name}{{")));
    assert!(named.is_empty(), "status does not print {named:?}");
}
