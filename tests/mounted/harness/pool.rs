//! A pool in a folder of its own: the drives `d0`, `d1`, ..., `mnt` and `peelfs.toml`.

use std::fs;
use std::path::PathBuf;

use rustix::process::{Signal, kill_process};
use serde_json::Value;

use super::drive::Drive;
use super::process::{Outcome, Process};
use super::{Medium, Sandbox, eventually, teardown, within};

pub struct Pool<'a> {
    sandbox: &'a Sandbox,
    pub folder: PathBuf,
    pub mnt: PathBuf,
    pub drives: Vec<Drive<'a>>,
}

impl Sandbox {
    /// A pool, not yet mounted, of `count` equal drives. `flags` go to `peelfs init`.
    pub fn pool(&self, count: usize, medium: Medium, flags: &str) -> Pool<'_> {
        let pool = self.blank_drives(&vec![medium; count]);
        pool.init(flags);
        pool
    }

    /// The makings of a pool, before [`Pool::init`].
    pub fn blank_drives(&self, media: &[Medium]) -> Pool<'_> {
        let mut names = (0..).map(|number| self.root().join(format!("pool{number}")));
        let folder = names.find(|name| fs::create_dir(name).is_ok()).unwrap();
        let mut pool = Pool { sandbox: self, mnt: folder.join("mnt"), folder, drives: Vec::new() };
        fs::create_dir(&pool.mnt).unwrap();
        media.iter().for_each(|&medium| pool.plug_in(medium));
        pool
    }
}

impl<'a> Pool<'a> {
    /// Makes the next drive, without telling peelfs.
    pub fn plug_in(&mut self, medium: Medium) {
        let path = self.folder.join(format!("d{}", self.drives.len()));
        self.drives.push(Drive::new(self.sandbox, path, medium));
    }

    #[track_caller]
    pub fn init(&self, flags: &str) {
        let last = self.drives.len() - 1;
        self.sh(&format!("peelfs init {flags} d{{0..{last}}}")).ok();
        self.configure(&format!("log = {:?}", self.log_file()));
        // The least there is, so that reads reach the drives.
        self.configure("read_cache = \"1M\"");
    }

    /// Where its daemon logs.
    pub fn log_file(&self) -> PathBuf {
        self.folder.with_extension("log")
    }

    /// Adds a line to the config.
    pub fn configure(&self, line: &str) {
        let file = self.folder.join("peelfs.toml");
        let rest = fs::read_to_string(&file).unwrap();
        fs::write(file, format!("{line}\n{rest}")).unwrap();
    }

    /// Runs a bash script in the pool's folder.
    pub fn sh(&self, script: &str) -> Outcome {
        self.spawn(script).wait()
    }

    pub fn spawn(&self, script: &str) -> Process<'a> {
        self.sandbox.spawn_in(&self.folder, script)
    }

    #[track_caller]
    pub fn mount(&self) {
        self.sh("peelfs mount mnt").ok();
        assert!(self.is_mounted());
    }

    #[track_caller]
    pub fn unmount(&self) {
        self.sh("peelfs unmount mnt").ok();
        assert!(!self.is_mounted());
    }

    pub fn is_mounted(&self) -> bool {
        !teardown::mounts_under(&self.mnt).is_empty()
    }

    /// Signals the background daemon.
    pub fn signal(&self, signal: Signal) {
        let daemons = teardown::daemons_under(&self.folder);
        assert!(!daemons.is_empty(), "no daemon runs");
        for daemon in daemons {
            let _ = kill_process(daemon, signal);
        }
    }

    /// `kill -9` of the background daemon. Its dead mount stays.
    pub fn kill(&self) {
        self.signal(Signal::KILL);
        eventually("the daemon ends", || teardown::daemons_under(&self.folder).is_empty());
    }

    pub fn pull(&self, drives: &[usize]) {
        drives.iter().for_each(|&index| self.drives[index].pull());
    }

    pub fn put_back(&self, drives: &[usize]) {
        (drives.iter()).for_each(|&index| self.drives[index].put_back());
    }

    /// Mounts the unmounted pool without these drives for the length of `check`.
    #[track_caller]
    pub fn mounted_without(&self, drives: &[usize], check: impl FnOnce()) {
        eprintln!("without the drives {drives:?}");
        self.pull(drives);
        self.mount();
        check();
        self.unmount();
        self.put_back(drives);
    }

    /// `status --json`, whose exit code must agree with it.
    #[track_caller]
    pub fn status(&self) -> Value {
        let outcome = self.sh("peelfs status --json");
        let status: Value =
            serde_json::from_str(&outcome.stdout).unwrap_or_else(|_| panic!("{outcome}"));
        let code = match status["state"].as_str() {
            Some("healthy") => 0,
            Some("degraded") => 3,
            _ => 4,
        };
        let _ = outcome.exits(code);
        status
    }

    /// What `status` says of the drive at this index's path.
    #[track_caller]
    pub fn drive_status(&self, index: usize) -> Value {
        let (status, path) = (self.status(), self.drives[index].path.to_str());
        let mut drives = status["drives"].as_array().unwrap().iter();
        let drive = drives.find(|drive| drive["path"].as_str() == path);
        drive.unwrap_or_else(|| panic!("{status:#}")).clone()
    }

    /// The errors of all kinds that are counted against a drive.
    pub fn errors(&self, index: usize) -> u64 {
        let drive = self.drive_status(index);
        let kinds = ["read_errors", "write_errors", "checksum_errors"];
        kinds.iter().map(|kind| drive[kind].as_u64().unwrap()).sum()
    }

    #[track_caller]
    pub fn await_drive(&self, index: usize, state: &str) {
        self.await_status(&format!("d{index} {state}"), || {
            self.drive_status(index)["state"] == state
        });
    }

    #[track_caller]
    pub fn await_state(&self, state: &str, margin: u64) {
        self.await_status(&format!("{state} with margin {margin}"), || {
            let status = self.status();
            status["state"] == state && status["margin"] == margin
        });
    }

    #[track_caller]
    fn await_status(&self, wanted: &str, condition: impl FnMut() -> bool) {
        let is_reached = within(std::time::Duration::from_secs(40), condition);
        assert!(is_reached, "never {wanted}: {}", self.sh("peelfs status"));
    }
}
