//! Being called by mount(8), for a line such as
//! `/etc/peelfs/peelfs.toml /mnt/pool fuse.peelfs nofail 0 0`.

use std::ffi::OsString;
use std::os::fd::AsFd;
use std::path::{Path, PathBuf};

use rustix::thread::{LinkNameSpaceType, UnshareFlags};

use super::{mount, withheld};
use crate::config;
use crate::daemon::host::{Mount, mounts};
use crate::failure::{Exit, Failure, Result};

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
    /// Warn of unknown options instead of refusing them
    #[arg(short = 's', overrides_with = "sloppy")]
    sloppy: bool,
    /// Mount in the mount namespace that this file stands for
    #[arg(short = 'N')]
    namespace: Option<PathBuf>,
    #[arg(short = 'n', short_alias = 'v', action = clap::ArgAction::Count)]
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
        // mount.fuse appends `dev` and `suid` unless their opposites were given. That does not show
        // that the user asked for them, so they are dropped.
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

pub fn run(named: Option<&Path>, key_file: Option<&Path>, args: Args) -> Result<Exit> {
    let named = if args.source.is_absolute() { Some(&*args.source) } else { named };
    let mut options = withheld::words(&args.source, &args.mountpoint);
    options.push(DEFAULT_WAIT.to_owned());
    options.extend(args.options);
    args.namespace.as_deref().map(enter_namespace).transpose()?;

    let request = mount::Args::background(&args.mountpoint, options, args.sloppy);
    if request.is_remount() {
        return if args.fake { Ok(Exit::Done) } else { mount::run(named, key_file, request) };
    }
    let (config, settings) = request.resolve(named)?;

    // `mount -a` cannot tell that the line is mounted, since the table shows another source.
    let pool = config.pool()?;
    let there = mounts::at(&config::path::real(&settings.mountpoint));
    if args.fake || there.is_some_and(|mount| mount.pool == pool && !mount.is_dead()) {
        return Ok(Exit::Done);
    }
    mount::run(named, key_file, request)
}

/// Moves this thread into a mount namespace. The daemon that it starts is then in there too.
fn enter_namespace(file: &Path) -> Result<()> {
    let enter = || {
        let namespace = std::fs::File::open(file)?;
        // SAFETY: this gives the thread a working directory of its own, and leaves descriptors shared.
        unsafe { rustix::thread::unshare_unsafe(UnshareFlags::FS) }?;
        rustix::thread::move_into_link_name_space(namespace.as_fd(), Some(LinkNameSpaceType::Mount))
            .map_err(std::io::Error::from)
    };
    enter().map_err(Failure::cannot("enter the mount namespace", file))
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
