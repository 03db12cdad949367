//! Making a blank directory ready to become a member.

use std::sync::Arc;

use crate::drive::{Drive, DriveId, Label, Peers, PoolId, Prober, Volume, check_descriptors};
use crate::store::commit::Committer;
use crate::store::error::{Error, Result};
use crate::store::members::{FirstSurvey, Membership, ProbeResult, claim, probe, wipe};
use crate::sync::Mutex;

pub struct Enlister {
    pool: PoolId,
    peers: Arc<Peers>,
    rng: Mutex<fastrand::Rng>,
}

impl Enlister {
    pub fn new(pool: PoolId, peers: Arc<Peers>, rng: fastrand::Rng) -> Self {
        Self { pool, peers, rng: Mutex::leaf(rng) }
    }

    /// Labels a directory for the pool, and attaches it. The caller has paused discovery.
    pub(super) fn enlist(
        &self,
        volume: Arc<dyn Volume>,
        members: &Membership,
        committer: &Committer,
    ) -> Result<(Arc<Prober>, Arc<Drive>)> {
        let roster = members.view();
        let known = roster.configured_path(volume.path()).map(|known| known.prober().clone());
        let (paths, mut ours) = (roster.configured_paths().len(), roster.voting_rule().members);
        let dismissed = roster.dismissed().iter().filter_map(|dismissed| dismissed.drive.as_ref());
        ours.extend(dismissed.map(|drive| drive.label().drive));
        drop(roster);

        check_descriptors(paths + 1).map_err(Error::Shortage)?;
        let prober = known.unwrap_or_else(|| Prober::new(volume, &self.peers));
        self.ensure_blank(&prober, |id| ours.contains(&id) || committer.may_need(id))?;
        let label = Label { pool: self.pool, drive: DriveId::random(&mut self.rng.lock()) };
        let drive = claim(&prober, label, &self.peers)?;
        Ok((prober, drive))
    }

    /// Fails if the directory holds anything of value. One that an interrupted attempt labelled, and
    /// that never became a member, is wiped.
    fn ensure_blank(
        &self,
        prober: &Arc<Prober>,
        is_needed: impl Fn(DriveId) -> bool,
    ) -> Result<()> {
        let all = FirstSurvey { most_files: usize::MAX, ..FirstSurvey::default() };
        let why = match probe(std::slice::from_ref(prober), self.pool, &self.peers, &all).pop() {
            Some(Ok(found)) => {
                let is_unused = found.listing.is_empty() && !is_needed(found.id());
                let is_wiped = is_unused && wipe(&found.drive).is_ok();
                found.drive.release();
                if is_wiped {
                    return Ok(());
                }
                "it holds data of this pool".to_owned()
            }
            Some(Err(ProbeResult::Foreign(why))) => why,
            Some(Err(ProbeResult::Unexamined(why))) => {
                return Err(Error::cannot_probe(prober.path(), &why));
            }
            // Whatever else is wrong with it, labelling it will say.
            _ => return Ok(()),
        };
        Err(Error::Refused(format!(
            "{} is not blank: {why}. To use it anyway, delete `peelfs.label` and `peelfs/` in it",
            prober.path().display()
        )))
    }
}
