//! Stopping a pool at its last commit when an invariant is broken.
//!
//! A broken invariant is a panic. After one, nothing in memory can be trusted, so the process must
//! end as if the power had been cut. The drives always survive that.
//!
//! The panic hook runs before the thread unwinds, so the thread still holds its locks and no other
//! can use the state behind them. The hook first sets [`halt`], so that the drives stay as they are.
//! It then takes the mount away while it tells the user, and exits without running destructors.
//!
//! Taking the mount away must not wait for the log. A thread that writes to a frozen disk cannot be
//! ended, so even an exit would leave `/dev/fuse` open, and every user of the mount waiting.

use std::backtrace::{Backtrace, BacktraceStatus};
use std::panic::PanicHookInfo;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use super::host::mounts;
use super::log;
use super::purpose::Purpose;
use crate::failure::Exit;
use crate::halt;

/// How long the hook may spend on the log, which can be on a hung disk or a full pipe.
const LOG_TIME_OUT: Duration = Duration::from_secs(10);
/// How long the hook waits for the unmount, once the log is written.
const UNMOUNT_TIME_OUT: Duration = Duration::from_secs(1);

/// Set by [`unwind_on_panic`], and never cleared.
static UNWINDS: AtomicBool = AtomicBool::new(false);

/// Makes a panic on any thread stop the pool at its last commit, and end the process.
pub fn die_on_panic(purpose: Purpose) {
    static IS_DYING: AtomicBool = AtomicBool::new(false);
    if UNWINDS.load(Ordering::SeqCst) {
        return;
    }

    let advice = purpose.advice();
    let is_mount = matches!(purpose, Purpose::Mount { .. });

    std::panic::set_hook(Box::new(move |panic| {
        halt::set();
        // A later panic may only be a consequence of the first, and must not cut its report short.
        if IS_DYING.swap(true, Ordering::SeqCst) {
            await_exit();
        }

        exit_after(LOG_TIME_OUT);
        let unmounting = is_mount.then(start_unmounting).flatten();
        log::write_fatal(&[&[describe(panic)], &advice[..]].concat());
        log_backtrace();

        exit_after(UNMOUNT_TIME_OUT);
        let _ = unmounting.map(JoinHandle::join);
        exit();
    }));
}

/// Lets every later panic unwind as usual, so that destructors run, even if a pool is opened again.
///
/// This is only for a process that will have no pool open whose data matters.
pub fn unwind_on_panic() {
    UNWINDS.store(true, Ordering::SeqCst);
    drop(std::panic::take_hook());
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

/// Aborts and detaches the pool's mount on a new thread, or on this one if none can be started.
fn start_unmounting() -> Option<JoinHandle<()>> {
    let unmount = || {
        if let Some(mount) = mounts::own() {
            mount.abort();
            let _ = mount.detach();
        }
    };
    thread::Builder::new().spawn(unmount).inspect_err(|_| unmount()).ok()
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
        log::write_fatal(&backtrace.to_string().lines().map(str::to_owned).collect::<Vec<_>>());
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

    const IN_CHILD: &str = "PEELFS_TEST_PANIC";

    /// Runs the calling test again as a child, since the panic hook belongs to the whole process.
    fn run_as_child() -> std::process::Output {
        let mut child = std::process::Command::new(std::env::current_exe().unwrap());
        child.args(["--exact", thread::current().name().unwrap()]).env(IN_CHILD, "1");
        child.env("PEELFS_LOG", "off").output().unwrap()
    }

    #[test]
    fn a_process_that_has_chosen_to_unwind_does_so_although_it_opens_pools() {
        const SURVIVED: i32 = 42;
        if std::env::var_os(IN_CHILD).is_some() {
            die_on_panic(Purpose::Create);
            unwind_on_panic();
            die_on_panic(Purpose::Maintain);

            assert!(std::panic::catch_unwind(|| panic!("planted")).is_err());
            assert!(!halt::is_set());
            std::process::exit(SURVIVED);
        }

        assert_eq!(run_as_child().status.code(), Some(SURVIVED));
    }

    #[test]
    fn a_panic_on_any_thread_halts_and_ends_the_process_and_says_so() {
        if std::env::var_os(IN_CHILD).is_some() {
            die_on_panic(Purpose::Maintain);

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

        let ended = run_as_child();
        let log = String::from_utf8_lossy(&ended.stderr);
        for words in ["stopping at the last commit", "planted", "is safe", "the command again"] {
            assert!(log.contains(words), "{log}");
        }
        assert_eq!(ended.status.code(), Some(1));
    }
}
