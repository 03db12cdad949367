//! Printing that every command shares. A closed pipe is never an error.

use std::fmt::{self, Display};
use std::io::{self, Write};
use std::os::fd::AsFd;
use std::sync::OnceLock;
use std::time::Duration;

use console::{Alignment, measure_text_width, pad_str};
use indicatif::{HumanDuration, ProgressBar, ProgressDrawTarget, ProgressState, ProgressStyle};

use crate::daemon::monitor::status::Job;
use crate::failure::{Exit, Failure};
use crate::printable::show;

/// The first error that kept output from its reader, such as a full disk.
static UNWRITTEN: OnceLock<io::Error> = OnceLock::new();

pub fn say(line: impl Display) {
    print(&format!("{line}\n"));
}

/// Returns whether the text was written. If not, [`finish`] will say so.
pub fn print(text: &str) -> bool {
    let mut stdout = io::stdout().lock();
    note(stdout.write_all(text.as_bytes()).and_then(|()| stdout.flush()))
}

fn note(written: io::Result<()>) -> bool {
    let Err(error) = written else { return true };
    if error.kind() != io::ErrorKind::BrokenPipe {
        let _ = UNWRITTEN.set(error);
    }
    false
}

/// The exit code of a command that has ended with `exit`, given what became of its output.
pub fn finish(exit: Exit) -> Exit {
    // A network filesystem may report a failed write only when a descriptor is closed.
    if let Ok(copy) = io::stdout().as_fd().try_clone_to_owned() {
        note(nix::unistd::close(copy).map_err(io::Error::from));
    }

    let Some(error) = UNWRITTEN.get() else { return exit };
    complain(&Failure::failed(format!("cannot write the output: {error}")));
    if exit == Exit::Done { Exit::Failed } else { exit }
}

/// Says something that is no part of the output which a script reads.
pub fn remark(message: &str) {
    to_stderr("", message);
}

pub fn warn(message: &str) {
    to_stderr("peelfs: warning: ", message);
}

/// Prints the failure and gives its exit code.
pub fn complain(failure: &Failure) -> Exit {
    to_stderr("peelfs: ", &failure.message);
    failure.exit
}

fn to_stderr(prefix: &str, message: &str) {
    let lines: Vec<String> = message.lines().map(show).collect();
    let _ = writeln!(io::stderr(), "{prefix}{}", lines.join("\n  "));
}

/// "1.5 GiB".
pub fn bytes(count: u64) -> String {
    let units = ["B", "KiB", "MiB", "GiB", "TiB", "PiB", "EiB"];
    let power = count.max(1).ilog(1024);
    let value = count as f64 / 1024f64.powi(power as i32);
    let decimals = usize::from(power > 0 && value < 99.95);
    format!("{value:.decimals$} {}", units[power as usize])
}

/// The lines of a table, with its columns lined up.
pub fn align(rows: &[Vec<String>]) -> Vec<String> {
    let width = |column: usize| {
        rows.iter()
            .filter_map(|row| row.get(column))
            .map(|cell| measure_text_width(cell))
            .max()
            .unwrap_or(0)
    };
    let line = |row: &Vec<String>| {
        let cells = row
            .iter()
            .enumerate()
            .map(|(column, cell)| pad_str(cell, width(column), Alignment::Left, None));
        format!("  {}", cells.collect::<Vec<_>>().join("  ").trim_end())
    };
    rows.iter().map(line).collect()
}

/// A sign of life on standard error, if that is a terminal, for work whose size is not known. It goes
/// when dropped.
pub struct Spinner(ProgressBar);

impl Spinner {
    pub fn new(what: impl Display) -> Spinner {
        let bar = ProgressBar::with_draw_target(None, ProgressDrawTarget::stderr());
        Spinner(
            bar.with_style(Self::style("{spinner} {msg}, {elapsed}"))
                .with_message(show(what.to_string())),
        )
    }

    pub fn tick(&self) {
        self.0.tick();
    }

    /// Counts bytes that have been dealt with, and shows the count from now on.
    pub fn add(&self, bytes: u64) {
        if self.0.position() == 0 {
            self.0.set_style(Self::style("{spinner} {msg}, {bytes}, {bytes_per_sec}, {elapsed}"));
        }
        self.0.inc(bytes);
    }

    fn style(template: &str) -> ProgressStyle {
        ProgressStyle::with_template(template).expect("the template is valid")
    }
}

impl Drop for Spinner {
    fn drop(&mut self) {
        self.0.finish_and_clear();
    }
}

/// A progress bar on standard error, if that is a terminal. It goes when dropped.
pub struct Progress(ProgressBar);

impl Progress {
    pub fn new() -> Progress {
        Progress(ProgressBar::with_draw_target(None, ProgressDrawTarget::stderr()))
    }

    pub fn show(&self, job: Option<Job>) {
        let Some(Job { name, done, total, paused }) = job.filter(|_| !self.0.is_hidden()) else {
            return;
        };
        let template = match (paused, total) {
            (true, 0) => "{msg}, paused",
            (true, _) => "{msg} [{wide_bar}] {bytes} of {total_bytes}, paused",
            (false, 0) => "{msg} {spinner}",
            (false, _) => "{msg} [{wide_bar}] {bytes} of {total_bytes}{rate}{left}",
        };
        let rate = |bar: &ProgressState, out: &mut dyn fmt::Write| {
            if bar.per_sec() >= 1.0 {
                let _ = write!(out, ", {}/s", bytes(bar.per_sec() as u64));
            }
        };
        let left = |bar: &ProgressState, out: &mut dyn fmt::Write| {
            let _ = out.write_str(&time_left(bar.elapsed(), bar.eta()));
        };
        self.0.set_style(
            Spinner::style(template)
                .progress_chars("=> ")
                .with_key("rate", rate)
                .with_key("left", left),
        );

        let is_new = self.0.message() != name || done < self.0.position();
        self.0.update(|bar| {
            bar.set_len(total.max(done));
            bar.set_pos(done);
        });
        // The rate is taken only from the time that this job has been working.
        if is_new || paused || total == 0 {
            self.0.reset_elapsed();
        }
        if is_new {
            self.0.set_message(show(name));
            self.0.enable_steady_tick(Duration::from_millis(500));
        }
    }
}

/// The end of a bar's line. The estimate is left out at the start, when it is 0 or far off.
fn time_left(elapsed: Duration, estimate: Duration) -> String {
    const SECOND: Duration = Duration::from_secs(1);
    match elapsed >= SECOND && !estimate.is_zero() {
        true => format!(", {:#} left", HumanDuration(estimate.max(SECOND))),
        false => String::new(),
    }
}

impl Drop for Progress {
    fn drop(&mut self) {
        self.0.finish_and_clear();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_time_left_is_told_only_once_there_is_something_to_go_by() {
        let seconds = Duration::from_secs;
        assert_eq!(time_left(seconds(0), seconds(60)), "");
        assert_eq!(time_left(seconds(9), Duration::from_millis(400)), ", 1s left");
        assert_eq!(time_left(seconds(9), Duration::ZERO), "");
        assert_eq!(time_left(seconds(9), seconds(180)), ", 3m left");
    }

    #[test]
    fn sizes_are_short_and_binary() {
        let sizes = [0, 1023, 1536, 512 << 20, u64::MAX].map(bytes);
        assert_eq!(sizes, ["0 B", "1023 B", "1.5 KiB", "512 MiB", "16.0 EiB"]);
    }
}
