//! The words and flags that mount(8) passes on, with peelfs's helper and through mount.fuse.

use crate::daemon::booting::installed;
use crate::harness::Directory;

const HELPERS: &str = "mount.fuse.peelfs umount.fuse.peelfs";

#[test]
fn a_remount_makes_a_pool_read_only_and_durable_and_then_writable_again() {
    let sandbox = sandbox!(Root, Tool("unshare"), Tool("/sbin/mount.fuse"));
    for helpers in [HELPERS, ""] {
        let pool = sandbox.pool(3, Directory, "");
        let script =
            "mount --fstab fstab --all; pid=$(peelfs status --json | grep -oP 'pid\": \\K\\d+')
                      (exec 3>mnt/file; mount -o remount,ro mnt) && exit 1
                      mount -o remount,ro mnt; touch mnt/file && exit 1
                      mount -o remount,rw mnt; findmnt -no OPTIONS mnt
                      echo kept >mnt/file; mount -o remount,ro mnt; kill -9 $pid

                      peelfs mount -o ro mnt; cat mnt/file
                      mount -o remount,rw mnt && exit 1
                      peelfs unmount mnt";
        installed(&pool, helpers, "allow_other,noexec,dirsync", script).exits(0).says(&[
            "open for writing",
            "Read-only file system",
            "rw,nosuid,nodev,noexec,noatime,dirsync",
            "kept\n",
            "was opened read-only",
        ]);
    }
}

#[test]
fn each_ordinary_word_works_or_is_warned_of() {
    let sandbox = sandbox!(Root, Tool("unshare"));
    let pool = sandbox.pool(3, Directory, "");
    let script = "mount --fstab fstab --all; findmnt -no OPTIONS mnt
                  ln -s . mnt/link; ls mnt/link/ && exit 1
                  peelfs unmount mnt

                  mount --fstab fstab -o discard \"$PWD/mnt\" && exit 1
                  mount --fstab fstab -s -o discard \"$PWD/mnt\"; peelfs unmount mnt
                  peelfs mount -o 'diratime,context=\"a:b:c:s0:c1,c2\"' mnt; peelfs unmount mnt";
    let outcome = installed(&pool, HELPERS, "strictatime,nosymfollow,silent,sync,async", script);
    outcome.exits(0).says(&[
        "rw,nosuid,nodev,noatime,nosymfollow,user_id",
        "Too many levels of symbolic links",
        "\"strictatime\" has no effect",
        "unknown mount option \"discard\"",
        "\"discard\" has no effect",
        "\"diratime\" has no effect",
        "c1,c2",
    ]);
}

#[test]
fn suid_and_dev_are_honoured_where_they_were_given_and_nowhere_else() {
    let sandbox = sandbox!(Root, Tool("unshare"), Tool("/sbin/mount.fuse"));
    for helpers in [HELPERS, ""] {
        let pool = sandbox.pool(3, Directory, "");
        let script =
            "show() { mount \"$@\" \"$PWD/mnt\"; findmnt -no VFS-OPTIONS mnt; peelfs unmount mnt; }
                      show --fstab fstab
                      show --fstab fstab -o nosuid
                      show -t fuse.peelfs -o dev \"$PWD/peelfs.toml\"
                      show -t fuse.peelfs -o defaults \"$PWD/peelfs.toml\"";
        let shown = installed(&pool, helpers, "suid,dev", script).ok();
        assert_eq!(
            shown,
            "rw,noatime\nrw,nosuid,noatime\nrw,nosuid,noatime\nrw,nosuid,nodev,noatime\n"
        );
    }
}

#[test]
fn a_pool_can_be_mounted_in_another_namespace() {
    let sandbox = sandbox!(Root, Tool("unshare"), Tool("nsenter"));
    let pool = sandbox.pool(3, Directory, "");
    let script = "unshare --mount sh -c 'touch ready; exec sleep 100' & other=$!
                  trap 'kill $other' EXIT; until [[ -e ready ]]; do sleep 0.05; done
                  mount -N $other -t fuse.peelfs \"$PWD/peelfs.toml\" \"$PWD/mnt\"
                  findmnt mnt && exit 1
                  findmnt -N $other -no FSTYPE \"$PWD/mnt\"
                  nsenter -m -t $other peelfs unmount \"$PWD/mnt\"";
    assert_eq!(installed(&pool, HELPERS, "", script).ok(), "fuse.peelfs\n");
}
