//! `peelfs demo`: the real commands on a real mount, in a temporary folder.

use std::fs;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use console::style;
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};
use tempfile::TempDir;

use super::maintain;
use super::mounting::mount::start_quietly;
use super::output::{bytes, say};
use super::placement::{locate, what_if};
use super::setup::init;
use super::status::table;
use crate::config::edit::Draft;
use crate::config::{Config, Protection, path};
use crate::daemon::host::mounts;
use crate::daemon::monitor::status::State;
use crate::daemon::pool::Request;
use crate::daemon::{breach, control, mount};
use crate::failure::{Exit, Failure, Result};
use crate::printable::{count, show, word};
use crate::store::{Compression, FileLayout};

#[derive(clap::Args)]
pub struct Args {
    /// Leave the pool mounted, to play with
    #[arg(long)]
    keep: bool,
}

struct Demo {
    folder: TempDir,
    config: Config,
    mountpoint: PathBuf,
    /// Each file's name and length. Its contents follow from its place in this list.
    files: Vec<(String, usize)>,
    interrupted: Arc<AtomicBool>,
}

pub fn run(args: &Args) -> Result<Exit> {
    // The pool holds nothing of value, and only unwinding removes its mount and its folder.
    breach::unwind_on_panic();

    let mut demo = Demo::new()?;
    demo.step("Six directories stand in for six drives.")?;
    demo.create()?;

    demo.step("Copying files in.")?;
    demo.write("video", 6, 6 << 20)?;
    demo.write("note", 200, 3000)?;
    demo.expect(State::Healthy)?;

    demo.step("Pulling drives 2 and 5 from the live mount, and writing more.")?;
    demo.pull([2, 5])?;
    demo.write("photo", 8, 1 << 20)?;
    demo.verify()?;
    demo.expect(State::Degraded)?;

    demo.step("This is how a file is read meanwhile: peelfs where video-1")?;
    demo.locate("video-1")?;

    demo.step("Drive 2 comes back. Drive 5 is dead, so a blank one takes its place.")?;
    demo.put_back(2)?;
    demo.maintain(Request::Heal)?;
    let (old, new) = (demo.drive(5), demo.drive(5));
    fs::remove_dir_all(demo.shelf(5))
        .and_then(|()| fs::create_dir(&new))
        .map_err(Failure::cannot("blank", &new))?;
    demo.maintain(Request::Replace { old, new })?;

    demo.step("Pulling drives 1 and 4, so that the two healed ones are needed.")?;
    demo.pull([1, 4])?;
    demo.verify()?;

    demo.step("Putting them back.")?;
    demo.put_back(1)?;
    demo.put_back(4)?;
    demo.maintain(Request::Heal)?;
    demo.expect(State::Healthy)?;

    demo.step("What if three drives died at once? peelfs what-if drive1 drive2 drive3")?;
    demo.forecast()?;

    demo.step("Moving each file onto one drive, and asking again: peelfs recode --layout whole")?;
    demo.maintain(Request::Relayout(FileLayout::Whole, None, None))?;
    demo.forecast()?;
    demo.locate("video-1")?;
    demo.verify()?;

    if args.keep {
        demo.hand_over();
    } else {
        demo.unmount()?;
        say("\nNothing was lost. `peelfs demo --keep` leaves the pool mounted to play with.");
    }
    Ok(Exit::Done)
}

impl Demo {
    fn new() -> Result<Demo> {
        let interrupted = Arc::new(AtomicBool::new(false));
        for signal in [SIGINT, SIGTERM, SIGHUP] {
            signal_hook::flag::register(signal, interrupted.clone()).map_err(Failure::failed)?;
        }
        let parent = path::real(&path::drive(&std::env::temp_dir())?);
        let folder = TempDir::with_prefix_in("peelfs-demo-", &parent)
            .map_err(Failure::cannot("make a folder in", &parent))?;
        let mountpoint = folder.path().join("mnt");
        Ok(Demo { folder, config: Config::default(), mountpoint, files: Vec::new(), interrupted })
    }

    fn step(&self, title: &str) -> Result<()> {
        if self.interrupted.load(Ordering::Relaxed) {
            return Err(Failure::failed("the demo was interrupted"));
        }
        say(style(format!("\n== {title}")).bold());
        Ok(())
    }

    fn drive(&self, number: usize) -> PathBuf {
        self.folder.path().join(format!("drive{number}"))
    }

    /// Where a drive lies while it is pulled.
    fn shelf(&self, number: usize) -> PathBuf {
        self.drive(number).with_extension("pulled")
    }

