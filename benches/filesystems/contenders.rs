//! The filesystems that are compared, each surviving the loss of two of six devices.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};

use crate::machine::{Device, output, wait_until};
use crate::run;

pub const NAMES: [&str; 3] = ["peelfs", "btrfs", "zfs-fuse"];
pub const WIDTH: usize = 6;
const PEELFS: &str = env!("CARGO_BIN_EXE_peelfs");

/// A freshly made filesystem. The first [`WIDTH`] devices are its own; a detached one is away.
pub trait Contender {
    fn mount(&self, devices: &[Device]);
    fn unmount(&self);
    /// Returns false if this is not measured for it.
    fn scrub(&self) -> bool {
        false
    }
    /// Rebuilds the first device, which is away, onto a blank one; or returns `None` if this is not
    /// measured for it. Only the returned work is timed.
    fn replace<'a>(&'a self, _spare: &'a Device) -> Option<Box<dyn FnOnce() + 'a>> {
        None
    }
}

pub fn format(name: &str, scratch: &Path, devices: &[Device]) -> Box<dyn Contender> {
    fs::create_dir_all(scratch.join("mount")).unwrap();
    devices.iter().for_each(|device| drop(run!("wipefs", "--all", &device.path)));
    match name {
        "peelfs" => Box::new(Peelfs::format(scratch, devices)),
        "btrfs" => Box::new(Btrfs::format(scratch, devices)),
        _ => Box::new(Zfs::format(scratch, devices)),
    }
}

pub struct Peelfs {
    scratch: PathBuf,
}

impl Peelfs {
    fn drive(&self, number: usize) -> PathBuf {
        self.scratch.join(format!("drive{number}"))
    }

    pub fn command(&self, words: &[&str]) -> Command {
        let mut command = Command::new(PEELFS);
        command.args(words).env("PEELFS_CONFIG", self.scratch.join("peelfs.toml"));
        command
    }

    fn make_drive(&self, number: usize, device: &Device) {
        let eager = "nodiscard,lazy_itable_init=0,lazy_journal_init=0";
        run!("mkfs.ext4", "-q", "-F", "-E", eager, &device.path);
        self.mount_drive(number, device);
    }

    fn mount_drive(&self, number: usize, device: &Device) {
        fs::create_dir_all(self.drive(number)).unwrap();
        run!("mount", &device.path, self.drive(number));
    }

    fn unmount_drives(&self) {
        // Some are not mounted.
        drop(Command::new("umount").args((0..=WIDTH).map(|number| self.drive(number))).output());
    }

    pub fn format(scratch: &Path, devices: &[Device]) -> Self {
        let pool = Self { scratch: scratch.to_owned() };
        drop(fs::remove_file(scratch.join("peelfs.toml")));
        (0..WIDTH).for_each(|number| pool.make_drive(number, &devices[number]));
        output(pool.command(&["init", "--tolerate", "2"]).args((0..WIDTH).map(|n| pool.drive(n))));
        pool.unmount_drives();
        pool
    }

    /// Starts the daemon on drives that are mounted.
    pub fn start(&self) {
        output(self.command(&["mount"]).arg(self.scratch.join("mount")));
    }

    pub fn pid(&self) -> u64 {
        let status = output(&mut self.command(&["status", "--json"]));
        serde_json::from_str::<serde_json::Value>(&status).unwrap()["pid"].as_u64().unwrap()
    }
}

impl Contender for Peelfs {
    fn mount(&self, devices: &[Device]) {
        let present = devices[..WIDTH].iter().enumerate().filter(|(_, d)| !d.path.is_empty());
        present.for_each(|(number, device)| self.mount_drive(number, device));
        self.start();
    }

    fn unmount(&self) {
        output(self.command(&["unmount"]).arg(self.scratch.join("mount")));
        self.unmount_drives();
    }

    fn scrub(&self) -> bool {
        output(&mut self.command(&["scrub"]));
        true
    }

