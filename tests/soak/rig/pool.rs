//! The pool's daemon and commands.

use std::fs::{self, File};
use std::io::{Read, Seek, Write};
use std::os::unix::process::ExitStatusExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command};
use std::time::Duration;
use std::{fmt, thread};

use serde_json::Value;

use super::drive::Drive;
use super::site::Site;
use super::within;

/// Drives `d0`, `d1` and so on, and a mount point. The daemon may end only when it is told to.
pub struct Pool {
    binary: PathBuf,
    folder: PathBuf,
    drives: Vec<Drive>,
    daemon: Option<Child>,
    site: Site,
}

/// A command that is running.
pub struct Running {
    arguments: String,
    child: Child,
    output: File,
}

/// A command that has ended.
pub struct Outcome {
    arguments: String,
    /// `None` if a signal ended it.
    pub code: Option<i32>,
    output: String,
}

impl Pool {
    /// Makes `drives` drives, and a pool of the first `members` of them.
    pub fn create(binary: &Path, drives: usize, members: usize, tolerance: usize) -> Pool {
        let site = Site::new();
        let folder = site.root().join("pool");
        fs::create_dir_all(folder.join("mnt")).unwrap();
        let drives = (0..drives).map(|index| Drive::new(&site, &folder, index)).collect();
        let pool = Pool { binary: binary.to_owned(), folder, drives, daemon: None, site };

        let paths: String = (0..members).map(|index| format!(" d{index}")).collect();
        pool.run(&format!("init --tolerate {tolerance}{paths}"));

        // The least there is, so that reads reach the drives.
        let config = pool.folder.join("peelfs.toml");
        let rest = fs::read_to_string(&config).unwrap();
        fs::write(config, format!("read_cache = \"1M\"\nnode_cache = \"1M\"\n{rest}")).unwrap();
        pool
    }

    pub fn mount_point(&self) -> PathBuf {
        self.folder.join("mnt")
    }

    pub fn drive(&self, index: usize) -> &Drive {
        &self.drives[index]
    }

    pub fn pull(&self, drives: &[usize]) {
        for &index in drives {
            self.note(&format!("pulling d{index}"));
            self.drives[index].pull();
        }
    }

    pub fn put_back(&self, drives: &[usize]) {
        for &index in drives {
            self.note(&format!("putting back d{index}"));
            self.drives[index].put_back(&self.site);
        }
    }

    /// Names the next step in the log, and gives it a time-out of its own.
    pub fn begin(&self, step: &str) {
        self.site.begin(step);
    }

    pub fn note(&self, line: &str) {
        self.site.log().write_all(format!("soak:   {line}\n").as_bytes()).unwrap();
    }

    pub fn mount(&mut self) {
        self.start_daemon("mount --foreground mnt");
    }

    /// Mounts so that nothing is repaired, and absent drives miss nothing.
    pub fn mount_read_only(&mut self) {
        self.start_daemon("mount --foreground -o ro mnt");
    }

    fn start_daemon(&mut self, arguments: &str) {
        let mut command = self.command(arguments);
        let mount_point = self.mount_point();
        let daemon = self
            .daemon
            .insert(self.site.spawn(command.stdout(self.site.log()).stderr(self.site.log())));

        // On the dead mount that a kill leaves, this call fails.
        while !rustix::fs::statfs(&mount_point)
            .is_ok_and(|found| found.f_type == libc::FUSE_SUPER_MAGIC)
        {
            assert_eq!(daemon.try_wait().unwrap(), None, "the pool does not mount");
            thread::sleep(Duration::from_millis(10));
        }
    }

    pub fn unmount(&mut self) {
        self.run("unmount mnt");
        let status = self.site.wait(self.daemon.take().unwrap());
        assert!(status.success(), "after the unmount, the daemon ended with {status}");
    }

    /// `kill -9` of the daemon. Its dead mount stays.
    pub fn kill(&mut self) {
        self.note("kill -9");
        let mut daemon = self.daemon.take().unwrap();
        assert_eq!(daemon.try_wait().unwrap(), None, "the daemon died by itself");

        daemon.kill().unwrap();
        let status = self.site.wait(daemon);
        assert_eq!(
            status.signal(),
            Some(libc::SIGKILL),
            "the daemon died by itself, with {status}"
        );
    }

    /// Runs `peelfs` with these arguments, and requires that it succeeds.
    #[track_caller]
    pub fn run(&self, arguments: &str) {
        let outcome = self.wait(self.start(arguments));
        assert!(outcome.code == Some(0), "{outcome}");
    }

    pub fn start(&self, arguments: &str) -> Running {
        let output = tempfile::tempfile().unwrap();
        let mut command = self.command(arguments);
        command.stdout(output.try_clone().unwrap()).stderr(output.try_clone().unwrap());
        Running { arguments: arguments.to_owned(), child: self.site.spawn(&mut command), output }
    }

    pub fn wait(&self, Running { arguments, child, output: mut file }: Running) -> Outcome {
        let code = self.site.wait(child).code();
        let mut output = String::new();
        file.rewind().and_then(|()| file.read_to_string(&mut output)).unwrap();
        Outcome { arguments, code, output }
    }

    /// Kills a command, if it has not ended yet.
    pub fn interrupt(&self, mut running: Running) -> Outcome {
        running.child.kill().unwrap();
        self.wait(running)
    }

    pub fn status(&self) -> Value {
        let outcome = self.wait(self.start("status --json"));
        serde_json::from_str(&outcome.output).unwrap_or_else(|_| panic!("{outcome}"))
    }

    /// The drives that `status` calls members of the pool, in ascending order.
    pub fn members(&self, status: &Value) -> Vec<usize> {
        let listed =
            status["drives"].as_array().unwrap().iter().filter(|drive| drive["member"] == true);
        let index = |listed: &Value| {
            self.drives.iter().position(|drive| drive.path.to_str() == listed["path"].as_str())
        };

        let mut members: Vec<_> =
            listed.map(|drive| index(drive).unwrap_or_else(|| panic!("{status:#}"))).collect();
        members.sort_unstable();
        members
    }

    /// Waits until the pool is healthy on exactly these drives, with its full margin.
    #[track_caller]
    pub fn await_healthy(&self, members: &[usize], tolerance: usize) {
        let mut status = Value::Null;
        let is_healthy = within(Duration::from_secs(60), || {
            status = self.status();
            let is_whole = status["state"] == "healthy" && self.members(&status) == members;
            is_whole && status["tolerate"] == tolerance && status["margin"] == tolerance
        });
        assert!(is_healthy, "never healthy on {members:?} with the margin {tolerance}: {status:#}");
    }

    fn command(&self, arguments: &str) -> Command {
        if !arguments.starts_with("status") {
            self.note(&format!("peelfs {arguments}"));
        }

        let mut command = Command::new(&self.binary);
        command.args(arguments.split(' ')).current_dir(&self.folder);
        command.env("PEELFS_CONFIG", self.folder.join("peelfs.toml"));
        command
    }
}

impl Drop for Pool {
    fn drop(&mut self) {
        if let Some(Ok(Some(status))) = self.daemon.as_mut().map(Child::try_wait) {
            eprintln!("The daemon died by itself, with {status}.");
        }
    }
}

impl fmt::Display for Outcome {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "`peelfs {}` ended with {:?}:\n{}", self.arguments, self.code, self.output)
    }
}
