//! Every way that a few mounts and commits can go on a few drives, against the rules for choosing.

use std::collections::HashSet;

use super::*;

/// A record, with what only the test knows: the changes it holds, as bits.
#[derive(Clone, PartialEq, Eq, Hash)]
struct Known {
    history: History,
    changes: u32,
}

#[derive(Clone, PartialEq, Eq, Hash)]
struct Daemon {
    epoch: u32,
    at: Known,
    acknowledged: Stamp,
    ballots: Vec<Ballot>,
}

#[derive(Clone, PartialEq, Eq, Hash)]
struct World {
    /// Each drive's newest record, and the epoch that it has promised.
    drives: Vec<(Known, u32)>,
    daemon: Option<Daemon>,
    acknowledged: u32,
}

struct Rules {
    drives: usize,
    tolerate: usize,
    force: bool,
}

fn ids(set: u32) -> Vec<DriveId> {
    (0..8).filter(|drive| set & 1 << drive != 0).map(|drive| DriveId([drive; 16])).collect()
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

impl Rules {
    fn ballot(&self, participants: Vec<DriveId>) -> Ballot {
        Ballot { members: ids((1 << self.drives) - 1), participants, tolerate: self.tolerate }
    }

    /// The sets of drives that are large enough to write.
    fn quorums(&self, world: &World) -> Vec<u32> {
        let enough = |set: &u32| self.ballot(Vec::new()).lacking(&ids(*set)) == 0;
        subsets((1 << world.drives.len()) - 1).filter(enough).collect()
    }

    fn mounts(&self, world: &World, step: u32, next: &mut Vec<World>) {
        for present in self.quorums(world) {
            let seen: Vec<_> = world.clone().on(present).map(|drive| drive.clone()).collect();
            let histories: Vec<_> = seen.iter().map(|(known, _)| &known.history).collect();
            let [head] = heads(&histories)[..] else {
                assert!(self.force, "a split without force");
                continue;
            };
            let (chosen, epoch) = (&seen[head].0, seen.iter().map(|d| d.1).max().unwrap() + 1);
            if !histories.iter().all(|history| chosen.history.may_overwrite(history)) {
                continue;
            }
            let ballot = self.ballot(chosen.history.participants.clone());
            let proven = ballot.is_proven(&ids(present));
            if proven && !self.force {
                assert_eq!(world.acknowledged & !chosen.changes, 0, "an older state was proven");
            }
            for landed in subsets(present).filter(|_| proven || self.force) {
                let mut world = world.written(landed, chosen, epoch);
                let mut at = chosen.clone();
                let mut ballots = vec![self.ballot(ids(present))];
                if proven {
                    ballots.push(ballot.clone());
                } else {
                    let (from, witnesses) = (chosen.history.stamp, ids(present));
                    at.history.forks.push(Fork { branch: step.into(), from, witnesses });
                }
                let acknowledged = at.history.changed;
                world.daemon =
                    (landed == present).then_some(Daemon { epoch, at, acknowledged, ballots });
                next.push(world);
            }
        }
    }

    fn commits(&self, world: &World, daemon: &Daemon, step: u32, next: &mut Vec<World>) {
        for set in self.quorums(world) {
            let follows =
                |drive: &mut (Known, u32)| daemon.at.history.may_overwrite(&drive.0.history);
            if !world.clone().on(set).all(follows)
                || !daemon.ballots.iter().all(|b| b.is_followed_by(&ids(set)))
            {
                continue;
            }
            for (landed, changes) in
                subsets(set).flat_map(|landed| [(landed, 0), (landed, 1 << step)])
            {
                let mut daemon = daemon.clone();
                let history = &mut daemon.at.history;
                history.stamp =
                    Stamp { epoch: daemon.epoch, generation: history.stamp.generation + 1 };
                history.changed_before = daemon.acknowledged;
                if changes != 0 || history.changed != daemon.acknowledged {
                    history.changed = history.stamp;
                }
                history.participants = ids(set);
                daemon.at.changes |= changes;
                let mut world = world.written(landed, &daemon.at, daemon.epoch);
                if landed == set {
                    daemon.ballots.clear();
                    daemon.acknowledged = daemon.at.history.changed;
                    world.acknowledged |= daemon.at.changes;
                }
                daemon.ballots.push(self.ballot(ids(set)));
                world.daemon = Some(daemon);
                next.push(world);
            }
        }
    }

    /// Returns how many different worlds the last step began from.
    fn explore(&self, steps: u32) -> usize {
        let history = History { participants: ids((1 << self.drives) - 1), ..History::default() };
        let drives = vec![(Known { history, changes: 0 }, 0); self.drives];
        let mut worlds = HashSet::from([World { drives, daemon: None, acknowledged: 0 }]);
        for step in 0..steps {
            let mut reached = HashSet::new();
            for world in &worlds {
                let mut next = Vec::new();
                self.mounts(world, step, &mut next);
                world.daemon.iter().for_each(|daemon| self.commits(world, daemon, step, &mut next));
                reached.extend(next.into_iter().filter(|_| step + 1 < steps));
            }
            if step + 1 < steps {
                worlds = reached;
            }
        }
        worlds.len()
    }
}

#[test]
fn a_proven_record_holds_every_acknowledged_change() {
    for (drives, tolerate, steps) in [(2, 1, 7), (3, 1, 5), (3, 2, 5), (4, 2, 4)] {
        assert!(Rules { drives, tolerate, force: false }.explore(steps) > 1000);
    }
}

#[test]
fn forced_branches_never_overwrite_each_other() {
    for (drives, tolerate, steps) in [(2, 1, 7), (3, 2, 5)] {
        assert!(Rules { drives, tolerate, force: true }.explore(steps) > 1000);
    }
}
