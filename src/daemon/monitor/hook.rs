//! Running the config's `hook` for each event.

use std::io;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use crossbeam_channel::Sender;
use rustix::process::{Pid, Signal};

use super::events::Event;
use super::status::{State, margin};
use crate::account::{self, Account};
use crate::config::Config;
use crate::daemon::host::threads;
use crate::daemon::key;
use crate::failure::Result;
use crate::store::Health;

const LONGEST_RUN: Duration = Duration::from_secs(60);
const LONGEST_DRAIN: Duration = Duration::from_secs(10);
const QUEUE: usize = 256;

/// The user's shell command, and a queue of its runs.
///
/// Runs happen one at a time and in order, on a thread of their own. A hook that hangs never holds
/// up the pool: it is killed after a time-out, and events that do not fit the queue are dropped.
pub struct Hook {
    line: Option<String>,
    config: PathBuf,
    /// The user that the hook runs as, if root runs the pool from another user's config.
    author: Option<Account>,
    mountpoint: PathBuf,
    queue: Sender<Task>,
}

enum Task {
    Run(Box<Command>),
    /// The sender is dropped once all earlier tasks have run, which wakes its receiver.
    Mark(Sender<()>),
}

impl Hook {
    pub fn start(config: &Config, mountpoint: Option<&Path>) -> Result<Hook> {
        let (queue, tasks) = crossbeam_channel::bounded(QUEUE);
        threads::spawn("hook", move || {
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
        })
    }

    /// Queues a run for the event, if the config has a hook.
    pub fn enqueue(&self, event: Event, health: &Health) {
        let Some(line) = &self.line else { return };
        let mut command = self.command(line, event);
        command.env("PEELFS_POOL", health.pool.to_string());
        command.env("PEELFS_STATE", State::of(health).name());
        command.env("PEELFS_MARGIN", margin(health).to_string());

        if self.queue.try_send(Task::Run(Box::new(command))).is_err() {
            tracing::warn!("the hook is {QUEUE} events behind, and misses this one");
        }
    }

    /// Gives queued runs some time before the process ends.
    pub fn drain(&self) {
        let (mark, passed) = crossbeam_channel::bounded(0);
        if self.queue.try_send(Task::Mark(mark)).is_ok() {
            let _ = passed.recv_timeout(LONGEST_DRAIN);
        }
    }

    /// Details go into the environment, never into the shell line.
    fn command(&self, line: &str, event: Event) -> Command {
        let drive = event.drive.unwrap_or_default();
        let folder = self.config.parent().filter(|folder| account::as_caller(|| folder.is_dir()));
        let folder = folder.unwrap_or(Path::new("/"));

        // In both cases the hook leads a process group, so it can be killed with its children.
        let mut command = Command::new("/bin/sh");
        match &self.author {
            Some(author) => author.confine(&mut command, folder),
            None => _ = command.current_dir(folder).process_group(0),
        }

        command
            .args(["-c", line])
            .env_remove(key::CREDENTIALS)
            .env("PEELFS_EVENT", event.kind.name())
            .env("PEELFS_MESSAGE", event.message)
            .env("PEELFS_CONFIG", &self.config)
            .env("PEELFS_MOUNTPOINT", &self.mountpoint)
            .env("PEELFS_DRIVE", drive.path)
            .env("PEELFS_DRIVE_ID", drive.id.map(|id| id.to_string()).unwrap_or_default())
            .env("PEELFS_DRIVE_STATE", drive.state)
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

    #[test]
    fn a_path_reaches_the_hook_as_data() {
        let folder = tempfile::tempdir().unwrap();
        let mut config = Config::default();
        config.file = folder.path().join("p.toml");
        let path = "/mnt/$(echo x) 'a'\n";
        let line = r#"printf %s "$PEELFS_EVENT $PEELFS_DRIVE" > seen"#;
        run(
            &mut Hook::start(&config, None).unwrap().command(line, Event::damage_on(path)),
            LONGEST_RUN,
        )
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
}
