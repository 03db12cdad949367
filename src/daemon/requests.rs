//! What each request does to an open pool.

use std::path::{Path, PathBuf};

use crossbeam_channel::RecvTimeoutError;

use super::client::OnProgress;
use super::layout::{self, Layout};
use super::names;
use super::pool::Pool;
use super::protocol::{Answer, HEARTBEAT, Job, Report, Request};
use super::status::Status;
use crate::config::Protection;
use crate::config::edit::Draft;
use crate::failure::{Failure, Result};
use crate::printable::{show, text};
use crate::store::{DriveHealth, DriveState, Policy};
use crate::upkeep::Outcome;
use crate::{drive, fs};

impl From<Outcome> for Report {
    fn from(outcome: Outcome) -> Report {
        Report {
            checked: outcome.checked,
            repaired: outcome.repaired,
            moved: outcome.moved,
            freed: outcome.freed,
            damaged: outcome.damaged.iter().map(text).collect(),
            unreachable: outcome.unreachable.iter().map(text).collect(),
            unfinished: outcome.unfinished,
            warnings: outcome.remarks,
        }
    }
}

impl Pool {
    /// Does the request, calling `progress` at every heartbeat until it is done.
    pub fn answer(&self, request: Request, progress: OnProgress) -> Result<Answer> {
        std::thread::scope(|scope| {
            let (sender, answer) = crossbeam_channel::bounded(1);
            let work = move || sender.send(self.carry_out(request)).is_ok();
            std::thread::Builder::new().spawn_scoped(scope, work).map_err(super::no_thread)?;
            loop {
                match answer.recv_timeout(HEARTBEAT) {
                    Ok(answer) => return answer,
                    Err(RecvTimeoutError::Timeout) => progress(self.job()),
                    Err(RecvTimeoutError::Disconnected) => {
                        unreachable!("a panic ends the process");
                    }
                }
            }
        })
    }

    fn job(&self) -> Option<Job> {
        let progress = self.upkeep.progress()?;
        Some(Job { name: progress.job.to_owned(), done: progress.done, total: progress.total })
    }

    fn carry_out(&self, request: Request) -> Result<Answer> {
        let report = match request {
            Request::Status(configured) => {
                return Ok(Answer::Status(Box::new(self.status(configured))));
            }
            Request::WhoHolds | Request::Leave { .. } => unreachable!("the server answers these"),
            Request::Sync => {
                self.await_writeback()?;
                self.fs.checkpoint()?;
                return Ok(Answer::Report(Report::default()));
            }
            Request::Heal => self.heal()?,
            Request::Scrub => self.upkeep.scrub()?.into(),
            Request::Compact => self.upkeep.compact()?.into(),
            Request::Rebalance => {
                self.upkeep.rebalance()?;
                self.upkeep.finish()?.into()
            }
            Request::Recode(protection) => self.recode(&protection)?,
            Request::Offline(path) => self.set_offline(&path, true)?,
            Request::Online(path) => self.set_offline(&path, false)?,
            Request::Add(path) => self.add(&path)?,
            Request::Remove(path) => self.remove(&path)?,
            Request::Replace { old, new } => self.replace(&old, &new)?,
        };
        self.report();
        Ok(Answer::Report(report))
    }

    fn status(&self, configured: Option<Protection>) -> Status {
        self.watch.catch_up();
        let mut status =
            Status::of(self.store(), Some(&self.fs), configured.as_ref(), &self.locations);
        status.mountpoint = self.mounted_at();
        status.mounted = status.mountpoint.is_some();
        status.pid = Some(std::process::id());
        status.job = self.job();
        status
    }

    fn heal(&self) -> Result<Report> {
        let mut report = Report::from(self.upkeep.heal()?);

        let drives = self.drives();
        for drive in drives.iter().filter(|drive| drive.member) {
            let condition = match drive.state {
                DriveState::Online | DriveState::Healing => continue,
                DriveState::Failing => "failing",
                DriveState::Missing | DriveState::Offline | DriveState::Foreign => "away",
            };
            let name = names::describe(drive, &drives);
            report.warnings.push(format!("{name} is still {condition}; see `peelfs status`"));
        }
        Ok(report)
    }

    fn recode(&self, asked: &Protection) -> Result<Report> {
        let drives = self.drives();
        let policy = asked.policy(drives.iter().filter(|drive| drive.member).count())?;
        Draft::of(&self.config)?.check_writable()?;
        self.upkeep.recode(policy.clone())?;
        // From here on the pool has the new code, even if moving old data is interrupted.
        self.record_policy(&policy, Some(asked))?;
        Ok(self.upkeep.finish()?.into())
    }

