//! The filesystems that are compared. Those on several devices survive the loss of two.

use std::cell::RefCell;
use std::fs;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};

use crate::machine::{Device, output, wait_until};
use crate::null::Null;
use crate::run;

/// How many devices a filesystem gets, unless a row says otherwise.
pub const WIDTH: usize = 6;

/// Work that has been prepared, so that only the work itself is timed.
pub type Job<'a> = Box<dyn FnOnce() + 'a>;

/// A freshly made filesystem. A method gives `None` or false for what is not measured on it.
pub trait Contender {
    /// Takes the devices that the filesystem was made on. A detached one is away.
    fn mount(&self, devices: &[Device]);
    fn unmount(&self);

    /// How many devices may be away.
    fn tolerance(&self) -> usize {
        2
    }

    fn scrub(&self) -> Option<Job<'_>> {
        None
    }

    /// Rebuilds the first device, which is away, onto a spare one.
    fn replace<'a>(&'a self, _spare: &'a Device) -> Option<Job<'a>> {
        None
    }

    /// Puts scattered files in order.
    fn compact(&self) -> bool {
        false
    }

    /// The bytes that file data takes, before parity.
    fn data_bytes(&self) -> Option<u64> {
        None
    }

    /// The most MiB that the daemon has had resident since the mount.
    fn peak_memory(&self) -> Option<f64> {
        None
    }
}

pub fn format(name: &str, scratch: &Path, devices: &[Device]) -> Box<dyn Contender> {
    fs::create_dir_all(scratch.join("mount")).unwrap();
    output(Command::new("wipefs").arg("--all").args(devices.iter().map(|device| &device.path)));
    match name {
        "peelfs" => Box::new(Peelfs::format(scratch, devices)),
        "uncompressed" => Box::new(Peelfs::format_with(scratch, devices, &["--compress", "none"])),
        "encrypted" => Box::new(Peelfs::format_encrypted(scratch, devices)),
        "btrfs" => Box::new(Btrfs::format(scratch.join("mount"), devices)),
        "btrfs-zstd" => Box::new(Btrfs {
            options: ",compress=zstd:1",
            ..Btrfs::format(scratch.join("mount"), devices)
        }),
        "gocryptfs" => Box::new(Gocryptfs::format(scratch, devices)),
        "zfs-fuse" => Box::new(Zfs::format(scratch, devices)),
        "ext4" => Box::new(Ext4::format(scratch, &devices[0])),
        "null-fuse" => Box::new(NullFuse::format(scratch)),
        _ => unreachable!("no filesystem is called {name}"),
    }
}

/// The inode tables and the journal are left unwritten, so that a large sparse device stays sparse.
fn make_ext4(device: &Device) {
    let lazy = "nodiscard,lazy_itable_init=1,lazy_journal_init=1";
    run!("mkfs.ext4", "-q", "-F", "-E", lazy, &device.path);
}

/// The options keep ext4 from setting itself up in the background, while work is being timed.
fn mount_ext4(device: &Device, folder: &Path) {
    fs::create_dir_all(folder).unwrap();
    run!(
        "mount",
        "-t",
        "ext4",
        "-o",
        "noinit_itable,no_prefetch_block_bitmaps",
        &device.path,
        folder
    );
}

/// Returns the path of a file with a passphrase.
fn write_key_file(scratch: &Path) -> String {
    let path = scratch.join("key");
    fs::write(&path, "only for the benchmark\n").unwrap();
    path.to_str().unwrap().to_owned()
}

/// One plain disk.
struct Ext4 {
    mount: PathBuf,
}

impl Ext4 {
    fn format(scratch: &Path, device: &Device) -> Self {
        make_ext4(device);
        Self { mount: scratch.join("mount") }
    }
}

impl Contender for Ext4 {
    fn mount(&self, devices: &[Device]) {
        mount_ext4(&devices[0], &self.mount);
    }

    fn unmount(&self) {
        run!("umount", &self.mount);
    }

    fn tolerance(&self) -> usize {
        0
    }
}

struct NullFuse {
    mount: PathBuf,
    null: Null,
    session: RefCell<Option<fuser::BackgroundSession>>,
}

