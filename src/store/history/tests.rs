//! Every way that a few mounts and commits can go on a few drives, against the rules for choosing.

use std::collections::HashSet;

use super::*;
use crate::drive::DriveId;

/// A record, with what only the test knows: the changes it holds, as bits.
#[derive(Clone, PartialEq, Eq, Hash)]
struct Known {
    history: History,
    changes: u32,
    quorum: Quorum,
}

#[derive(Clone, PartialEq, Eq, Hash)]
struct Daemon {
    epoch: u32,
    at: Known,
    acknowledged: Stamp,
    quorums: Vec<Quorum>,
}

#[derive(Clone, PartialEq, Eq, Hash)]
struct World {
    /// Each drive's newest record, and the epoch that it has promised.
    drives: Vec<(Known, u32)>,
    daemon: Option<Daemon>,
    acknowledged: u32,
}

struct Search {
    drives: usize,
    tolerate: usize,
    force: bool,
    /// There is one more drive, and the drives and the tolerance may be changed once.
    reshape: bool,
}

fn ids(set: u32) -> Vec<DriveId> {
    (0..8).filter(|drive| set & 1 << drive != 0).map(|drive| DriveId([drive; 16])).collect()
}

/// Whether `drives` may all be sent a record, and are enough to write it.
fn can_vote(quorum: &Quorum, drives: &[DriveId]) -> bool {
    let is_voter = |id| quorum.all_rules().any(|rules| rules.members.contains(id));
    drives.iter().all(is_voter) && quorum.rule.lacking(drives) == 0
}

fn subsets(of: u32) -> impl Iterator<Item = u32> {
    (1..=of).filter(move |set| set & !of == 0)
}

impl World {
    fn on(&mut self, set: u32) -> impl Iterator<Item = &mut (Known, u32)> {
        let drives = self.drives.iter_mut().enumerate();
        drives.filter(move |(index, _)| set & 1 << index != 0).map(|(_, drive)| drive)
    }

    /// Puts a record on some drives, none of which may lose an acknowledged change by it.
    fn written(&self, set: u32, record: &Known, epoch: u32) -> Self {
        let mut next = self.clone();
        for drive in next.on(set) {
            assert_eq!(
                drive.0.changes & self.acknowledged & !record.changes,
                0,
                "histories merged"
            );
            *drive = (record.clone(), epoch);
        }
        next
    }
}

impl Search {
    fn first_rules(&self) -> VotingRule {
        VotingRule { members: ids((1 << self.drives) - 1), tolerate: self.tolerate }
    }

    /// The rules that the next record may have: the same, or with a drive added, removed or
    /// replaced, or with another tolerance.
    fn successions(&self, rules: &VotingRule) -> Vec<VotingRule> {
        let (all, spare, tolerate) = ((1 << self.drives) - 1, 1 << self.drives, self.tolerate);
        let changed = [(all | spare, tolerate), (all ^ 1, tolerate), (all ^ 1 | spare, tolerate)];
        let changed = changed.into_iter().chain([(all, tolerate - 1), (all, tolerate + 1)]);
        let changed =
            changed.map(|(members, tolerate)| VotingRule { members: ids(members), tolerate });
        let may_change = self.reshape && *rules == self.first_rules();
        let valid =
            changed.filter(|new| may_change && (1..new.members.len()).contains(&new.tolerate));
        valid.chain([rules.clone()]).collect()
    }

    fn mounts(&self, world: &World, step: u32, next: &mut dyn FnMut(World)) {
        for present in subsets((1 << world.drives.len()) - 1) {
            let seen: Vec<_> = world.clone().on(present).map(|drive| drive.clone()).collect();
            let histories: Vec<_> = seen.iter().map(|(known, _)| &known.history).collect();
            let [head] = heads(&histories)[..] else {
                assert!(self.force, "a split without force");
                continue;
            };
            let (chosen, epoch) = (&seen[head].0, seen.iter().map(|d| d.1).max().unwrap() + 1);
            if !can_vote(&chosen.quorum, &ids(present))
                || !histories.iter().all(|history| chosen.history.may_overwrite(history))
            {
                continue;
            }
            let quorum = &chosen.quorum;
            let found: Vec<_> = seen
                .iter()
                .map(|(known, epoch)| FoundRecord {
                    quorum: known.quorum.clone(),
                    written_in: *epoch,
                })
                .collect();
            let proven = is_proven(quorum, chosen.history.stamp.epoch, &found, &ids(present));
            if proven && !self.force {
                assert_eq!(world.acknowledged & !chosen.changes, 0, "an older state was proven");
            }
            for landed in subsets(present).filter(|_| proven || self.force) {
                let mut world = world.written(landed, chosen, epoch);
                let mut at = chosen.clone();
                let mut quorums = vec![Quorum::after(&[], quorum.rule.clone(), ids(present))];
                if proven {
                    quorums.push(quorum.clone());
                } else {
                    let (from, witnesses) = (chosen.history.stamp, ids(present));
                    at.history.forks.push(Fork { branch: step.into(), from, witnesses });
                }
                let acknowledged = at.history.changed;
                world.daemon =
                    (landed == present).then_some(Daemon { epoch, at, acknowledged, quorums });
                next(world);
            }
        }
    }

