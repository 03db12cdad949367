//! The terminal, for as long as `status --watch` has it.

use std::io::{self, IsTerminal};
use std::time::{Duration, Instant};

use rustix::event::{PollFd, PollFlags, Timespec};
use rustix::termios::{self, LocalModes, OptionalActions, SpecialCodeIndex, Termios};
use signal_hook::consts::{SIGHUP, SIGINT, SIGQUIT, SIGTERM};
use signal_hook::iterator::Signals;

use super::watch::Pane;
use crate::cli::output::print;
use crate::daemon::host::threads;
use crate::failure::{Failure, Result};

/// These switch to the terminal's alternate screen without a cursor, and back.
const ENTER: &str = "\x1b[?1049h\x1b[?25l";
const LEAVE: &str = "\x1b[?25h\x1b[?1049l";

/// Invariant: the terminal is put back as it was when this is dropped, or a signal ends the process.
pub struct Screen {
    /// The keyboard's usual settings. Keys are not read if this is absent.
    usual: Option<Termios>,
}

impl Screen {
    /// Takes over the terminal, if standard output is one.
    pub fn open() -> Result<Option<Self>> {
        if !io::stdout().is_terminal() {
            return Ok(None);
        }
        // A process in the background would be stopped for touching the keyboard.
        let is_in_background =
            termios::tcgetpgrp(io::stdin()).is_ok_and(|it| it != rustix::process::getpgrp());
        let usual = termios::tcgetattr(io::stdin()).ok().filter(|_| !is_in_background);

        // A thread of its own hears the signals, so that they work while the pool is slow to answer.
        let cannot = |error| Failure::failed(format!("cannot catch signals: {error}"));
        let mut signals = Signals::new([SIGINT, SIGTERM, SIGHUP, SIGQUIT]).map_err(cannot)?;
        let to_restore = usual.clone();
        threads::spawn("signals", move || {
            for signal in &mut signals {
                let _nothing_is_drawn_after = io::stdout().lock();
                restore(to_restore.as_ref());
                let _ = signal_hook::low_level::emulate_default_handler(signal);
            }
        })?;

        if let Some(mut keys) = usual.clone() {
            keys.local_modes.remove(LocalModes::ICANON | LocalModes::ECHO);
            keys.special_codes[SpecialCodeIndex::VMIN] = 1;
            // Ctrl-Z would leave the shell on this screen.
            keys.special_codes[SpecialCodeIndex::VSUSP] = 0;
            let _ = termios::tcsetattr(io::stdin(), OptionalActions::Now, &keys);
        }
        print(ENTER);
        Ok(Some(Self { usual }))
    }

    pub fn pane(&self) -> Pane {
        let size =
            termios::tcgetwinsize(io::stdout()).ok().filter(|it| it.ws_col > 0 && it.ws_row > 0);
        size.map_or(Pane::ENDLESS, |it| Pane { columns: it.ws_col.into(), rows: it.ws_row.into() })
    }

    /// The text that puts these lines in place of what is shown. It ends without a newline, which
    /// would scroll a full pane.
    pub fn frame(&self, mut lines: Vec<String>) -> String {
        if self.usual.is_some() && lines.len() + 2 <= self.pane().rows {
            lines.extend([String::new(), console::style("q quits").dim().to_string()]);
        }
        format!("\x1b[H\x1b[J{}", lines.join("\n"))
    }

    /// Waits for so long, and returns true as soon as the user asks to quit.
    pub fn is_quit_within(&self, time: Duration) -> bool {
        let (end, keyboard) = (Instant::now() + time, io::stdin());
        if self.usual.is_none() {
            std::thread::sleep(time);
        }
        while let Some(left) = end.checked_duration_since(Instant::now()) {
            let limit = Timespec::try_from(left).unwrap_or_default();
            if rustix::event::poll(&mut [PollFd::new(&keyboard, PollFlags::IN)], Some(&limit))
                != Ok(1)
            {
                continue;
            }
            // A terminal that gives nothing although it is ready has been closed.
            let mut key = [0];
            if rustix::io::read(&keyboard, &mut key) != Ok(1) || matches!(key, [b'q' | b'Q']) {
                return true;
            }
        }
        false
    }
}

impl Drop for Screen {
    fn drop(&mut self) {
        restore(self.usual.as_ref());
    }
}

fn restore(usual: Option<&Termios>) {
    print(LEAVE);
    if let Some(usual) = usual {
        let _ = termios::tcsetattr(io::stdin(), OptionalActions::Now, usual);
    }
}
