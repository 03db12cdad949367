//! Where log lines go: the terminal, syslog or a file.

use std::ffi::OsStr;
use std::fs::{File, OpenOptions};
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

use crate::failure::{Failure, Result};
use crate::printable::show;

struct Sinks {
    /// The least severe level that goes to standard error.
    terminal: LevelFilter,
    file: Option<PathBuf>,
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

/// Adds a mount's own log: the file if there is one, else the terminal or syslog.
pub(super) fn for_daemon(file: Option<&Path>, in_background: bool) -> Result<()> {
    if let Some(file) = file {
        append_to(file).map_err(|error| {
            Failure::usage(format!("cannot write the log {}: {error}", show(file)))
        })?;
    }
    let mut sinks = SINKS.write();
    sinks.file = file.map(Path::to_owned);
    sinks.syslog = in_background && file.is_none();
    if !in_background {
        sinks.terminal = LevelFilter::TRACE;
    }
    Ok(())
}

/// Opened for each line, so that rotation needs no signal and no filesystem is kept busy.
fn append_to(file: &Path) -> io::Result<File> {
    OpenOptions::new().append(true).create(true).mode(0o600).open(file)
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
        if let Some(Ok(mut file)) = sinks.file.as_deref().map(append_to) {
            let mut time = String::new();
            let _ = SystemTime.format_time(&mut Writer::new(&mut time));
            let _ = file.write_all(format!("{time} {prefix}{message}\n").as_bytes());
        }
        if sinks.syslog {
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
