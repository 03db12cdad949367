//! Asking for the status, once or every second, and choosing how to print it.

use std::time::{Duration, Instant};

use super::screen::Screen;
use super::watch::{self, Pane};
use super::{prometheus, table};
use crate::cli::output;
use crate::cli::pools::Choice;
use crate::daemon::monitor::status::Status;
use crate::failure::{Exit, Result};

const REFRESH: Duration = Duration::from_secs(1);

#[derive(clap::Args)]
pub struct Args {
    /// Print JSON; with --watch, one line each time
    #[arg(long, conflicts_with = "prometheus")]
    json: bool,
    /// Print metrics in Prometheus's text format
    #[arg(long)]
    prometheus: bool,
    /// Print again every second, with each drive's read and write rate; q quits
    #[arg(long)]
    watch: bool,
}

pub fn run(choice: &Choice, args: &Args) -> Result<Exit> {
    let mut target = choice.target()?;
    let named = target.config().filter(|_| choice.is_explicit()).map(|config| config.file.clone());
    let mut earlier: Option<(Status, Instant)> = None;
    let mut unlock = None;
    let mut screen: Option<Screen> = None;
    loop {
        let status = target.status(&mut unlock)?;
        let text = if args.prometheus {
            prometheus::render(&status)
        } else if args.json {
            let json = if args.watch {
                serde_json::to_string(&status)
            } else {
                serde_json::to_string_pretty(&status)
            };
            json.expect("a status is plain data") + "\n"
        } else if args.watch {
            let (before, elapsed) =
                earlier.as_ref().map_or((&status, REFRESH), |(before, at)| (before, at.elapsed()));
            if earlier.is_none() {
                screen = Screen::open()?;
            }
            let lines = |pane| watch::render(&status, (before, elapsed), named.as_deref(), pane);
            match &screen {
                Some(screen) => screen.frame(lines(screen.pane())),
                None => format!("\n{}\n", lines(Pane::ENDLESS).join("\n")),
            }
        } else {
            table::render(&status, named.as_deref())
        };

        if !output::print(&text) || !args.watch {
            return Ok(status.state.exit());
        }
        let exit = status.state.exit();
        earlier = Some((status, Instant::now()));
        match &screen {
            Some(screen) if screen.is_quit_within(REFRESH) => return Ok(exit),
            Some(_) => {}
            None => std::thread::sleep(REFRESH),
        }
        // `drive add` and `recode` change the config while we watch.
        target.reload();
    }
}
