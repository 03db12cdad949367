//! What each request does to an open pool.

use std::path::{Path, PathBuf};

use crossbeam_channel::RecvTimeoutError;

use super::client::OnProgress;
use super::layout::{self, Layout};
use super::pool::Pool;
use super::protocol::{Answer, HEARTBEAT, Job, Report, Request};
use super::status::{Status, is_present};
use crate::config::Protection;
use crate::config::edit::Draft;
use crate::failure::{Failure, Result};
use crate::printable::{show, text};
use crate::store::Policy;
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
        let mut status = Status::of(self.store(), Some(&self.fs), configured.as_ref());
        status.mountpoint = self.mounted_at();
        status.mounted = status.mountpoint.is_some();
        status.pid = Some(std::process::id());
        status.job = self.job();
        status
    }

    fn heal(&self) -> Result<Report> {
        let mut report = Report::from(self.upkeep.heal()?);
        let drives = self.store().health().drives;
        let absent = drives.iter().filter(|drive| drive.member && !is_present(drive));
        report.warnings.extend(
            absent.map(|drive| format!("{} is still away; see `peelfs status`", show(&drive.path))),
        );
        Ok(report)
    }

    fn recode(&self, asked: &Protection) -> Result<Report> {
        let drives = self.store().health().drives;
        let policy = asked.policy(drives.iter().filter(|drive| drive.member).count())?;
        Draft::open(&self.config.file)?.check_writable()?;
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

    fn set_offline(&self, path: &Path, offline: bool) -> Result<Report> {
        let path = self.drive_named(path)?;
        self.store().set_offline(&path, offline).map_err(Failure::failed)?;
        let mut report = Report::default();
        if let Err(error) = self.fs.checkpoint() {
            report.warnings.push(format!("this could not be recorded on the drives yet: {error}"));
        }
        Ok(report)
    }

    fn add(&self, path: &Path) -> Result<Report> {
        if let Ok(known) = self.drive_named(path)
            && self.store().keep_drive(&known)
        {
            self.fs.checkpoint()?;
            return Ok(Report::default());
        }
        let members = self.store().health().drives.into_iter().filter(|drive| drive.member);
        let warnings = self.check_newcomer(path, members.map(|drive| drive.path).collect())?;
        layout::require_blank(path)?;
        self.enlist(path, || self.upkeep.add_drive(drive::directory(path)))?;
        Ok(Report { warnings, ..Report::default() })
    }

    fn remove(&self, path: &Path) -> Result<Report> {
        let path = self.drive_named(path)?;
        Draft::open(&self.config.file)?.check_writable()?;
        let before = self.store().policy();
        self.upkeep.remove_drive(&path)?;
        let (policy, mut warnings) = (self.store().policy(), Vec::new());
        if policy != before {
            self.record_policy(&policy, None)?;
            warnings.push(format!("the fixed code is too wide for the drives that stay, so the pool now has `tolerate = {}`", policy.tolerate()));
        }
        Ok(Report { warnings, ..self.upkeep.finish()?.into() })
    }

    fn replace(&self, old: &Path, new: &Path) -> Result<Report> {
        let old = self.drive_named(old)?;
        // A path that we know already is the old one, or that of an interrupted replacement.
        let new = self.drive_named(new).unwrap_or_else(|_| new.to_owned());
        let others = self.drive_paths().into_iter().filter(|path| *path != new);
        let warnings = self.check_newcomer(&new, others.collect())?;
        if layout::label(&new)
            .is_ok_and(|label| label.is_some_and(|label| Ok(label.pool) != self.config.pool()))
        {
            layout::require_blank(&new)?;
        }
        self.enlist(&new, || self.upkeep.replace_drive(&old, drive::directory(&new)))?;
        Ok(Report { warnings, ..self.upkeep.finish()?.into() })
    }

    /// Checks where a new drive lies, and gives the warnings that concern it.
    fn check_newcomer(&self, path: &Path, mut drives: Vec<PathBuf>) -> Result<Vec<String>> {
        layout::require_directory("the drive", path)?;
        if drives.iter().any(|drive| drive == path) {
            return Err(Failure::usage(format!("{} is already a drive of this pool", show(path)))
                .and("To rebuild a blank drive there, use `peelfs drive replace`."));
        }
        drives.push(path.to_owned());
        let layout = Layout::of(&drives);
        layout.check_apart()?;
        if let Some(mountpoint) = &self.mountpoint {
            layout.check_mountpoint(mountpoint)?;
        }
        let mut warnings = layout.shared_devices();
        warnings.retain(|warning| warning.contains(&show(path)));
        Ok(warnings)
    }

    /// Lists a drive in the config before `join` gives it data, so that a crash cannot hide it.
    fn enlist(&self, path: &Path, join: impl FnOnce() -> Result<(), fs::Error>) -> Result<()> {
        let was_added = self.edit_config(|draft| draft.add_drive(path))?;
        let joined = join();
        if joined.is_err() && was_added && !self.drive_paths().iter().any(|drive| drive == path) {
            self.edit_config(|draft| draft.remove_drive(path))?;
        }
        Ok(joined?)
    }

    fn drive_paths(&self) -> Vec<PathBuf> {
        self.store().health().drives.into_iter().map(|drive| drive.path).collect()
    }

    /// The pool's own spelling of a drive's path.
    fn drive_named(&self, path: &Path) -> Result<PathBuf> {
        let drives = self.drive_paths();
        if drives.iter().any(|drive| drive == path) {
            return Ok(path.to_owned());
        }
        Layout::of(&drives).find(path).map(Path::to_owned).ok_or_else(|| {
            let known: Vec<String> = drives.iter().map(show).collect();
            Failure::usage(format!("{} is not a drive of this pool", show(path)))
                .and(format!("Its drives are {}.", known.join(", ")))
        })
    }
}
