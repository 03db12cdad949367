//! Shell commands, with the binary under test first on their `PATH`.

use std::fs::File;
use std::io::{Read, Seek};
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Child, Command, Stdio};
use std::{env, fmt};

use rustix::process::{Pid, Signal, kill_process_group};

use super::Sandbox;

/// A running command. It is killed when dropped.
pub struct Process<'a> {
    sandbox: &'a Sandbox,
    script: String,
    child: Child,
    /// Files, since a daemon could hold a pipe open.
    outputs: [File; 2],
}

#[must_use]
pub struct Outcome {
    script: String,
    /// `None` if a signal ended it.
    pub code: Option<i32>,
    pub stdout: String,
    pub stderr: String,
}

impl Sandbox {
    /// Runs a bash script in the sandbox's folder. Any command that fails ends it.
    pub fn sh(&self, script: &str) -> Outcome {
        self.spawn_in(self.root(), script).wait()
    }

    /// Starts a script in `folder`, whose peelfs.toml is the config.
    pub fn spawn_in(&self, folder: &Path, script: &str) -> Process<'_> {
        let binaries = Path::new(env!("CARGO_BIN_EXE_peelfs")).parent().unwrap();
        let path = format!("{}:{}", binaries.display(), env::var("PATH").unwrap());
        let outputs = [(); 2].map(|()| tempfile::tempfile().unwrap());
        let child = Command::new("bash")
            .args(["-euo", "pipefail", "-c", script])
            .current_dir(folder)
            .env("PATH", path)
            .env("PEELFS_CONFIG", folder.join("peelfs.toml"))
            .env("LC_ALL", "C")
            .stdin(Stdio::null())
            .stdout(outputs[0].try_clone().unwrap())
            .stderr(outputs[1].try_clone().unwrap())
            .process_group(0)
            .spawn()
            .unwrap();
        self.0.groups.lock().push(Pid::from_child(&child));
        Process { sandbox: self, script: script.to_owned(), child, outputs }
    }
}

impl Process<'_> {
    pub fn signal(&self, signal: Signal) {
        kill_process_group(Pid::from_child(&self.child), signal).unwrap();
    }

    pub fn is_running(&mut self) -> bool {
        self.child.try_wait().unwrap().is_none()
    }

    pub fn wait(mut self) -> Outcome {
        let code = self.child.wait().unwrap().code();
        let [stdout, stderr] = self.outputs.each_mut().map(|file| {
            let mut bytes = Vec::new();
            file.rewind().unwrap();
            file.read_to_end(&mut bytes).unwrap();
            String::from_utf8_lossy(&bytes).into_owned()
        });
        Outcome { script: std::mem::take(&mut self.script), code, stdout, stderr }
    }
}

impl Drop for Process<'_> {
    fn drop(&mut self) {
        let group = Pid::from_child(&self.child);
        if self.is_running() {
            let _ = kill_process_group(group, Signal::KILL);
        }
        self.sandbox.0.groups.lock().retain(|&other| other != group);
    }
}

impl Outcome {
    /// Requires success, and returns what it printed.
    #[track_caller]
    pub fn ok(self) -> String {
        self.exits(0).stdout
    }

    #[track_caller]
    pub fn exits(self, code: i32) -> Self {
        assert!(self.code == Some(code), "expected exit {code}: {self}");
        self
    }

    /// Requires each of `words` in what it printed, to either stream.
    #[track_caller]
    pub fn says(&self, words: &[&str]) {
        for word in words {
            let is_said = self.stdout.contains(word) || self.stderr.contains(word);
            assert!(is_said, "expected the words {word:?}: {self}");
        }
    }
}

impl fmt::Display for Outcome {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        writeln!(f, "`{}` ended with {:?}", self.script, self.code)?;
        for stream in [&self.stdout, &self.stderr] {
            f.write_str(&stream[stream.ceil_char_boundary(stream.len().saturating_sub(4000))..])?;
        }
        Ok(())
    }
}
