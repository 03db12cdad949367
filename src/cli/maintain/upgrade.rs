//! `peelfs upgrade`.

use crate::cli::output::{say, warn};
use crate::config::Config;
use crate::daemon::control;
use crate::daemon::pool::{Answer, Request};
use crate::failure::{Exit, Result};
use crate::printable::show;

pub fn upgrade(config: &Config) -> Result<Exit> {
    say(
        "Older releases of peelfs refuse a pool once it is upgraded, and an upgrade cannot be undone.",
    );

    let Answer::Upgraded { added, warnings } =
        control::request(config, Request::Upgrade, &mut |_| true)?
    else {
        return Err(control::wrong_answer());
    };
    warnings.iter().for_each(|warning| warn(warning));
    match added.is_empty() {
        true => say("The pool has every feature already."),
        false => say(format!("Upgraded. The pool now has: {}.", show(added.join(", ")))),
    }
    Ok(Exit::Done)
}
