//! The model of a race: what each client's files held, and when.
//!
//! Each client changes only its own directory, one operation after another. So its states form a
//! line, and all that is unknown is the moment within an operation at which the state changed.

use std::ops::RangeInclusive;

use libc::S_IFDIR;

use crate::sim::model::{Model, View};
use crate::sim::operation::{Operation, Path};

/// Counts the beginnings and ends of operations.
pub type Moment = u64;

/// One of the users of a pool.
#[derive(Clone, Copy, Debug)]
pub struct Client(usize);

impl Client {
    pub const FIRST: Self = Self(0);
    pub const SECOND: Self = Self(1);
    /// Owns the large files that some scenarios begin with.
    pub const FILLER: Self = Self(2);
    pub const ALL: [Self; 3] = [Self::FIRST, Self::SECOND, Self::FILLER];

    fn directory(self) -> u8 {
        b'0' + self.0 as u8
    }

    pub fn make_directory(self) -> Operation {
        Operation::Create(vec![self.directory()], S_IFDIR)
    }

    pub fn file(self, name: u8) -> Path {
        vec![self.directory(), name]
    }
}

/// A client's state after one of its operations.
#[derive(Clone, Default)]
struct Version {
    model: Model,
    began: Moment,
    /// `None` while the operation is running.
    ended: Option<Moment>,
}

#[derive(Clone)]
pub struct History {
    now: Moment,
    /// Every operation that had ended by this moment must survive a power cut.
    durable: Moment,
    /// For each client, oldest first. Never empty.
    versions: [Vec<Version>; Client::ALL.len()],
}

impl History {
    pub fn new() -> Self {
        let empty = Version { ended: Some(0), ..Version::default() };
        Self { now: 0, durable: 0, versions: Client::ALL.map(|_| vec![empty.clone()]) }
    }

    pub fn now(&self) -> Moment {
        self.now
    }

    pub fn latest(&self, client: Client) -> &Model {
        &self.versions[client.0].last().expect("there is always a version").model
    }

    pub fn begin(&mut self, client: Client, operation: &Operation) {
        let mut model = self.latest(client).clone();
        model.apply(operation).expect("the test has chosen an operation that cannot succeed");
        self.now += 1;
        self.versions[client.0].push(Version { model, began: self.now, ended: None });
    }

    pub fn succeed(&mut self, client: Client) {
        self.now += 1;
        self.versions[client.0].last_mut().expect("an operation has begun").ended = Some(self.now);
    }

    /// The running operation was refused, and must have had no effect.
    pub fn refuse(&mut self, client: Client) {
        self.versions[client.0].pop();
    }

    /// Notes that a commit which was asked for at this moment has succeeded.
    pub fn acknowledge(&mut self, asked: Moment) {
        self.durable = self.durable.max(asked);
    }

    /// Keeps only the latest states, which must be durable. No operation may be running.
    pub fn forget_the_past(&mut self) {
        self.durable = self.now;
        for versions in &mut self.versions {
            versions.drain(..versions.len() - 1);
        }
    }

    /// The states that a client may have been in at any of these moments.
    fn states(&self, client: Client, during: RangeInclusive<Moment>) -> Vec<&Model> {
        let versions = &self.versions[client.0];
        let is_possible = |&(index, version): &(usize, &Version)| {
            let replaced = versions.get(index + 1).and_then(|next| next.ended);
            version.began <= *during.end() && replaced.is_none_or(|at| at > *during.start())
        };
        versions.iter().enumerate().filter(is_possible).map(|(_, version)| &version.model).collect()
    }

    /// Whether a read that began at `began` and has just ended may have given `found`, which is
    /// `None` if there was no such file.
    pub fn allows_read(
        &self,
        client: Client,
        read: &Operation,
        began: Moment,
        found: Option<Vec<u8>>,
    ) -> bool {
        let states = self.states(client, began..=self.now);
        states.into_iter().any(|model| model.clone().apply(read).ok() == found)
    }

    /// Whether a power cut may leave the pool like this. All clients' files must be as they were at
    /// one and the same moment, and that may not be before the last acknowledged commit.
    pub fn allows_after_power_cut(&self, found: &View) -> bool {
        self.allows_since(self.durable, found)
    }

    pub fn allows_since(&self, first: Moment, found: &View) -> bool {
        (first..=self.now).any(|moment| self.allows_at(moment, found))
    }

    pub fn allows_now(&self, found: &View) -> bool {
        self.allows_at(self.now, found)
    }

    fn allows_at(&self, moment: Moment, found: &View) -> bool {
        Client::ALL.into_iter().all(|client| {
            let mut own = found.clone();
            own.retain(|path, _| path[0] == client.directory());
            self.states(client, moment..=moment).into_iter().any(|model| model.view() == own)
        })
    }
}

#[test]
fn a_power_cut_may_lose_only_the_latest_unacknowledged_changes() {
    let view_of = |clients: &[Client]| {
        let mut model = Model::default();
        clients.iter().for_each(|client| drop(model.apply(&client.make_directory())));
        model.view()
    };
    let mut history = History::new();
    for client in Client::ALL {
        history.begin(client, &client.make_directory());
        history.succeed(client);
    }
    assert!((0..=3).all(|count| history.allows_after_power_cut(&view_of(&Client::ALL[..count]))));
    assert!(!history.allows_after_power_cut(&view_of(&[Client::SECOND])));

    history.acknowledge(history.now());
    assert!(history.allows_after_power_cut(&view_of(&Client::ALL)));
    assert!(!history.allows_after_power_cut(&view_of(&Client::ALL[..2])));
}
