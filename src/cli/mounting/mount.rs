//! `peelfs mount`. In the background, the daemon is this program run again.

use std::ffi::OsString;
use std::fs::File;
use std::io::{self, BufRead, BufReader, Write};
use std::os::fd::AsFd;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::time::Duration;

use super::point::mounted_at;
use crate::cli::output::warn;
use crate::config::{self, Config, Origin};
use crate::daemon::key;
use crate::daemon::mount::{self, Settings};
use crate::failure::{Exit, Failure, Result};
use crate::fuse::{self, Strictness};
use crate::printable::{show, word};
use crate::store::{Passphrase, Unlock};

#[derive(clap::Args, Default)]
pub struct Args {
    /// Stay in the foreground, logging to the terminal; Ctrl-C unmounts
    #[arg(short, long)]
    foreground: bool,
    /// Write although these drives cannot prove that they are the newest; with -o ro, mount whatever is readable
    #[arg(long)]
    force: bool,
    /// Mount options: ro, allow_other, dirsync for NFS, wait=SECONDS for late drives, remount, and the usual others
    #[arg(short = 'o', value_name = "OPTS", value_delimiter = ',')]
    options: Vec<String>,
    /// Warn of unknown mount options instead of refusing them
    #[arg(short, long)]
    sloppy: bool,
    /// Be the daemon, and report to the parent on standard output
    #[arg(long, hide = true)]
    daemon: bool,
    /// The parent found the config by itself, so the user has not vouched for it
    #[arg(long, hide = true, requires = "daemon")]
    found: bool,
    /// The parent writes the key to standard input
    #[arg(long, hide = true, requires = "daemon")]
    keyed: bool,
    /// An existing directory outside the drives
    mountpoint: PathBuf,
}

/// The words of `-o`, sorted into those that peelfs acts on itself and those for the mount.
#[derive(Default)]
struct Words<'a> {
    config: Option<&'a Path>,
    force: bool,
    wait: u16,
    for_fuse: Vec<String>,
}

impl Args {
    pub fn background(mountpoint: &Path, options: Vec<String>, sloppy: bool) -> Args {
        Args { mountpoint: mountpoint.to_owned(), options, sloppy, ..Args::default() }
    }

    pub fn is_remount(&self) -> bool {
        self.options.iter().any(|option| option == "remount")
    }

    /// The daemon's parent has judged the words already.
    fn strictness(&self) -> Strictness {
        if self.sloppy || self.daemon { Strictness::Warn } else { Strictness::Refuse }
    }

    fn words(&self) -> Result<Words<'_>> {
        let mut words = Words { force: self.force, ..Words::default() };
        for option in self.options.iter().filter(|option| !option.is_empty()) {
            match option.split_once('=') {
                Some(("config", file)) => words.config = Some(Path::new(file)),
                Some(("wait", seconds)) => {
                    let refusal = || {
                        Failure::usage(format!(
                            "-o {}: wait takes whole seconds, from 0 to 65535",
                            show(option)
                        ))
                    };
                    words.wait = seconds.parse::<u16>().map_err(|_| refusal())?;
                }
                None if option == "force" => words.force = true,
                None if option == "remount" => {}
                _ => words.for_fuse.push(option.clone()),
            }
        }
        Ok(words)
    }

    /// The config, which `-o config=` may name, and how to mount it.
    pub fn resolve(&self, named: Option<&Path>) -> Result<(Config, Settings)> {
        let Words { config, force, wait, for_fuse } = self.words()?;
        let settings = Settings {
            mountpoint: config::path::absolute(&self.mountpoint)?,
            options: fuse::Options::parse(&for_fuse, self.strictness()).map_err(Failure::usage)?,
            force,
            wait: Duration::from_secs(wait.into()),
            in_background: !self.foreground,
        };
        let config = match config.or(named) {
            Some(file) if self.found => Config::load_from(file, Origin::Found)?,
            named => config::locate::load(named)?,
        };
        Ok((config, settings))
    }
}

pub fn run(named: Option<&Path>, key_file: Option<&Path>, args: Args) -> Result<Exit> {
    if args.daemon {
        return Ok(be_daemon(named, &args));
    }

    if args.is_remount() {
        return remount(&args).map(|()| Exit::Done);
    }

    let (config, settings) = args.resolve(named)?;
    settings.options.warnings().iter().for_each(|warning| warn(warning));
    let unlock = key::unlock_for_files(&config.clone().with_key_file(key_file))?;
    if args.foreground {
        // A daemon's working directory would keep a drive from being unmounted.
        let _ = std::env::set_current_dir("/");
        mount::serve(&config, settings, unlock, || {})?;
    } else {
        let key = if let Unlock::With(key) = unlock { Some(key) } else { None };
        start(daemon_for(&config, &settings, &args.options)?, key)?;
    }
    Ok(Exit::Done)
}

