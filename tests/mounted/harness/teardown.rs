//! Undoing whatever a test has set up under its folder, in whichever state it stopped.

use std::ffi::OsStr;
use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::time::Duration;

use rustix::mount::{UnmountFlags, unmount};
use rustix::process::{Pid, Signal, kill_process, kill_process_group};

use super::within;

/// The mount points at or under `root`, newest first, each with its filesystem's type.
pub fn mounts_under(root: &Path) -> Vec<(PathBuf, String)> {
    let table = fs::read("/proc/self/mounts").unwrap();
    let entry = |line: &str| {
        let mut fields = line.split(' ').skip(1);
        let point = PathBuf::from(fields.next()?.replace("\\040", " "));
        point.starts_with(root).then_some((point, fields.next()?.to_owned()))
    };
    let table = String::from_utf8_lossy(&table);
    table.lines().rev().filter_map(entry).collect()
}

/// The living background daemons whose config lies under `root`.
pub fn daemons_under(root: &Path) -> Vec<Pid> {
    let ours = |process: fs::DirEntry| {
        let pid = Pid::from_raw(process.file_name().to_str()?.parse().ok()?)?;
        if fs::read(process.path().join("comm")).ok()? != b"peelfs\n" {
            return None;
        }
        let line = fs::read(process.path().join("cmdline")).ok()?;
        let words: Vec<_> = line.split(|&b| b == 0).map(OsStr::from_bytes).collect();
        let is_ours = |w: &[&OsStr]| w[0] == "--daemon" && Path::new(w[2]).starts_with(root);
        words.windows(3).any(is_ours).then_some(pid)
    };
    let processes = fs::read_dir("/proc").unwrap().flatten();
    processes.filter_map(ours).collect()
}

fn loop_devices_under(root: &Path) -> Vec<PathBuf> {
    let ours = |device: fs::DirEntry| {
        let image = fs::read_to_string(device.path().join("loop/backing_file")).ok()?;
        let is_ours = Path::new(&image).starts_with(root);
        is_ours.then(|| Path::new("/dev").join(device.file_name()))
    };
    let devices = fs::read_dir("/sys/block").into_iter().flatten().flatten();
    devices.filter_map(ours).collect()
}

fn attempt(program: &str, flag: &str, path: &Path) {
    let mut command = Command::new(program);
    let _ = command.arg(flag).arg(path).stderr(Stdio::null()).status();
}

/// Ends the process `groups` and the daemons, and frees mounts and loop devices. Returns whether
/// nothing is mounted under `root` any more.
pub fn release(root: &Path, groups: &[Pid]) -> bool {
    // First, since a process that waits for a frozen filesystem cannot even be killed.
    for (point, _) in mounts_under(root).iter().filter(|mount| mount.1 == "ext4") {
        attempt("fsfreeze", "--unfreeze", point);
    }
    for &group in groups {
        let _ = kill_process_group(group, Signal::KILL);
    }
    for daemon in daemons_under(root) {
        let _ = kill_process(daemon, Signal::KILL);
    }

    // A device that is in use goes with its last user. This cannot wait until after the unmounts,
    // since an image on a mount that is gone no longer has a path under `root`.
    for device in loop_devices_under(root) {
        attempt("losetup", "--detach", &device);
    }

    within(Duration::from_secs(10), || {
        for (point, _) in mounts_under(root) {
            if unmount(&point, UnmountFlags::FORCE | UnmountFlags::DETACH).is_err() {
                attempt("fusermount3", "-uz", &point);
            }
        }
        mounts_under(root).is_empty()
    })
}