impl NullFuse {
    fn format(scratch: &Path) -> Self {
        let mount = scratch.join("mount");
        Self { null: Null::new(&mount), mount, session: None.into() }
    }
}

impl Contender for NullFuse {
    fn mount(&self, _: &[Device]) {
        self.session.replace(Some(self.null.mount(&self.mount)));
    }

    fn unmount(&self) {
        self.session.take().unwrap().umount_and_join().unwrap();
    }
}

pub struct Peelfs {
    scratch: PathBuf,
    width: usize,
}

impl Peelfs {
    pub fn drive(&self, number: usize) -> PathBuf {
        self.scratch.join(format!("drive{number}"))
    }

    pub fn command(&self, words: &[&str]) -> Command {
        let program = std::env::var_os("PEELFS_BENCH_BINARY");
        let mut command = Command::new(program.unwrap_or(env!("CARGO_BIN_EXE_peelfs").into()));
        command.args(words).env("PEELFS_CONFIG", self.scratch.join("peelfs.toml"));
        command
    }

    fn make_drive(&self, number: usize, device: &Device) {
        make_ext4(device);
        mount_ext4(device, &self.drive(number));
    }

    pub fn mount_drives(&self, devices: &[Device]) {
        let present = devices.iter().enumerate().filter(|(_, d)| d.is_attached());
        present.for_each(|(number, device)| mount_ext4(device, &self.drive(number)));
    }

    pub fn unmount_drives(&self) {
        // Some are not mounted.
        drop(
            Command::new("umount").args((0..=self.width).map(|number| self.drive(number))).output(),
        );
    }

    pub fn format(scratch: &Path, devices: &[Device]) -> Self {
        Self::format_with(scratch, devices, &[])
    }

    fn format_encrypted(scratch: &Path, devices: &[Device]) -> Self {
        let key_file = write_key_file(scratch);
        let pool = Self::format_with(scratch, devices, &["--encrypt", "--key-file", &key_file]);

        let config = scratch.join("peelfs.toml");
        let text = fs::read_to_string(&config).unwrap();
        fs::write(config, format!("key_file = {key_file:?}\n{text}")).unwrap();
        pool
    }

    fn format_with(scratch: &Path, devices: &[Device], options: &[&str]) -> Self {
        devices.iter().for_each(make_ext4);
        Self::on_filesystems(scratch, devices, options)
    }

    /// For devices that have an empty ext4 already.
    pub fn on_filesystems(scratch: &Path, devices: &[Device], options: &[&str]) -> Self {
        let pool = Self { scratch: scratch.to_owned(), width: devices.len() };
        drop(fs::remove_file(scratch.join("peelfs.toml")));
        pool.mount_drives(devices);
        let mut init = pool.command(&["init", "--tolerate", "2"]);
        output(init.args(options).args((0..pool.width).map(|n| pool.drive(n))));
        pool.unmount_drives();
        pool
    }

    /// Starts the daemon on drives that are mounted.
    pub fn start(&self) {
        output(self.command(&["mount"]).arg(self.scratch.join("mount")));
    }

    pub fn pid(&self) -> u64 {
        self.status()["pid"].as_u64().unwrap()
    }

    pub fn status(&self) -> serde_json::Value {
        // The exit code is not 0 while the pool is degraded.
        let status = self.command(&["status", "--json"]).output().unwrap().stdout;
        serde_json::from_slice(&status).unwrap()
    }
}

impl Contender for Peelfs {
    fn mount(&self, devices: &[Device]) {
        self.mount_drives(devices);
        self.start();
    }

    fn unmount(&self) {
        output(self.command(&["unmount"]).arg(self.scratch.join("mount")));
        self.unmount_drives();
    }

