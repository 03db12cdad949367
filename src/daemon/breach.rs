//! Stopping a pool at its last commit when an invariant is broken.
//!
//! A broken invariant is a panic. After one, nothing in memory can be trusted, so the process must
//! end as if the power had been cut. The drives always survive that.
//!
//! The panic hook runs before the thread unwinds, so the thread still holds its locks and no other
//! can use the state behind them. The hook first sets [`halt`], which makes the store refuse to commit
//! or delete. It then tells the user, takes the mount away, and exits without running destructors.

use std::backtrace::{Backtrace, BacktraceStatus};
use std::panic::PanicHookInfo;
use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;
use std::time::Duration;

use super::host::mounts;
use super::log;
use crate::drive::PoolId;
use crate::failure::Exit;
use crate::halt;
use crate::printable::word;

/// How long the hook may spend on the log, which can be on a hung disk or a full pipe.
const LOG_TIME_OUT: Duration = Duration::from_secs(10);
/// How long the hook may spend on unmounting.
const UNMOUNT_TIME_OUT: Duration = Duration::from_secs(1);

/// What a process has opened a pool for.
#[derive(Clone, Copy)]
pub enum Purpose<'a> {
    /// It only reads. Another process may have the pool mounted.
    Inspect,
    /// It writes, without mounting.
    Maintain,
    Mount {
        config: &'a Path,
        point: &'a Path,
    },
}

impl Purpose<'_> {
    /// What a panic means for the user's data, and what to type next.
    fn advice(self) -> Vec<String> {
        const SAFE: &str = "All that was committed is safe";
        const REPORT: &str = "Please report this bug, with these lines";
        // A writable mount resumes unfinished jobs, and one of those may be what panicked.
        const IF_AGAIN: &str = "If it happens again, `peelfs mount -o ro` lets you read the files without changing the pool.";

        match self {
            Purpose::Inspect => vec![
                format!("{SAFE}. This command wrote nothing to the drives."),
                format!("{REPORT}. To check the pool, run: peelfs scrub"),
            ],
            Purpose::Maintain => vec![
                format!("{SAFE}. Only this command's work since the last commit is lost."),
                format!("{REPORT}. Check `peelfs status`, then run the command again."),
                IF_AGAIN.to_owned(),
            ],
            Purpose::Mount { config, point } => vec![
                format!(
                    "{SAFE}, including all that fsync confirmed. Changes since the last commit are lost."
                ),
                format!(
                    "{REPORT}. Then mount again, adding any -o options: peelfs mount --config {} {}",
                    word(config),
                    word(point)
                ),
                IF_AGAIN.to_owned(),
            ],
        }
    }
}

/// Makes a panic on any thread stop the pool at its last commit, and end the process.
pub fn die_on_panic(pool: PoolId, purpose: Purpose) {
    static IS_DYING: AtomicBool = AtomicBool::new(false);
    let (advice, has_mount) = (purpose.advice(), matches!(purpose, Purpose::Mount { .. }));

    std::panic::set_hook(Box::new(move |panic| {
        halt::set();
        // A later panic may only be a consequence of the first, and must not cut its report short.
        if IS_DYING.swap(true, Ordering::SeqCst) {
            await_exit();
        }

        exit_after(LOG_TIME_OUT);
        log::write_fatal(&describe(panic));
        advice.iter().for_each(|line| log::write_fatal(line));
        log_backtrace();

        exit_after(UNMOUNT_TIME_OUT);
        if has_mount && let Some(mount) = mounts::own(pool) {
            mount.abort();
            let _ = mount.detach();
        }
        exit();
    }));
}

/// Never returns if some thread has panicked, since the hook is then about to end the process.
///
/// To the other threads, the hook's unmount looks like an ordinary one. They call this so that they
/// neither report a clean end nor exit with success first.
pub fn stop_here_if_halted() {
    if halt::is_set() {
        await_exit();
    }
}

fn describe(panic: &PanicHookInfo) -> String {
    format!(
        "stopping at the last commit, because of a bug: {} (the thread {} panicked at {} in peelfs {})",
        panic.payload_as_str().unwrap_or("no message"),
        thread::current().name().unwrap_or("without a name"),
        panic.location().map_or("an unknown place".to_owned(), ToString::to_string),
        env!("CARGO_PKG_VERSION"),
    )
}

/// Logs the calls that led to the panic, if `RUST_BACKTRACE` asks for them.
fn log_backtrace() {
    let backtrace = Backtrace::capture();
    if backtrace.status() == BacktraceStatus::Captured {
        backtrace.to_string().lines().for_each(log::write_fatal);
    }
}

/// Leaves the hook its time, and exits if the hook is stuck.
fn await_exit() -> ! {
    thread::sleep(LOG_TIME_OUT + UNMOUNT_TIME_OUT);
    exit()
}

/// Ends the process after `delay`, whatever this thread is stuck in by then.
fn exit_after(delay: Duration) {
    // The panic may be that no thread can be started. Then the hook goes on without a time-out.
    let _ = thread::Builder::new().spawn(move || {
        thread::sleep(delay);
        exit()
    });
}

fn exit() -> ! {
    signal_hook::low_level::exit(Exit::Failed as i32)
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The test runs itself again as a child, since a panic is to end the whole process.
    #[test]
    fn a_panic_on_any_thread_halts_and_ends_the_process_and_says_so() {
        const IN_CHILD: &str = "PEELFS_TEST_PANIC";
        if std::env::var_os(IN_CHILD).is_some() {
            die_on_panic(format!("{:032}", 1).parse().ok().unwrap(), Purpose::Maintain);

            // While standard error is locked, the hook cannot get past its first line.
            let stderr = std::io::stderr().lock();
            thread::spawn(|| panic!("planted"));
            while !halt::is_set() {
                thread::yield_now();
            }
            drop(stderr);

            stop_here_if_halted();
            std::process::exit(0);
        }

        let mut child = std::process::Command::new(std::env::current_exe().unwrap());
        child.args(["--exact", thread::current().name().unwrap()]).env(IN_CHILD, "1");
        let ended = child.env("PEELFS_LOG", "off").output().unwrap();

        let log = String::from_utf8_lossy(&ended.stderr);
        for words in ["stopping at the last commit", "planted", "is safe", "the command again"] {
            assert!(log.contains(words), "{log}");
        }
        assert_eq!(ended.status.code(), Some(1));
    }
}
