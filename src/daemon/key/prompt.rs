//! Asking for a passphrase on the terminal.

use std::fs::File;
use std::io::{self, IsTerminal, Write};
use std::os::unix::fs::OpenOptionsExt;

use rustix::process::{Signal, kill_current_process_group};
use rustix::termios::{
    LocalModes, OptionalActions, SpecialCodeIndex, tcgetattr, tcsetattr, ttyname,
};

use super::input;
use crate::failure::{Failure, Result};
use crate::store::Passphrase;

/// Asks for a passphrase without showing it. Returns `None` if there is no terminal.
pub(super) fn ask(question: &str) -> Result<Option<Passphrase>> {
    let Some(mut terminal) = open_terminal() else { return Ok(None) };
    let cannot_ask = |error| Failure::failed(format!("cannot ask for the passphrase: {error}"));
    // The two ends of `send | receive` may both ask, and have to take turns.
    let _ = terminal.lock();

    let usual = tcgetattr(&terminal).map_err(cannot_ask)?;
    let mut hidden = usual.clone();
    hidden.local_modes.remove(LocalModes::ECHO);
    hidden.local_modes.insert(LocalModes::ECHONL | LocalModes::ICANON);
    // Ctrl-C only ends the line for now, so that the terminal can be put back before it takes effect.
    let interrupt = std::mem::take(&mut hidden.special_codes[SpecialCodeIndex::VINTR]);
    hidden.special_codes[SpecialCodeIndex::VEOL] = interrupt;
    tcsetattr(&terminal, OptionalActions::Now, &hidden).map_err(cannot_ask)?;

    let _ = write!(terminal, "{question}: ");
    let answer = input::from_terminal(&terminal, interrupt);
    tcsetattr(&terminal, OptionalActions::Now, &usual).map_err(cannot_ask)?;

    if answer.as_ref().is_ok_and(|answer| answer.bytes().ends_with(&[interrupt])) {
        let _ = writeln!(terminal);
        let _ = kill_current_process_group(Signal::INT);
        return Err(Failure::failed("no passphrase was given"));
    }
    answer.map(Some)
}

/// Asks twice for a new passphrase. `flag` is how to give it where there is no terminal.
pub fn ask_for_new(flag: &str) -> Result<Passphrase> {
    let ask = |question| {
        ask(question)?.ok_or_else(|| {
            Failure::usage("there is no terminal on which to ask for the new passphrase")
                .and(format!("Put it in a file, and pass {flag} FILE."))
        })
    };
    let (first, second) = (ask("New passphrase")?, ask("The same again")?);
    if first.bytes() != second.bytes() {
        return Err(Failure::usage("the two passphrases differ, so nothing was changed"));
    }
    Ok(first)
}

/// The terminal that standard input or standard error is connected to.
fn open_terminal() -> Option<File> {
    let name = match io::stdin().is_terminal() {
        true => ttyname(io::stdin(), Vec::new()),
        false if io::stderr().is_terminal() => ttyname(io::stderr(), Vec::new()),
        false => return None,
    };
    let open = |path: &str| {
        File::options().read(true).write(true).custom_flags(libc::O_NOCTTY).open(path).ok()
    };
    // After `su`, the terminal's own name belongs to another user.
    name.ok().and_then(|name| open(name.to_str().ok()?)).or_else(|| open("/dev/tty"))
}
