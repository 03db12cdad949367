//! Ctrl-C on a command whose job is the daemon's, and so goes on.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};

use signal_hook::consts::{SIGINT, SIGTERM};
use signal_hook::{flag, low_level};

use crate::cli::output::remark;
use crate::config::Config;
use crate::daemon::pool;
use crate::printable::word;

/// Holds a signal back until the command has said what becomes of its job.
#[derive(Default)]
pub struct Interrupt {
    /// The signal that has come, or 0. It is absent until a daemon is known to have the job.
    signal: Option<Arc<AtomicUsize>>,
}

impl Interrupt {
    /// The signal that has come, if one has. Call it at each heartbeat of the job.
    pub fn poll(&mut self) -> Option<i32> {
        if pool::is_open_here() {
            return None;
        }
        let signal = self.signal.get_or_insert_with(catch_signals).load(SeqCst);
        (signal != 0).then_some(signal as i32)
    }
}

/// A second signal ends the process at once, since a daemon that is stuck sends no heartbeat.
fn catch_signals() -> Arc<AtomicUsize> {
    let (which, has_come) = (Arc::default(), Arc::new(AtomicBool::new(false)));
    for signal in [SIGINT, SIGTERM] {
        // A signal that cannot be caught still ends the command, only without the remark.
        let _ = flag::register_conditional_default(signal, has_come.clone());
        let _ = flag::register(signal, has_come.clone());
        let _ = flag::register_usize(signal, Arc::clone(&which), signal as usize);
    }
    which
}

/// Says that the job goes on, and then lets the signal end the process as it would have.
pub fn leave(signal: i32, command: &str, config: &Config) {
    let flag = format!("--config {}", word(&config.file));
    remark(&format!(
        "The job of `{command}` goes on in the pool's daemon.\n\
         To follow it: peelfs status {flag}\n\
         To hold it:   peelfs job pause {flag}"
    ));
    // The daemon would take the work of the others up again at once.
    if !matches!(command, "heal" | "drive replace" | "drive add --cache") {
        remark(&format!("To stop it:   peelfs job cancel {flag}"));
    }
    let _ = low_level::emulate_default_handler(signal);
}