    fn replace<'a>(&'a self, spare: &'a Device) -> Option<Box<dyn FnOnce() + 'a>> {
        self.make_drive(WIDTH, spare);
        let mut command = self.command(&["drive", "replace"]);
        command.args([self.drive(0), self.drive(WIDTH)]);
        Some(Box::new(move || drop(output(&mut command))))
    }
}

struct Btrfs {
    mount: PathBuf,
}

impl Btrfs {
    fn format(scratch: &Path, devices: &[Device]) -> Self {
        let paths = devices[..WIDTH].iter().map(|device| &device.path);
        let words = ["-q", "-f", "--nodiscard", "-d", "raid6", "-m", "raid1c3"];
        output(Command::new("mkfs.btrfs").args(words).args(paths));
        Self { mount: scratch.join("mount") }
    }
}

impl Contender for Btrfs {
    fn mount(&self, devices: &[Device]) {
        let present: Vec<_> = devices[..WIDTH].iter().filter(|d| !d.path.is_empty()).collect();
        let mut options: Vec<_> = present.iter().map(|d| format!("device={}", d.path)).collect();
        options.extend((present.len() < WIDTH).then(|| "degraded".to_owned()));
        run!(
            "mount",
            "-o",
            options.join(",") + ",nodiscard,noatime",
            &present[0].path,
            &self.mount
        );
    }

    fn unmount(&self) {
        run!("umount", &self.mount);
    }

    fn scrub(&self) -> bool {
        run!("btrfs", "scrub", "start", "-B", &self.mount);
        true
    }

    fn replace<'a>(&'a self, spare: &'a Device) -> Option<Box<dyn FnOnce() + 'a>> {
        Some(Box::new(move || {
            run!(
                "btrfs",
                "replace",
                "start",
                "-B",
                "-f",
                "--nodiscard",
                "1",
                &spare.path,
                &self.mount
            );
        }))
    }
}

struct Zfs {
    scratch: PathBuf,
    daemon: std::cell::RefCell<Option<Child>>,
}

impl Zfs {
    const POOL: &str = "peelfs-bench";

    fn format(scratch: &Path, devices: &[Device]) -> Self {
        let zfs = Self { scratch: scratch.to_owned(), daemon: None.into() };
        zfs.start(devices);
        let links = (0..WIDTH).map(|number| scratch.join(format!("links/{number}")));
        let words = ["create", "-f", "-o", "ashift=12", "-O", "atime=off", "-m"];
        let mut create = Command::new("zpool");
        output(
            create.args(words).arg(scratch.join("mount")).args([Self::POOL, "raidz2"]).args(links),
        );
        zfs.unmount();
        zfs
    }

    /// A new daemon has an empty cache. It is shown only this benchmark's devices.
    fn start(&self, devices: &[Device]) {
        let links = self.scratch.join("links");
        drop(fs::remove_dir_all(&links));
        fs::create_dir(&links).unwrap();
        for (number, device) in
            devices[..WIDTH].iter().enumerate().filter(|(_, d)| !d.path.is_empty())
        {
            std::os::unix::fs::symlink(&device.path, links.join(number.to_string())).unwrap();
        }
        let daemon =
            Command::new("zfs-fuse").args(["-n", "--no-kstat-mount"]).stderr(Stdio::null()).spawn();
        self.daemon.replace(Some(daemon.unwrap()));
        let answers = || Command::new("zpool").arg("list").output().unwrap().status.success();
        wait_until("zfs-fuse", answers);
    }

    fn stop(&self) {
        if let Some(mut daemon) = self.daemon.take() {
            drop(daemon.kill().and_then(|()| daemon.wait()));
        }
    }
}

impl Contender for Zfs {
    fn mount(&self, devices: &[Device]) {
        self.start(devices);
        run!("zpool", "import", "-f", "-d", self.scratch.join("links"), Self::POOL);
    }

    fn unmount(&self) {
        let exported = || Command::new("zpool").args(["export", Self::POOL]).output().unwrap();
        wait_until("zpool export", || exported().status.success());
        self.stop();
        fs::create_dir_all(self.scratch.join("mount")).unwrap();
    }
}

impl Drop for Zfs {
    fn drop(&mut self) {
        self.stop();
    }
}