/// The mount table says which pool it is and what options it has, so no config is needed.
fn remount(args: &Args) -> Result<()> {
    let mount = mounted_at(&args.mountpoint)?;
    let options =
        fuse::Options::remounted(&mount.options, &args.words()?.for_fuse, args.strictness());
    let options = options.map_err(|refusal| {
        let point = word(&mount.point);
        Failure::usage(refusal).and(format!("Run `peelfs unmount {point}`, and mount it again."))
    })?;

    options.warnings().iter().for_each(|warning| warn(warning));
    mount::remount(&mount, &options)
}

/// Mounts in the background without printing the daemon's warnings.
pub fn start_quietly(config: &Config, mountpoint: &Path) -> Result<()> {
    let (config, settings) =
        Args::background(mountpoint, Vec::new(), false).resolve(Some(&config.file))?;
    let mut command = daemon_for(&config, &settings, &[])?;
    command.stderr(Stdio::null());
    start(command, None)
}

fn cannot_start(error: io::Error) -> Failure {
    Failure::failed(format!("cannot start the daemon: {error}"))
}

/// The command that runs this program again as the daemon.
fn daemon_for(config: &Config, settings: &Settings, options: &[String]) -> Result<Command> {
    let mut words: Vec<OsString> =
        vec!["mount".into(), "--daemon".into(), "--config".into(), config.file.clone().into()];
    words.extend((config.origin == Origin::Found).then(|| "--found".into()));
    words.extend(settings.force.then(|| "--force".into()));
    let passed_on =
        options.iter().filter(|option| !option.is_empty() && !option.starts_with("config="));
    words.extend(passed_on.map(|option| format!("-o={option}").into()));
    words.push(settings.mountpoint.clone().into());

    let mut command = Command::new(std::env::current_exe().map_err(cannot_start)?);
    command.arg0("peelfs").args(words).current_dir("/").stdin(Stdio::null()).stdout(Stdio::piped());
    Ok(command)
}

/// Starts the daemon, and returns once it has mounted the pool or failed to.
fn start(mut command: Command, key: Option<Passphrase>) -> Result<()> {
    // Arguments and the environment can be seen by others, so the key goes through a pipe.
    if key.is_some() {
        command.arg("--keyed").stdin(Stdio::piped());
    }
    let mut daemon = command.spawn().map_err(cannot_start)?;
    if let Some((mut pipe, key)) = daemon.stdin.take().zip(key) {
        // This fails only if the daemon has ended, which is reported below.
        let _ = pipe.write_all(key.bytes());
    }

    // The daemon reports the outcome as one line. Waiting for a failed daemon to exit would not do,
    // since a hung drive can keep it alive for ever.
    let mut line = String::new();
    let mut from_daemon = BufReader::new(daemon.stdout.take().expect("it was piped"));
    from_daemon.read_line(&mut line).map_err(cannot_start)?;
    serde_json::from_str(&line).unwrap_or_else(|_| {
        let end = daemon.wait().map_err(cannot_start)?;
        Err(Failure::failed(format!("the daemon ended before it mounted ({end})")))
    })
}

fn be_daemon(named: Option<&Path>, args: &Args) -> Exit {
    // SAFETY: close_range takes no pointers, and this process has no file open of its own yet.
    // What it inherited could keep a drive busy, or a caller waiting on a pipe.
    unsafe { libc::syscall(libc::SYS_close_range, 3u32, u32::MAX, 0u32) };

    let mut is_ready = false;
    let outcome = args.resolve(named).and_then(|(config, settings)| {
        let unlock = if args.keyed { key_from_parent()? } else { Unlock::Unencrypted };
        mount::serve(&config, settings, unlock, || {
            is_ready = true;
            leave_parent(&Ok(()));
        })
    });

    let Err(failure) = &outcome else {
        return Exit::Done;
    };
    if is_ready {
        tracing::error!("{failure}");
    } else {
        leave_parent(&outcome);
    }
    failure.exit
}

/// Reads past the buffer of standard input, which would keep a copy of the key.
fn key_from_parent() -> Result<Unlock> {
    let pipe = File::from(io::stdin().as_fd().try_clone_to_owned().map_err(cannot_start)?);
    key::from_reader(pipe, "the key from `peelfs mount`").map(Unlock::With)
}

/// Detaches from the terminal, and gives the parent the outcome to exit with.
fn leave_parent(outcome: &Result<()>) {
    let _ = rustix::process::setsid();
    let null = std::fs::File::options().write(true).open("/dev/null");
    let _ = null.as_ref().map(rustix::stdio::dup2_stderr);
    let _ = writeln!(io::stdout(), "{}", serde_json::json!(outcome));
    let _ = null.as_ref().map(rustix::stdio::dup2_stdout);
}
