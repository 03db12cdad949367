//! The soak's folder, which is cleaned up when the soak passes, fails, hangs or is interrupted.

use std::io::Write;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus, Stdio};
use std::sync::Once;
use std::time::{Duration, Instant};
use std::{fs, thread};

use parking_lot::{Mutex, MutexGuard};
use rustix::process::Pid;
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};
use signal_hook::iterator::Signals;

use super::{sockets, teardown};

/// A step that takes longer than this has hung.
const TIME_OUT: Duration = Duration::from_secs(300);

/// Held by the one site that exists at a time.
static TURN: Mutex<()> = Mutex::new(());
static CURRENT: Mutex<Option<Resources>> = Mutex::new(None);

pub struct Site {
    root: PathBuf,
    _turn: MutexGuard<'static, ()>,
}

/// What has to be cleaned up, and by when the current step has to end.
struct Resources {
    root: PathBuf,
    /// The process groups that have not been waited for.
    groups: Vec<Pid>,
    step: String,
    deadline: Instant,
}

impl Site {
    pub fn new() -> Site {
        static WATCHDOG: Once = Once::new();
        WATCHDOG.call_once(|| {
            let signals = Signals::new([SIGINT, SIGTERM, SIGHUP]).unwrap();
            thread::spawn(|| watch(signals));
        });

        let turn = TURN.lock();
        let mut current = CURRENT.lock();
        let root =
            tempfile::TempDir::with_prefix("peelfs-soak-").unwrap().keep().canonicalize().unwrap();
        let deadline = Instant::now() + TIME_OUT;
        *current = Some(Resources {
            root: root.clone(),
            groups: Vec::new(),
            step: "setting up".into(),
            deadline,
        });
        Site { root, _turn: turn }
    }

    pub fn root(&self) -> &Path {
        &self.root
    }

    /// The file that takes the daemons' logs and the names of the steps.
    pub fn log(&self) -> fs::File {
        fs::File::options().create(true).append(true).open(self.root.join("log")).unwrap()
    }

    /// Starts the time-out anew.
    pub fn begin(&self, step: &str) {
        writeln!(self.log(), "soak: {step}").unwrap();
        self.with_resources(|resources| {
            resources.step = step.to_owned();
            resources.deadline = Instant::now() + TIME_OUT;
        });
    }

    /// Starts a process that Ctrl-C does not reach, and that is killed with the site.
    pub fn spawn(&self, command: &mut Command) -> Child {
        self.with_resources(|resources| {
            let child = command.stdin(Stdio::null()).process_group(0).spawn();
            let child = child.unwrap_or_else(|error| panic!("cannot run {command:?}: {error}"));
            resources.groups.push(Pid::from_child(&child));
            child
        })
    }

    pub fn wait(&self, mut child: Child) -> ExitStatus {
        let status = child.wait().unwrap();
        self.with_resources(|resources| {
            resources.groups.retain(|&group| group != Pid::from_child(&child))
        });
        status
    }

    /// Runs something that the watchdog must not clean up in the middle of, such as a mount.
    pub fn exclusively<T>(&self, action: impl FnOnce() -> T) -> T {
        self.with_resources(|_| action())
    }

    fn with_resources<T>(&self, action: impl FnOnce(&mut Resources) -> T) -> T {
        action(CURRENT.lock().as_mut().unwrap())
    }
}

impl Drop for Site {
    fn drop(&mut self) {
        let mut current = CURRENT.lock();
        let resources = current.take().unwrap();
        if thread::panicking() {
            eprintln!("{}", resources.keep_log("failed"));
        }
        resources.release();
    }
}

impl Resources {
    /// Copies the log to where it outlives the site, and returns a report that ends with its tail.
    fn keep_log(&self, what_happened: &str) -> String {
        let log = fs::read(self.root.join("log")).unwrap_or_default();
        let copy = Path::new(env!("CARGO_TARGET_TMPDIR"))
            .join(self.root.with_extension("log").file_name().unwrap());
        let place = fs::write(&copy, &log)
            .map_or_else(|error| format!("lost ({error})"), |()| copy.display().to_string());

        let log = String::from_utf8_lossy(&log);
        let lines: Vec<_> = log.lines().collect();
        let tail = lines[lines.len().saturating_sub(25)..].join("\n");
        format!(
            "The soak {what_happened} in the step \"{}\". Its log is {place}, and ends:\n{tail}",
            self.step
        )
    }

    fn release(&self) {
        if teardown::release(&self.root, &self.groups) {
            sockets::remove_stale(&self.root);
            let _ = fs::remove_dir_all(&self.root);
        }
    }
}

/// Ends the whole process on a signal or a time-out, since its threads may be stuck in the mount.
fn watch(mut signals: Signals) {
    loop {
        thread::sleep(Duration::from_millis(100));
        let current = CURRENT.lock();

        let late = current.as_ref().filter(|resources| Instant::now() > resources.deadline);
        if let Some(resources) = late {
            // Not with eprintln, whose output the test harness would keep to itself.
            let _ = writeln!(
                std::io::stderr(),
                "{}",
                resources.keep_log(&format!("hung for {TIME_OUT:?}"))
            );
        }

        if late.is_some() || signals.pending().next().is_some() {
            // The other threads are about to lose their mount, and their complaints would mislead.
            std::panic::set_hook(Box::new(|_| {}));
            current.iter().for_each(Resources::release);
            std::process::exit(1);
        }
    }
}