    fn commits(&self, world: &World, daemon: &Daemon, step: u32, next: &mut dyn FnMut(World)) {
        let sets = || subsets((1 << world.drives.len()) - 1);
        let rules = self.successions(&daemon.at.quorum.rule).into_iter();
        for (rules, set) in rules.flat_map(|rules| sets().map(move |set| (rules.clone(), set))) {
            let quorum = Quorum::after(&daemon.quorums, rules, ids(set));
            let follows =
                |drive: &mut (Known, u32)| daemon.at.history.may_overwrite(&drive.0.history);
            if !can_vote(&quorum, &ids(set))
                || !world.clone().on(set).all(follows)
                || !daemon.quorums.iter().all(|b| b.may_be_followed_on(&ids(set)))
            {
                continue;
            }
            // Only the rules for branches care whether a commit changes anything.
            let changes = [1 << step, 0].into_iter().take(1 + usize::from(self.force));
            for (landed, changes) in
                changes.flat_map(|c| subsets(set).map(move |landed| (landed, c)))
            {
                let mut daemon = daemon.clone();
                let history = &mut daemon.at.history;
                history.stamp = Stamp { epoch: daemon.epoch, commit: history.stamp.commit + 1 };
                history.changed_before = daemon.acknowledged;
                if changes != 0 || history.changed != daemon.acknowledged {
                    history.changed = history.stamp;
                }
                history.participants = ids(set);
                daemon.at.changes |= changes;
                daemon.at.quorum = quorum.clone();
                let mut world = world.written(landed, &daemon.at, daemon.epoch);
                if landed == set {
                    daemon.quorums = vec![quorum.clone().acknowledged()];
                    daemon.acknowledged = daemon.at.history.changed;
                    world.acknowledged |= daemon.at.changes;
                } else {
                    daemon.quorums.push(quorum.clone());
                }
                world.daemon = Some(daemon);
                next(world);
            }
        }
    }

    /// Takes every way from a mounted pool, and then tries every mount. Returns how many ways.
    fn explore(&self, steps: u32) -> usize {
        let quorum = Quorum::after(&[], self.first_rules(), self.first_rules().members);
        let history = History { participants: quorum.participants.clone(), ..History::default() };
        let (quorums, acknowledged) = (vec![quorum.clone()], history.changed);
        let at = Known { history, changes: 0, quorum };
        let mut drives = vec![(at.clone(), 1); self.drives];
        drives.extend(self.reshape.then(|| (at.clone(), 0)));
        let daemon = Some(Daemon { epoch: 1, at, acknowledged, quorums });
        let mut worlds = HashSet::from([World { drives, daemon, acknowledged: 0 }]);
        for step in 0..steps {
            let mut reached = HashSet::new();
            for world in &worlds {
                self.mounts(world, step, &mut |next| _ = reached.insert(next));
                if let Some(daemon) = &world.daemon {
                    self.commits(world, daemon, step, &mut |next| _ = reached.insert(next));
                }
            }
            worlds = reached;
        }
        worlds.iter().for_each(|world| self.mounts(world, steps, &mut drop));
        worlds.len()
    }
}

#[test]
fn a_proven_record_holds_every_acknowledged_change() {
    for (drives, tolerate, steps) in [(2, 1, 6), (3, 1, 4), (3, 2, 4), (4, 2, 3)] {
        assert!(Search { drives, tolerate, force: false, reshape: false }.explore(steps) > 1000);
    }
}

#[test]
fn forced_branches_never_overwrite_each_other() {
    for (drives, tolerate, steps) in [(2, 1, 5), (3, 2, 3)] {
        assert!(Search { drives, tolerate, force: true, reshape: false }.explore(steps) > 1000);
    }
}

#[test]
fn a_proven_record_holds_them_while_the_drives_or_the_tolerance_change() {
    for (drives, tolerate, steps) in [(2, 1, 4), (3, 1, 3), (3, 2, 2)] {
        assert!(Search { drives, tolerate, force: false, reshape: true }.explore(steps) > 1000);
    }
}
