//! `peelfs init`: labels the drives and writes the config, or changes nothing.

use std::path::{Path, PathBuf};

use super::code_args::CodeArgs;
use crate::cli::output::{bytes, say, warn};
use crate::config::edit::Draft;
use crate::config::{self, Protection};
use crate::daemon::control::Lock;
use crate::daemon::host::{Layout, directories};
use crate::daemon::monitor::hazards;
use crate::daemon::pool::open_store;
use crate::daemon::{Purpose, breach};
use crate::drive::{self, PoolId};
use crate::failure::{Exit, Failure, Result};
use crate::fs::Fs;
use crate::printable::{count, show, word};
use crate::store::{Access, Store, Tuning};

#[derive(clap::Args)]
#[command(
    after_help = "Without --tolerate or --code, up to four drives tolerate 1 and more tolerate 2."
)]
pub struct Args {
    #[command(flatten)]
    code: CodeArgs,
    /// One directory on each drive; without any, those in the config
    #[arg(value_name = "DIR")]
    drives: Vec<PathBuf>,
}

pub fn run(named: Option<&Path>, args: Args) -> Result<Exit> {
    let asked = args.code.protection()?;
    let (file, draft, drives, protection) = if args.drives.is_empty() {
        let config = config::locate::load(named)?;
        let draft = Draft::open(&config.file)?;
        draft.require_no_pool()?;
        config.check_for_init(asked.as_ref())?;
        (config.file, draft, config.drives, asked.or(config.protection))
    } else {
        let drives: Vec<_> =
            args.drives.iter().map(|path| config::path::drive(path)).collect::<Result<_>>()?;
        let file = config::locate::vacant(named)?;
        let draft = Draft::new(&file, &drives);
        (file, draft, drives, asked)
    };

    let summary = create(draft, &drives, protection)?;
    // The pool is closed and its config is saved, so the hook's advice would be wrong from here on.
    breach::unwind_on_panic();

    hazards::of_new_pool(&drives).iter().for_each(|warning| warn(warning));
    say(summary);
    say(format!("Its config is {}.", show(&file)));
    say(format!("Next: peelfs mount --config {} MOUNTPOINT", word(&file)));
    Ok(Exit::Done)
}

/// Makes the pool, saves `draft` as its config, and describes the result.
pub fn create(mut draft: Draft, drives: &[PathBuf], asked: Option<Protection>) -> Result<String> {
    Layout::of(drives).check_apart()?;
    drives.iter().try_for_each(|drive| directories::require_blank(drive))?;
    let asked = asked.unwrap_or_else(|| Protection::default_for(drives.len()));
    let policy = asked.policy(drives.len())?;
    draft.check_writable()?;
    directories::require_fit(drives)?;

    breach::die_on_panic(Purpose::Create);
    let volumes = drives.iter().map(|path| drive::directory(path)).collect();
    let pool = Store::create(volumes, policy.clone(), &Tuning::default())?;
    draft.set_pool(pool);
    if let Some(protection) = Protection::describing(&policy, Some(&asked)) {
        draft.set_protection(&protection);
    }

    let summary = Lock::try_take_new(pool).and_then(|_lock| {
        let summary = make_root(drives, pool)?;
        draft.save().map(|()| summary)
    });
    summary.map_err(|failure: Failure| {
        failure.and(format!("The drives now hold an empty pool. Adopt it with `peelfs import DIR...`, or delete `{}` and `peelfs` from each.", drive::LABEL_FILE))
    })
}

/// Opens the new pool once, which commits its root directory, and describes it.
fn make_root(drives: &[PathBuf], pool: PoolId) -> Result<String> {
    let store = open_store(drives, pool, Access::ReadWrite, Tuning::default(), Purpose::Create)?;
    let fs = Fs::open(store)?;
    let (health, space) = (fs.store().health(), fs.space());
    fs.close()?;

    if space.available == 0 {
        warn("the drives have too little free space to hold any file; free some before you mount");
    }
    Ok(format!(
        "Made a pool of {} with the code {}. It holds {} and survives losing any {} of them.",
        count(drives.len(), "drive"),
        show(health.code),
        bytes(space.available),
        health.tolerate,
    ))
}
