//! Finding the pools, and writing the additions to their units.

use std::collections::BTreeSet;
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::time::Duration;
use std::{env, fs};

use super::fstab::{self, Line};
use super::links::Links;
use super::{order, unit_name};
use crate::config::Config;
use crate::daemon::host::probe;
use crate::failure::{Exit, Failure, Result};
use crate::mount_table::MountTable;
use crate::printable::show;

const CONFIGS: &str = "/etc/peelfs";
/// The unit that has this generator run again when a config changes, as it does with `drive add`.
const WATCH: &str = "peelfs-reorder.path";
/// The same as in peelfs@.service. systemd's own 90 s could cut the last commit short.
const TIME_OUT: &str = "10min";
/// A config may be on a mount that hangs, and systemd is waiting.
const LONGEST_READ: Duration = Duration::from_secs(5);

/// Runs the generator if the command line asks for it. It is no command for people, so the help and
/// the completions do not know it.
pub fn run_if_asked() -> Option<ExitCode> {
    let words: Vec<_> = env::args_os().collect();
    let [_, command, folder] = &words[..] else { return None };
    (command == "systemd-generator").then(|| {
        let outcome = generate(Path::new(folder)).inspect_err(|failure| log(&failure.message));
        ExitCode::from(outcome.map_or(Exit::Failed, |()| Exit::Done) as u8)
    })
}

fn generate(folder: &Path) -> Result<()> {
    let table = MountTable::read().map_err(Failure::cannot("read", "/proc/self".as_ref()))?;
    let links = Links::outside(&table);

    // systemd's own generator obeys this variable too.
    let file = env::var_os("SYSTEMD_FSTAB").unwrap_or("/etc/fstab".into());
    let mut lines = fstab::parse(&fs::read(file).unwrap_or_default());
    for line in &mut lines {
        line.point = links.follow(&line.point);
    }

    let mut generator = Generator { folder, links, fstab: &lines, configs: BTreeSet::new() };
    for entry in fs::read_dir(CONFIGS).into_iter().flatten().flatten() {
        generator.order_services(&entry.path())?;
    }
    for line in &lines {
        generator.order_mount(line)?;
    }

    generator.watch_configs()
}

struct Generator<'a> {
    folder: &'a Path,
    links: Links,
    fstab: &'a [Line],
    /// The configs on which the order depends.
    configs: BTreeSet<PathBuf>,
}

impl Generator<'_> {
    /// Orders the unit that mounts the pool of a config in /etc/peelfs, and the one that scrubs it.
    fn order_services(&mut self, config: &Path) -> Result<()> {
        let Some(name) = unit_name::instance_for(config) else { return Ok(()) };
        // The file may be a code. If it is a faulty config, the unit says so when it starts.
        let (files, _) = self.files_of(config);

        let text = ordering(&order::points_above(&files));
        self.add_to(&format!("peelfs@{name}.service"), &text)?;
        self.add_to(&format!("peelfs-scrub@{name}.service"), &text)
    }

    /// Orders the mount of an fstab line if it is a pool's, and its scrub after it.
    fn order_mount(&mut self, line: &Line) -> Result<()> {
        let Some(config) = line.config() else { return Ok(()) };
        let (unit, pool) = (unit_name::of_mount(&line.point), show(&line.point));

        let (files, failure) = self.files_of(&config);
        if let Some(failure) = failure {
            log(&format!(
                "the pool at {pool} waits for every local disk, since its drives are not known: {failure}"
            ));
        }
        let (after, left_out) = order::for_line(line, order::points_above(&files), self.fstab);
        for point in left_out {
            log(&format!(
                "the pool at {pool} cannot wait for {}, which is mounted later in the boot. \
                 In /etc/fstab, add nofail or _netdev to the pool's line, and to those that bind \
                 from it or lie in it.",
                show(point)
            ));
        }

        let mut text = ordering(&after);
        if !line.has("x-systemd.mount-timeout") {
            text += &format!("\n[Mount]\nTimeoutSec={TIME_OUT}\n");
        }
        self.add_to(&unit, &text)?;

        // A scrub that came first would hold the pool, and keep it from being mounted.
        match unit_name::instance_for(&config).filter(|_| config.parent() == Some(CONFIGS.as_ref()))
        {
            Some(name) => self.write(
                &format!("peelfs-scrub@{name}.service.d/50-peelfs-{unit}.conf"),
                &format!("[Unit]\nAfter={unit}\n"),
            ),
            None => Ok(()),
        }
    }

    /// All that a pool's daemon opens. If the config cannot be read, every local disk stands in for the
    /// drives, so that a typing error does not cost a running pool its order at shutdown.
    fn files_of(&mut self, config: &Path) -> (Vec<PathBuf>, Option<Failure>) {
        let file = config.to_owned();
        let loaded = probe::within(LONGEST_READ, move || Config::load(&file))
            .unwrap_or_else(|| Err(Failure::cannot("read", config)("it does not answer")));

        let mut files = vec![config.to_owned()];
        if let Ok(config) = &loaded {
            files.extend(config.directories());
            files.extend(config.log.iter().chain(&config.key.file).cloned());
        } else {
            let disks = self.fstab.iter().filter(|line| line.is_local_disk());
            files.extend(disks.map(|line| line.point.clone()));
        }
        self.configs.insert(self.links.follow(config));
        (files.iter().map(|file| self.links.follow(file)).collect(), loaded.err())
    }

    fn watch_configs(&self) -> Result<()> {
        // systemd itself looks these paths up, and would hang on a mount that does.
        let others = self.configs.iter().filter(|config| !config.starts_with(CONFIGS));
        let others = others.filter(|config| self.links.is_outside_mounts(config));
        let paths = [CONFIGS].into_iter().chain(others.filter_map(|config| config.to_str()));
        let watches: String = paths
            .filter(|path| !path.contains(char::is_control))
            .map(|path| format!("PathChanged={}\n", path.replace('%', "%%")))
            .collect();

        // Without the default order it waits for no mount, and so cannot be part of a circle.
        let unit = "[Unit]\nDescription=Watch on the configs of peelfs pools\n\
                    Documentation=man:peelfs-generator(8)\nDefaultDependencies=no\n\
                    Conflicts=shutdown.target\nBefore=shutdown.target\n";
        self.write(WATCH, &format!("{unit}\n[Path]\n{watches}"))?;
        self.add_to("paths.target", &format!("[Unit]\nWants={WATCH}\n"))
    }

    fn add_to(&self, unit: &str, text: &str) -> Result<()> {
        self.write(&format!("{unit}.d/50-peelfs.conf"), text)
    }

    fn write(&self, name: &str, text: &str) -> Result<()> {
        let file = self.folder.join(name);
        fs::create_dir_all(file.parent().unwrap_or(self.folder))
            .and_then(|()| fs::write(&file, format!("# Written by peelfs-generator(8).\n\n{text}")))
            .map_err(Failure::cannot("write", &file))
    }
}

fn ordering(points: &BTreeSet<&Path>) -> String {
    let after = points.iter().map(|point| format!("After={}\n", unit_name::of_mount(point)));
    format!("[Unit]\n{}", String::from_iter(after))
}

/// Generators run before the journal does, so under systemd a message goes to the kernel's log.
fn log(message: &str) {
    let line = format!("peelfs-generator: {}\n", message.replace('\n', " "));
    let is_logged = env::var_os("SYSTEMD_SCOPE").is_some()
        && fs::write("/dev/kmsg", format!("<28>{line}")).is_ok();
    if !is_logged {
        let _ = io::stderr().write_all(line.as_bytes());
    }
}
