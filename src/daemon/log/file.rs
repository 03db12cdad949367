//! The log file that a config names.

use std::fs::{File, OpenOptions};
use std::io::ErrorKind::PermissionDenied;
use std::io::{self, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use tracing_subscriber::fmt::format::Writer;
use tracing_subscriber::fmt::time::{FormatTime, SystemTime};

use crate::account::{self, Account};
use crate::config::{self, Config};
use crate::failure::{Failure, Result};
use crate::printable::{show, word};

/// A file that is opened anew for each line. So rotating it needs no signal, and the daemon keeps no
/// filesystem busy.
pub struct LogFile {
    path: PathBuf,
    /// The user who chose the path, and with whose rights root writes there.
    author: Option<Account>,
    flags: i32,
}

impl LogFile {
    /// The config's log, once it has been shown to be writable. `None` if the mount has no log file.
    pub fn of(config: &Config) -> Result<Option<LogFile>> {
        let Some(path) = &config.log else { return Ok(None) };
        let log = LogFile::new(path, config.author());
        let Err(error) = log.open() else { return Ok(Some(log)) };

        let problem = format!("cannot write the log {}: {error}", show(path));
        let Some(author) = log.author.filter(|_| error.kind() == PermissionDenied) else {
            return Err(Failure::usage(problem));
        };

        // Root may have made the file under its own name. That is no reason to refuse the mount.
        tracing::warn!(
            "{problem}. It is written as the user {author}, who owns the config, so this mount goes \
             without it. Give the log to that user, or the config to root: chown root {}",
            word(&config.file)
        );
        Ok(None)
    }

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

    fn open(&self) -> io::Result<File> {
        let _acting = account::act_as(self.author.as_ref())?;
        let mut options = OpenOptions::new();
        options.append(true).create(true).mode(0o600).custom_flags(self.flags).open(&self.path)
    }

    /// Adds the line, after the time.
    pub fn append(&self, line: &str) -> io::Result<()> {
        let mut time = String::new();
        let _ = SystemTime.format_time(&mut Writer::new(&mut time));
        self.open()?.write_all(format!("{time} {line}\n").as_bytes())
    }
}
