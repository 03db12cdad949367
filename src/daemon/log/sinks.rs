//! Where log lines go: standard error, a file or syslog. A log that fails never stops the pool.

use std::io::{self, Write};
use std::os::unix::net::UnixDatagram;
use std::sync::{LazyLock, OnceLock};

use tracing::Level;
use tracing::level_filters::LevelFilter;

use super::file::LogFile;
use crate::config::Config;
use crate::failure::Result;
use crate::printable::show;

/// The level in `PEELFS_LOG`, if it has one.
pub static ASKED_LEVEL: LazyLock<Option<LevelFilter>> =
    LazyLock::new(|| std::env::var("PEELFS_LOG").ok()?.parse().ok());

/// Set only in a process that mounts a pool. Other commands log to standard error alone.
static MOUNT_LOG: OnceLock<MountLog> = OnceLock::new();

struct MountLog {
    file: Option<LogFile>,
    in_background: bool,
}

/// Adds a mount's own log. That is the config's file, or syslog for a background mount without one.
/// A mount in the foreground also writes every line to standard error.
pub fn add_mount_log(config: &Config, in_background: bool) -> Result<()> {
    let file = LogFile::of(config)?;
    MOUNT_LOG.get_or_init(|| MountLog { file, in_background });
    Ok(())
}

/// Writes one line to the sinks that want its level.
pub fn write(level: Level, message: &str) {
    let in_foreground = MOUNT_LOG.get().is_some_and(|log| !log.in_background);
    let line = Line::new(level, message);
    if in_foreground || level <= ASKED_LEVEL.unwrap_or(LevelFilter::WARN) {
        line.write_to_stderr();
    }
    line.write_to_mount_log();
}

/// Writes errors to every sink, whatever `PEELFS_LOG` says. It bypasses `tracing`, so it is safe to
/// call from a panic hook.
///
/// The mount's log gets all the lines first, since standard error may be a pipe that nobody reads.
pub fn write_fatal(messages: &[String]) {
    let lines: Vec<_> = messages.iter().map(|message| Line::new(Level::ERROR, message)).collect();
    lines.iter().for_each(Line::write_to_mount_log);
    lines.iter().for_each(Line::write_to_stderr);
}

/// One line of the log. Its text is escaped, so no file name can forge another line or steer a
/// terminal.
struct Line {
    severity: i32,
    prefix: &'static str,
    text: String,
}

impl Line {
    fn new(level: Level, message: &str) -> Line {
        let (severity, prefix) = match level {
            Level::ERROR => (libc::LOG_ERR, "error: "),
            Level::WARN => (libc::LOG_WARNING, "warning: "),
            Level::INFO => (libc::LOG_INFO, ""),
            _ => (libc::LOG_DEBUG, "debug: "),
        };
        Line { severity, prefix, text: show(message.trim_ascii()) }
    }

    fn write_to_stderr(&self) {
        let Line { prefix, text, .. } = self;
        let _ = io::stderr().write_all(format!("peelfs: {prefix}{text}\n").as_bytes());
    }

    fn write_to_mount_log(&self) {
        let Line { severity, prefix, text } = self;
        let Some(log) = MOUNT_LOG.get() else { return };
        let to_syslog = match &log.file {
            // Syslog gets the lines that the file cannot take, as when its disk is full.
            Some(file) => file.append(&format!("{prefix}{text}")).is_err(),
            None => log.in_background,
        };
        if to_syslog {
            let _ = syslog(*severity, text);
        }
    }
}

/// Sends one entry. It is dropped if syslog is too busy to take it at once.
fn syslog(severity: i32, message: &str) -> io::Result<usize> {
    let socket = UnixDatagram::unbound()?;
    socket.set_nonblocking(true)?;
    let entry =
        format!("<{}>peelfs[{}]: {message}", libc::LOG_DAEMON | severity, std::process::id());
    socket.send_to(entry.as_bytes(), "/dev/log")
}