    fn create(&mut self) -> Result<()> {
        let drives: Vec<PathBuf> = (1..=6).map(|number| self.drive(number)).collect();
        for dir in drives.iter().chain([&self.mountpoint]) {
            fs::create_dir(dir).map_err(Failure::cannot("create", dir))?;
        }
        let file = self.folder.path().join("peelfs.toml");
        let settings = (Some(Protection::Tolerate(2)), Compression::USUAL, FileLayout::Striped);
        say(init::create(Draft::new(&file, &drives), &drives, settings, &[])?);
        self.config = Config::load(&file)?;
        self.mount()
    }

    fn mount(&self) -> Result<()> {
        start_quietly(&self.config, &self.mountpoint)
    }

    fn unmount(&self) -> Result<()> {
        mounts::at(&self.mountpoint).map_or(Ok(()), |mount| mount::unmount(&mount, false).map(drop))
    }

    /// Leaves out the warnings, which are all of things that the demo does on purpose.
    fn maintain(&self, request: Request) -> Result<()> {
        let report = control::maintain(&self.config, request.clone(), &mut |_| {})?;
        say(maintain::summary(&request, &report));
        Ok(())
    }

    fn locate(&self, name: &str) -> Result<()> {
        locate::ask(&self.config, &self.mountpoint.join(name)).map(|it| say(locate::render(&it)))
    }

    fn forecast(&self) -> Result<()> {
        let forecast = what_if::ask(&self.config, &[1, 2, 3].map(|number| self.drive(number)))?;
        let is_lost = |name: &str| forecast.lost.contains(&format!("/{name}"));
        let (lost, kept): (Vec<_>, Vec<_>) = self.files.iter().partition(|(name, _)| is_lost(name));
        let size = |files: &[&(String, usize)]| {
            bytes(files.iter().map(|(_, length)| *length as u64).sum())
        };
        say(format!(
            "That is past the tolerance. {} ({}) would be lost, and {} ({}) could still be extracted.",
            count(lost.len(), "file"),
            size(&lost),
            kept.len(),
            size(&kept)
        ));
        Ok(())
    }

    fn pull(&self, numbers: [usize; 2]) -> Result<()> {
        numbers.into_iter().try_for_each(|number| rename(&self.drive(number), &self.shelf(number)))
    }

    fn put_back(&self, number: usize) -> Result<()> {
        rename(&self.shelf(number), &self.drive(number))
    }

    fn write(&mut self, kind: &str, files: usize, length: usize) -> Result<()> {
        for number in 1..=files {
            let name = format!("{kind}-{number}");
            let path = self.mountpoint.join(&name);
            fs::write(&path, contents(self.files.len(), length))
                .map_err(Failure::cannot("write", &path))?;
            self.files.push((name, length));
        }
        mount::sync(&self.config)
    }

    /// Mounts afresh first, so that every byte has to come from the drives.
    fn verify(&self) -> Result<()> {
        self.unmount()?;
        self.mount()?;
        let mut total = 0;
        for (index, (name, length)) in self.files.iter().enumerate() {
            let path = self.mountpoint.join(name);
            if fs::read(&path).map_err(Failure::cannot("read", &path))? != contents(index, *length)
            {
                return Err(Failure::new(
                    Exit::Unavailable,
                    format!("{} came back different", show(&path)),
                ));
            }
            total += *length as u64;
        }
        say(format!(
            "After a new mount, all {} files ({}) read back identical.",
            self.files.len(),
            bytes(total)
        ));
        Ok(())
    }

    /// Shows the status, and fails if it is not what the story says.
    fn expect(&self, state: State) -> Result<()> {
        let status = control::status(&self.config, &mut None)?;
        say(table::overview(&status).join("\n"));
        if status.state != state {
            return Err(Failure::failed(format!("the pool should be {} now", state.name())));
        }
        Ok(())
    }

    fn hand_over(&mut self) {
        self.folder.disable_cleanup(true);
        let (point, folder) = (word(&self.mountpoint), word(self.folder.path()));
        say(format!(
            "\nThe pool stays mounted at {point}. Try:\n\n  cd {folder}\n  mv drive3 pulled; peelfs status\n  mv pulled drive3; peelfs heal\n\nWhen you are done:\n\n  peelfs unmount {point} && rm -r {folder}"
        ));
        self.mountpoint.clear();
    }
}

impl Drop for Demo {
    fn drop(&mut self) {
        if let Some(mount) = mounts::at(&self.mountpoint)
            && mount::unmount(&mount, true).is_err()
        {
            let _ = mount.detach();
        }
    }
}

fn rename(from: &Path, to: &Path) -> Result<()> {
    fs::rename(from, to).map_err(Failure::cannot("move", from))
}

fn contents(seed: usize, length: usize) -> Vec<u8> {
    let mut bytes = vec![0; length];
    fastrand::Rng::with_seed(seed as u64).fill(&mut bytes);
    bytes
}
