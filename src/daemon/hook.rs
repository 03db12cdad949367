//! Telling the user of events: a line in the log, and a run of the config's `hook`.

use std::collections::HashMap;
use std::io;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use crossbeam_channel::Sender;
use parking_lot::Mutex;
use rustix::process::{Pid, Signal};

use super::events::{DAMAGE, Event};
use super::status::{State, margin};
use crate::account::{self, Account};
use crate::config::Config;
use crate::failure::Result;
use crate::store::Health;

const LONGEST_RUN: Duration = Duration::from_secs(60);
const LONGEST_DRAIN: Duration = Duration::from_secs(10);
/// A rotten drive yields damage all the time; it is told of once in this long.
const DAMAGE_PAUSE: Duration = Duration::from_secs(60);
const QUEUE: usize = 256;

/// Runs the hook for one event after another, on a thread that nothing waits for.
pub struct Hook {
    line: Option<String>,
    config: PathBuf,
    /// The user who wrote the line, if that is not the root who runs the pool.
    author: Option<Account>,
    mountpoint: PathBuf,
    queue: Sender<Task>,
    last_damage: Mutex<HashMap<PathBuf, Instant>>,
}

enum Task {
    Run(Box<Command>),
    /// Dropped once all before it has run.
    Mark(Sender<()>),
}

impl Hook {
    pub fn start(config: &Config, mountpoint: Option<&Path>) -> Result<Hook> {
        let (queue, tasks) = crossbeam_channel::bounded(QUEUE);
        super::spawn("hook", move || {
            // A hook of root's own must not get the groups of the drives' owner.
            let _acting = account::act_as(None);
            for task in tasks {
                match task {
                    Task::Mark(mark) => drop(mark),
                    Task::Run(mut command) => {
                        if let Err(error) = run(&mut command, LONGEST_RUN) {
                            tracing::warn!("the hook failed: {error}");
                        }
                    }
                }
            }
        })?;

        Ok(Hook {
            line: config.hook.clone(),
            config: config.file.clone(),
            author: config.author(),
            mountpoint: mountpoint.map(Path::to_owned).unwrap_or_default(),
            queue,
            last_damage: Mutex::default(),
        })
    }

    pub fn tell(&self, events: impl IntoIterator<Item = Event>, health: &Health) {
        for event in events.into_iter().filter(|event| !self.is_repeat(event)) {
            if event.is_bad {
                tracing::warn!("{}", event.message);
            } else {
                tracing::info!("{}", event.message);
            }
            let Some(line) = &self.line else { continue };
            let mut command = self.command(line, event);
            command.env("PEELFS_POOL", health.pool.to_string());
            command.env("PEELFS_STATE", State::of(health).name());
            command.env("PEELFS_MARGIN", margin(health).to_string());
            if self.queue.try_send(Task::Run(Box::new(command))).is_err() {
                tracing::warn!("the hook is {QUEUE} events behind, and misses this one");
            }
        }
    }

    /// Gives queued runs some time before the process ends.
    pub fn drain(&self) {
        let (mark, passed) = crossbeam_channel::bounded(0);
        if self.queue.try_send(Task::Mark(mark)).is_ok() {
            let _ = passed.recv_timeout(LONGEST_DRAIN);
        }
    }

    fn is_repeat(&self, event: &Event) -> bool {
        let (DAMAGE, Some((drive, _))) = (event.kind, &event.drive) else {
            return false;
        };
        let mut last = self.last_damage.lock();
        let is_repeat = last.get(drive).is_some_and(|told| told.elapsed() < DAMAGE_PAUSE);
        if !is_repeat {
            last.insert(drive.clone(), Instant::now());
        }
        is_repeat
    }

    /// Details go into the environment, never into the shell line.
    fn command(&self, line: &str, event: Event) -> Command {
        let (drive, drive_state) = event.drive.unwrap_or_default();
        let folder = self.config.parent().filter(|folder| account::as_caller(|| folder.is_dir()));
        let folder = folder.unwrap_or(Path::new("/"));

        // Either way it leads a process group, by which it can be killed with its children.
        let mut command = Command::new("/bin/sh");
        match &self.author {
            Some(author) => author.confine(&mut command, folder),
            None => _ = command.current_dir(folder).process_group(0),
        }

        command
            .args(["-c", line])
            .env("PEELFS_EVENT", event.kind)
            .env("PEELFS_MESSAGE", event.message)
            .env("PEELFS_CONFIG", &self.config)
            .env("PEELFS_MOUNTPOINT", &self.mountpoint)
            .env("PEELFS_DRIVE", drive)
            .env("PEELFS_DRIVE_ID", event.drive_id.map(|id| id.to_string()).unwrap_or_default())
            .env("PEELFS_DRIVE_STATE", drive_state)
            .env("PEELFS_JOB", event.job.unwrap_or_default())
            .env("PEELFS_ERROR", event.error.unwrap_or_default());
        command
    }
}

fn run(command: &mut Command, limit: Duration) -> io::Result<()> {
    let mut child = command.stdin(Stdio::null()).stdout(Stdio::null()).spawn()?;
    let deadline = Instant::now() + limit;
    while Instant::now() < deadline {
        match child.try_wait()? {
            Some(status) if status.success() => return Ok(()),
            Some(status) => return Err(io::Error::other(status.to_string())),
            None => std::thread::sleep(Duration::from_millis(10)),
        }
    }
    rustix::process::kill_process_group(Pid::from_child(&child), Signal::KILL)?;
    child.wait()?;
    Err(io::Error::other(format!("killed after {} s", limit.as_secs())))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn damage_on(drive: &str) -> Event {
        Event { kind: DAMAGE, drive: Some((drive.into(), "online")), ..Event::default() }
    }

    #[test]
    fn a_path_reaches_the_hook_as_data() {
        let folder = tempfile::tempdir().unwrap();
        let mut config = Config::default();
        config.file = folder.path().join("p.toml");
        let path = "/mnt/$(echo x) 'a'\n";
        let line = r#"printf %s "$PEELFS_EVENT $PEELFS_DRIVE" > seen"#;
        run(&mut Hook::start(&config, None).unwrap().command(line, damage_on(path)), LONGEST_RUN)
            .unwrap();
        assert_eq!(
            std::fs::read_to_string(folder.path().join("seen")).unwrap(),
            format!("damage {path}")
        );
    }

    #[test]
    fn a_hook_that_hangs_is_killed() {
        let error =
            run(Command::new("sleep").arg("600").process_group(0), Duration::from_millis(20))
                .unwrap_err();
        assert!(error.to_string().starts_with("killed"));
    }

    #[test]
    fn damage_is_told_once_for_each_drive() {
        let hook = Hook::start(&Config::default(), None).unwrap();
        assert_eq!(
            ["/a", "/a", "/b"].map(|drive| hook.is_repeat(&damage_on(drive))),
            [false, true, false]
        );
    }
}