    fn record_policy(&self, policy: &Policy, asked: Option<&Protection>) -> Result<()> {
        let Some(protection) = Protection::describing(policy, asked) else {
            return Ok(());
        };
        self.edit_config(|draft| draft.set_protection(&protection))
    }

    fn set_offline(&self, name: &Path, offline: bool) -> Result<Report> {
        let name = names::resolve(name, &self.drives())?;
        self.store().set_offline(&name, offline).map_err(Failure::failed)?;

        let mut report = Report::default();
        if offline && self.store().health().margin < 0 {
            report.warnings.push("some data cannot be read now; see `peelfs status`".to_owned());
        }
        if let Err(error) = self.fs.checkpoint() {
            report.warnings.push(format!("this could not be recorded on the drives yet: {error}"));
        }
        Ok(report)
    }

    fn add(&self, path: &Path) -> Result<Report> {
        let drives = self.drives();
        let known = names::resolve(path, &drives);
        if known.as_ref().is_ok_and(|known| self.store().keep_drive(known)) {
            self.fs.checkpoint()?;
            let warning = format!("{} was being removed, and that is called off", show(path));
            return Ok(Report { warnings: vec![warning], ..Report::default() });
        }
        if names::as_id(path).is_some() {
            known?;
            return Err(Failure::usage(format!("{} is already a drive of this pool", show(path))));
        }

        let members = drives.into_iter().filter(|drive| drive.member);
        self.check_newcomer(path, members.map(|drive| drive.path).collect())?;
        layout::require_blank(path)?;
        layout::require_fit(&[path.to_owned()])?;

        self.enlist(path, || self.upkeep.add_drive(drive::directory(path)))?;
        Ok(Report::default())
    }

    fn remove(&self, name: &Path) -> Result<Report> {
        let name = names::resolve(name, &self.drives())?;
        Draft::of(&self.config)?.check_writable()?;

        let before = self.store().policy();
        self.upkeep.remove_drive(&name)?;
        let (policy, mut warning) = (self.store().policy(), None);
        if policy != before {
            self.record_policy(&policy, None)?;
            warning = Some(format!(
                "the fixed code is too wide for the drives that stay, so the pool now has `tolerate = {}`",
                policy.tolerate()
            ));
        }

        let mut report = Report::from(self.upkeep.finish()?);
        report.warnings.extend(warning);
        Ok(report)
    }

    fn replace(&self, old: &Path, new: &Path) -> Result<Report> {
        let drives = self.drives();
        // A path that we know already is the old one, or that of an interrupted replacement.
        let known = names::known_path(new, &drives);
        let old = match names::resolve(old, &drives) {
            // Once a replacement has begun, only the store still knows the old drive's id.
            Err(_) if known.is_some() && names::as_id(old).is_some() => old.to_owned(),
            resolved => resolved?,
        };
        let new = known.unwrap_or_else(|| new.to_owned());

        let others = drives.into_iter().map(|drive| drive.path).filter(|path| *path != new);
        self.check_newcomer(&new, others.collect())?;
        match layout::label(&new) {
            Ok(None) => layout::require_fit(std::slice::from_ref(&new))?,
            Ok(Some(label)) if Ok(label.pool) != self.config.pool() => layout::require_blank(&new)?,
            // The store tells an interrupted replacement from a drive that must be left alone.
            _ => {}
        }

        self.enlist(&new, || self.upkeep.replace_drive(&old, drive::directory(&new)))?;
        Ok(self.upkeep.finish()?.into())
    }

    /// Checks where a new drive lies among the `others` and the mount point.
    fn check_newcomer(&self, path: &Path, others: Vec<PathBuf>) -> Result<()> {
        layout::require_directory("the drive", path)?;
        if others.iter().any(|drive| drive == path) {
            return Err(Failure::usage(format!("{} is already a drive of this pool", show(path)))
                .and("To rebuild a blank drive there, use `peelfs drive replace`."));
        }

        Layout::of(&others).check_room_for(path)?;
        match &self.mountpoint {
            Some(mountpoint) => Layout::of(&[path.to_owned()]).check_mountpoint(mountpoint),
            None => Ok(()),
        }
    }

    /// Lists a drive in the config before `join` gives it data, so that a crash cannot hide it.
    fn enlist(&self, path: &Path, join: impl FnOnce() -> Result<(), fs::Error>) -> Result<()> {
        let was_added = self.edit_config(|draft| draft.add_drive(path))?;
        let joined = join();
        if joined.is_err() && was_added && !self.drives().iter().any(|drive| drive.path == path) {
            self.edit_config(|draft| draft.remove_drive(path))?;
        }
        Ok(joined?)
    }

    fn drives(&self) -> Vec<DriveHealth> {
        self.store().health().drives
    }
}
