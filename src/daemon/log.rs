//! Where log lines go: the terminal, syslog or a file.

use std::ffi::OsStr;
use std::fs::{File, OpenOptions};
use std::io::ErrorKind::PermissionDenied;
use std::io::{self, Write};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::OpenOptionsExt;
use std::os::unix::net::UnixDatagram;
use std::path::{Path, PathBuf};

use parking_lot::RwLock;
use tracing::level_filters::LevelFilter;
use tracing::{Level, Metadata};
use tracing_subscriber::fmt::format::Writer;
use tracing_subscriber::fmt::time::{FormatTime, SystemTime};

use crate::account::{self, Account};
use crate::config::{self, Config};
use crate::failure::{Failure, Result};
use crate::printable::{show, word};

struct Sinks {
    /// The least severe level that goes to standard error.
    terminal: LevelFilter,
    file: Option<LogFile>,
    syslog: bool,
}

static SINKS: RwLock<Sinks> =
    RwLock::new(Sinks { terminal: LevelFilter::WARN, file: None, syslog: false });

/// Sends warnings to standard error, or as much as `PEELFS_LOG` asks for.
pub fn start() {
    let asked = std::env::var("PEELFS_LOG").ok().and_then(|level| level.parse().ok());
    SINKS.write().terminal = asked.unwrap_or(LevelFilter::WARN);
    tracing_subscriber::fmt()
        .with_max_level(asked.unwrap_or(LevelFilter::INFO))
        .without_time()
        .with_level(false)
        .with_target(false)
        .with_writer(Lines)
        .init();
}

/// Adds a mount's own log: the config's file if it has one, else the terminal or syslog.
pub(super) fn for_daemon(config: &Config, in_background: bool) -> Result<()> {
    let mut file = config.log.as_deref().map(|path| LogFile::new(path, config.author()));
    if let Some(log) = &file
        && let Err(error) = log.open()
    {
        let problem = format!("cannot write the log {}: {error}", show(&log.path));
        let Some(author) = log.author.as_ref().filter(|_| error.kind() == PermissionDenied) else {
            return Err(Failure::usage(problem));
        };

        // The file may date from when root wrote it as root. That must not cost the mount.
        tracing::warn!(
            "{problem}. It is written as the user {author}, who owns the config, so this mount goes \
             without it. Give the log to that user, or the config to root: chown root {}",
            word(&config.file)
        );
        file = None;
    }

    let mut sinks = SINKS.write();
    sinks.syslog = in_background && file.is_none();
    sinks.file = file;
    if !in_background {
        sinks.terminal = LevelFilter::TRACE;
    }
    Ok(())
}

struct LogFile {
    path: PathBuf,
    /// The user who chose the path, and with whose rights root writes there.
    author: Option<Account>,
    flags: i32,
}

impl LogFile {
    fn new(path: &Path, author: Option<Account>) -> LogFile {
        // A pipe that nobody reads must not stop the pool.
        let mut flags = libc::O_NONBLOCK | libc::O_NOCTTY;

        // Root's own log may lie in a folder where a user can put a link in its place.
        let folder = config::path::real(path.parent().unwrap_or(path));
        if account::caller() == 0 && author.is_none() && !account::is_roots_alone(&folder) {
            flags |= libc::O_NOFOLLOW;
        }
        LogFile { path: path.to_owned(), author, flags }
    }

    /// Opened for each line, so that rotation needs no signal and no filesystem is kept busy.
    fn open(&self) -> io::Result<File> {
        let _acting = account::act_as(self.author.as_ref())?;
        let mut options = OpenOptions::new();
        options.append(true).create(true).mode(0o600).custom_flags(self.flags).open(&self.path)
    }

    fn append(&self, line: &str) -> io::Result<()> {
        let mut time = String::new();
        let _ = SystemTime.format_time(&mut Writer::new(&mut time));
        self.open()?.write_all(format!("{time} {line}\n").as_bytes())
    }
}

struct Lines;

impl tracing_subscriber::fmt::MakeWriter<'_> for Lines {
    type Writer = Line;

    fn make_writer(&self) -> Line {
        Line(Level::INFO)
    }

    fn make_writer_for(&self, meta: &Metadata) -> Line {
        Line(*meta.level())
    }
}

/// Takes one whole event in each write. A log that fails must not stop the pool.
struct Line(Level);

impl Write for Line {
    fn write(&mut self, event: &[u8]) -> io::Result<usize> {
        let message = show(OsStr::from_bytes(event.trim_ascii()));
        let (severity, prefix) = match self.0 {
            Level::ERROR => (libc::LOG_ERR, "error: "),
            Level::WARN => (libc::LOG_WARNING, "warning: "),
            Level::INFO => (libc::LOG_INFO, ""),
            _ => (libc::LOG_DEBUG, "debug: "),
        };
        let sinks = SINKS.read();
        if self.0 <= sinks.terminal {
            let _ = writeln!(io::stderr(), "peelfs: {prefix}{message}");
        }
        let filed = sinks.file.as_ref().map(|file| file.append(&format!("{prefix}{message}")));
        // What the file cannot take, as on a full disk, is not to be lost.
        if sinks.syslog || matches!(filed, Some(Err(_))) {
            let _ = syslog(severity, &message);
        }
        Ok(event.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

fn syslog(severity: i32, message: &str) -> io::Result<usize> {
    let socket = UnixDatagram::unbound()?;
    socket.set_nonblocking(true)?;
    let entry =
        format!("<{}>peelfs[{}]: {message}", libc::LOG_DAEMON | severity, std::process::id());
    socket.send_to(entry.as_bytes(), "/dev/log")
}
