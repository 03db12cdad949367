//! `peelfs upgrade`.

use crate::cli::output::{say, warn};
use crate::config::Config;
use crate::daemon::pool::{Answer, Request};
use crate::daemon::{control, key};
use crate::failure::{Exit, Result};
use crate::printable::show;
use crate::store::Features;

pub fn upgrade(config: &Config) -> Result<Exit> {
    if !has_every_feature(config) {
        say(
            "Older releases of peelfs refuse a pool once it is upgraded, and an upgrade cannot be undone.",
        );
    }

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

/// Whether that is known to be so. It leaves the key unread, since a pipe gives it only once.
fn has_every_feature(config: &Config) -> bool {
    control::status(config, &mut Some(key::unlock_without_key(config))).is_ok_and(|status| {
        Features::all()
            .present()
            .all(|feature| status.features.iter().any(|it| it == feature.name()))
    })
}