    fn scrub(&self) -> Option<Job<'_>> {
        Some(Box::new(|| drop(output(&mut self.command(&["scrub"])))))
    }

    fn compact(&self) -> bool {
        output(&mut self.command(&["compact"]));
        true
    }

    /// This is taken from the column files, so it includes their padding and the tree.
    fn data_bytes(&self) -> Option<u64> {
        let status = self.status();
        let used = status["drives"].as_array()?.iter().map(|drive| drive["used"].as_u64());
        Some(used.sum::<Option<u64>>()? * (self.width as u64 - 2) / self.width as u64)
    }

    fn peak_memory(&self) -> Option<f64> {
        let status = fs::read_to_string(format!("/proc/{}/status", self.pid())).unwrap();
        let peak = status.lines().find_map(|line| line.strip_prefix("VmHWM:")).unwrap();
        Some(peak.trim().trim_end_matches(" kB").parse::<f64>().unwrap() / 1024.0)
    }

    fn replace<'a>(&'a self, spare: &'a Device) -> Option<Job<'a>> {
        self.make_drive(self.width, spare);
        let mut command = self.command(&["drive", "replace"]);
        command.args([self.drive(0), self.drive(self.width)]);
        Some(Box::new(move || drop(output(&mut command))))
    }
}

struct Btrfs {
    mount: PathBuf,
    /// Further mount options, each after a comma.
    options: &'static str,
}

impl Btrfs {
    fn format(mount: PathBuf, devices: &[Device]) -> Self {
        let paths = devices.iter().map(|device| &device.path);
        let words = ["-q", "-f", "--nodiscard", "-d", "raid6", "-m", "raid1c3"];
        output(Command::new("mkfs.btrfs").args(words).args(paths));
        Self { mount, options: "" }
    }
}

impl Contender for Btrfs {
    fn mount(&self, devices: &[Device]) {
        let present: Vec<_> = devices.iter().filter(|d| d.is_attached()).collect();
        let mut options: Vec<_> = present.iter().map(|d| format!("device={}", d.path)).collect();
        options.extend((present.len() < devices.len()).then(|| "degraded".to_owned()));
        run!(
            "mount",
            "-o",
            options.join(",") + ",nodiscard,noatime" + self.options,
            &present[0].path,
            &self.mount
        );
    }

    fn unmount(&self) {
        run!("umount", &self.mount);
    }

    fn data_bytes(&self) -> Option<u64> {
        let usage = run!("btrfs", "filesystem", "df", "--raw", &self.mount);
        usage.lines().find(|line| line.starts_with("Data"))?.split("used=").nth(1)?.parse().ok()
    }

    fn scrub(&self) -> Option<Job<'_>> {
        Some(Box::new(|| drop(run!("btrfs", "scrub", "start", "-B", &self.mount))))
    }

    fn replace<'a>(&'a self, spare: &'a Device) -> Option<Job<'a>> {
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

/// gocryptfs with its defaults, on btrfs.
struct Gocryptfs {
    below: Btrfs,
    key_file: String,
    mount: PathBuf,
}

impl Gocryptfs {
    fn format(scratch: &Path, devices: &[Device]) -> Self {
        let (below, key_file) =
            (Btrfs::format(scratch.join("below"), devices), write_key_file(scratch));
        fs::create_dir_all(&below.mount).unwrap();
        below.mount(devices);
        run!("gocryptfs", "-q", "-init", "-passfile", &key_file, &below.mount);
        below.unmount();
        Self { below, key_file, mount: scratch.join("mount") }
    }
}

impl Contender for Gocryptfs {
    fn mount(&self, devices: &[Device]) {
        self.below.mount(devices);
        let mut mount = Command::new("gocryptfs");
        mount.args(["-q", "-passfile", &self.key_file]).args([&self.below.mount, &self.mount]);
        // Its daemon may keep the output open, so that is not waited for.
        assert!(mount.stdout(Stdio::null()).stderr(Stdio::null()).status().unwrap().success());
    }

    fn unmount(&self) {
        run!("umount", &self.mount);
        let unmounted = || Command::new("umount").arg(&self.below.mount).output().unwrap();
        wait_until("gocryptfs to end", || unmounted().status.success());
    }
}

struct Zfs {
    scratch: PathBuf,
    daemon: RefCell<Option<Child>>,
}

impl Zfs {
    const POOL: &str = "peelfs-bench";

    fn format(scratch: &Path, devices: &[Device]) -> Self {
        let zfs = Self { scratch: scratch.to_owned(), daemon: None.into() };
        zfs.start(devices);
        let links = (0..devices.len()).map(|number| scratch.join(format!("links/{number}")));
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
        for (number, device) in devices.iter().enumerate().filter(|(_, d)| d.is_attached()) {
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
