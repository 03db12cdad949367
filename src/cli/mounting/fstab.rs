//! Being called by mount(8), for a line such as
//! `/etc/peelfs/peelfs.toml /mnt/pool fuse.peelfs nofail 0 0`.

use std::ffi::OsString;
use std::path::{Path, PathBuf};

use super::mount;
use crate::config;
use crate::daemon::host::{Mount, mounts};
use crate::failure::{Exit, Result};

/// At boot, drives may be late. A `wait=` in the line comes after this one and wins.
const DEFAULT_WAIT: &str = "wait=20";

#[derive(clap::Args)]
pub struct Args {
    /// The config's absolute path, or any word for the usual places
    source: PathBuf,
    mountpoint: PathBuf,
    #[arg(short = 'o', value_delimiter = ',')]
    options: Vec<String>,
    /// Check the arguments, but do not mount
    #[arg(short = 'f')]
    fake: bool,
    #[arg(short = 's', short_aliases = ['n', 'v'], action = clap::ArgAction::Count)]
    _ignored: u8,
    #[arg(short = 't')]
    _kind: Option<String>,
}

/// Turns a call from mount.fuse into the command `mount-helper`, and leaves other calls as they are.
///
/// Where peelfs's own helper is not installed, mount.fuse runs `peelfs SOURCE MOUNTPOINT -o OPTS`.
/// SOURCE is the config's path, or for a remount the source that the mount table shows.
pub fn recognise(mut words: Vec<OsString>) -> Vec<OsString> {
    if let [_, source, _, flag, options] = &mut words[..]
        && (Path::new(source).is_absolute() || Mount::is_source(source))
        && flag == "-o"
    {
        // mount.fuse appends `dev` and `suid` unless their opposites were given. The user did not ask
        // for them, so they are dropped.
        let text = options.to_string_lossy();
        let mut asked: Vec<&str> = text.split(',').collect();
        for appended in ["suid", "dev"] {
            asked.pop_if(|last| *last == appended);
        }
        *options = asked.join(",").into();
        words.insert(1, "mount-helper".into());
    }
    words
}

pub fn run(named: Option<&Path>, key_file: Option<&Path>, mut args: Args) -> Result<Exit> {
    let named = if args.source.is_absolute() { Some(&*args.source) } else { named };
    args.options.insert(0, DEFAULT_WAIT.to_owned());
    let request = mount::Args::background(&args.mountpoint, args.options);
    let (config, settings) = request.resolve(named)?;

    // `mount -a` cannot tell that the line is mounted, since the table shows another source.
    let pool = config.pool()?;
    let there = mounts::at(&config::path::real(&settings.mountpoint));
    if args.fake || there.is_some_and(|mount| mount.pool == pool && !mount.is_dead()) {
        return Ok(Exit::Done);
    }
    mount::run(named, key_file, request)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn recognised(line: &str) -> OsString {
        recognise(line.split(' ').map(OsString::from).collect()).join(" ".as_ref())
    }

    #[test]
    fn only_options_that_were_asked_for_pass_from_mount_fuse() {
        assert_eq!(recognised("peelfs /c /m -o rw,dev,suid"), "peelfs mount-helper /c /m -o rw");
        assert_eq!(
            recognised("peelfs /c /m -o suid,dev,suid"),
            "peelfs mount-helper /c /m -o suid"
        );
        assert_eq!(recognised("peelfs mount /m -o dev,suid"), "peelfs mount /m -o dev,suid");
    }
}
