//! Choosing, among the records on the drives that were found, the one to open the pool at.

use crate::store::error::{Error, Result};
use crate::store::format::Record;
use crate::store::history::heads;
use crate::store::members::{ConfiguredPath, ProbeResult, ProbedDrive};

/// The record that no other supersedes. If the drives hold several branches, it is the head of the
/// only one that has enough drives to be written.
pub fn choose_record(found: &[ProbedDrive], paths: &[ConfiguredPath]) -> Result<Record> {
    if let Some(why) = found.iter().find_map(|probed| probed.records.unsupported.clone()) {
        return Err(Error::Refused(why));
    }
    // A path that could not be probed may have the newest record.
    for configured in paths {
        if let ProbeResult::Unexamined(why) = configured.result() {
            return Err(Error::cannot_probe(configured.path(), why));
        }
    }

    let records: Vec<_> = found.iter().filter_map(ProbedDrive::record).collect();
    if records.is_empty() {
        let described: Vec<_> = paths.iter().map(|path| describe(path, found)).collect();
        return Err(Error::NoDrives(described.join(", ")));
    }
    let histories: Vec<_> = records.iter().map(|record| &record.history).collect();
    let heads: Vec<_> = heads(&histories).into_iter().map(|index| records[index]).collect();

    let can_be_opened = |head: &&Record| {
        let ids: Vec<_> = followers(head, found).map(ProbedDrive::id).collect();
        heads.len() == 1 || head.quorum().rule.lacking(&ids) == 0
    };
    match heads.iter().copied().filter(can_be_opened).collect::<Vec<_>>()[..] {
        [head] => Ok(with_newest_notes(head, found)),
        _ => {
            let side = |head: &&Record| followers(head, found).map(|p| p.path.clone()).collect();
            Err(Error::Diverged(heads.iter().map(side).collect()))
        }
    }
}

/// The drives that can go on from a record, because it may overwrite whatever they have.
fn followers<'a>(head: &Record, found: &'a [ProbedDrive]) -> impl Iterator<Item = &'a ProbedDrive> {
    let may_follow = |own: &Record| head.history.may_overwrite(&own.history);
    found.iter().filter(move |probed| probed.record().is_none_or(may_follow))
}

/// Notes only ever make peelfs more careful, so those of an older record are better than none.
fn with_newest_notes(head: &Record, found: &[ProbedDrive]) -> Record {
    let records = followers(head, found).filter_map(ProbedDrive::record);
    let newest = records.filter(|own| own.notes.is_some()).max_by_key(|own| own.history.stamp);
    Record { notes: newest.and_then(|own| own.notes.clone()), ..head.clone() }
}

/// Says why a path gave no record.
fn describe(configured: &ConfiguredPath, found: &[ProbedDrive]) -> String {
    let is_ours = found.iter().any(|probed| probed.path == configured.path());
    let what = match configured.result() {
        _ if is_ours => "its commit records are lost",
        ProbeResult::Nothing => "not there",
        ProbeResult::Blank => "no label",
        ProbeResult::Foreign(why) | ProbeResult::Faulty(why) | ProbeResult::Unexamined(why) => why,
    };
    format!("{} ({what})", configured.path().display())
}
