//! Reading a config file, and deciding whether to trust it.

use std::io::{self, Read};
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;

use super::parse;
use super::protection::Protection;
use super::values::{Config, Origin};
use crate::account::{self, Owner};
use crate::failure::{Failure, Result};
use crate::printable::{show, word};

/// No config is anywhere near this long; a wrong path may well be.
const LONGEST: u64 = 1 << 20;

impl Config {
    /// Loads a config that the user has named.
    pub fn load(file: &Path) -> Result<Config> {
        Config::load_from(file, Origin::Named)
    }

    /// Every load of a config comes through here, and so through the same check.
    pub fn load_from(file: &Path, origin: Origin) -> Result<Config> {
        let file = file.canonicalize().map_err(|cause| unreadable(file, cause))?;
        let (text, owner) = read(&file)?;
        let config = Config { owner, origin, ..parse::parse(&text, &file)? };

        // A user who merely works in somebody else's folder must not run that person's hook, or
        // write to the log that they chose.
        if config.hook.is_some() || config.log.is_some() {
            config.require_trust("sets `hook` or `log`")?;
        }
        if config.key.has_source() {
            config.require_trust("sets `key_file` or `key_command`")?;
        }
        Ok(config)
    }

    /// Refuses another user's config that was merely found. `what` says what it would have done.
    fn require_trust(&self, what: &str) -> Result<()> {
        if self.origin == Origin::Named || is_trusted(self.owner.user) {
            return Ok(());
        }
        Err(Failure::usage(format!("{} belongs to another user and {what}", show(&self.file)))
            .and(format!("If you trust it, pass --config {}.", word(&self.file))))
    }

    /// Checks a config from which a new pool is to be made. What was `asked` for on the command
    /// line takes the place of its `code`.
    pub fn check_for_init(&self, asked: Option<&Protection>) -> Result<()> {
        self.require_trust("lists the directories that would be made drives")?;

        let protection = self.protection.as_ref().filter(|_| asked.is_none());
        match protection.and_then(Protection::special_file) {
            Some(file) => Err(Failure::usage(format!(
                "the `code` in {} is {}, which is not a plain file",
                show(&self.file),
                show(file)
            ))),
            None => Ok(()),
        }
    }

    /// The config as it is now. It must still be the same user's, and for the same pool.
    pub fn reload(&self) -> Result<Config> {
        let now = Config::load_from(&self.file, self.origin)?;
        self.require_same(&now)?;
        Ok(now.with_key_file(self.key.given_file.as_deref()))
    }

    /// Fails if the file, as read `now`, has become another pool's or another user's.
    pub(super) fn require_same(&self, now: &Config) -> Result<()> {
        let change = if now.pool != self.pool {
            "describes another pool now"
        } else if now.owner.user != self.owner.user || now.file != self.file {
            "has another owner now, or leads to another file"
        } else {
            return Ok(());
        };
        Err(Failure::usage(format!("the config {} {change}", show(&self.file)))
            .and("Check it, and run the command again. If the pool is mounted, unmount it first."))
    }
}

fn is_trusted(owner: u32) -> bool {
    owner == 0
        || owner == account::caller()
        || std::env::var("SUDO_UID").is_ok_and(|uid| uid == owner.to_string())
}

fn unreadable(file: &Path, cause: impl std::fmt::Display) -> Failure {
    Failure::usage(format!("cannot read the config {}: {cause}", show(file)))
}

/// The file's text, however an editor encoded it, and its owner. Both come from one open file, so
/// that nobody can pass their text off as another's by swapping files in between.
pub fn read(file: &Path) -> Result<(String, Owner)> {
    let attempt = || {
        let not_plain = || io::Error::other("it is not a plain file");
        // Even opening a device can have effects, so the type is checked first.
        if !file.metadata()?.is_file() {
            return Err(not_plain());
        }

        let flags = libc::O_NONBLOCK | libc::O_NOCTTY;
        let opened = std::fs::File::options().read(true).custom_flags(flags).open(file)?;
        let meta = Some(opened.metadata()?).filter(|meta| meta.is_file()).ok_or_else(not_plain)?;
        let mut bytes = Vec::new();
        if opened.take(LONGEST + 1).read_to_end(&mut bytes)? as u64 > LONGEST {
            return Err(io::Error::other("it is over 1 MiB long"));
        }
        Ok((peelfs::text::decode(&bytes).map_err(io::Error::other)?, Owner::from(&meta)))
    };
    account::as_caller(attempt).map_err(|cause| unreadable(file, cause))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_shipped_example_loads_and_fits_its_drives() {
        let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("config");
        let mut loaded = 0;
        for entry in folder.read_dir().unwrap() {
            let file = entry.unwrap().path();
            if file.is_file() {
                let config = Config::load(&file).unwrap();
                config.protection.unwrap().policy(config.drives.len()).unwrap();
                loaded += 1;
            }
        }
        assert!(loaded >= 3);
    }

    #[test]
    fn encodings_that_editors_save_all_load() {
        let text = "# pool\r\ndrives = ['é a/', './b']\r\ntolerate = 1\r\n";
        let marked = format!("\u{feff}{text}");
        let folder = tempfile::tempdir().unwrap();
        let base = folder.path().canonicalize().unwrap();
        for bytes in [
            text.as_bytes().to_vec(),
            marked.as_bytes().to_vec(),
            marked.encode_utf16().flat_map(u16::to_le_bytes).collect(),
            marked.encode_utf16().flat_map(u16::to_be_bytes).collect(),
        ] {
            std::fs::write(base.join("p.toml"), bytes).unwrap();
            let config = Config::load(&base.join("p.toml")).unwrap();
            assert_eq!(config.drives, [base.join("é a"), base.join("b")]);
        }
    }
}
