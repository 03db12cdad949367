//! What the user has decided for the pool as a whole.

use std::fmt;
use std::str::FromStr;
use std::sync::Arc;

use peelfs::code::Code;
use serde::{Deserialize, Serialize};

use super::address::SegmentId;
use super::layout::{self, Layout};
use super::version::{Feature, Features};
use crate::store::crypto::KeySlots;
use crate::wire::{self, Put, Reader};

/// The most columns that a code chosen by [`Policy::Auto`] has.
pub const WIDEST_CODE: usize = 32;

#[derive(Clone)]
pub struct PoolSettings {
    pub policy: Policy,
    pub compression: Compression,
    pub file_layout: FileLayout,
    pub restripe: Option<Restripe>,
    /// The slot that the next drive to be added gets. Slots are never reused.
    pub next_slot: u32,
    /// These are stored in the record's header, where every release looks for them.
    pub features: Features,
    /// A pool has these from its first record on if it is encrypted, and otherwise never.
    pub key_slots: Option<KeySlots>,
}

/// How new segments get their code.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Policy {
    /// Each segment takes the widest code that keeps the tolerance.
    Auto { tolerate: usize },
    /// Each segment takes this code, on the emptiest drives.
    Fixed(Arc<Code>),
}

/// How new file data is compressed. The store only keeps this for the filesystem.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(into = "String", try_from = "String")]
pub enum Compression {
    None,
    /// With a level from 1 to [`Compression::MOST_LEVEL`].
    Zstd(u8),
}

/// Where files lie once upkeep has seen to them. New data is striped in either case.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, clap::ValueEnum)]
#[serde(rename_all = "lowercase")]
pub enum FileLayout {
    /// Each file is spread over the drives, which is fastest
    #[default]
    Striped,
    /// Each file is moved onto one drive, so that the others can sleep
    Whole,
}

/// What a pool is made with.
#[derive(Clone)]
pub struct Choices {
    pub policy: Policy,
    pub compression: Compression,
    pub file_layout: FileLayout,
}

/// The goal of a recode or rebalance that has not finished.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Restripe {
    /// Only segments before this one may have to move. Later ones were placed by today's settings.
    pub before: SegmentId,
    /// It is a rebalance: even segments with the right code move, unless they span all the drives.
    pub level: bool,
    /// All file data moves, and gets the pool's compression on the way.
    pub converts: bool,
}

impl Compression {
    /// What a new pool gets unless its owner says otherwise.
    pub const USUAL: Self = Self::Zstd(1);
    /// Higher levels of zstd differ only on inputs that are far longer than a frame.
    const MOST_LEVEL: u8 = 19;

    pub fn level(self) -> Option<u8> {
        match self {
            Self::None => None,
            Self::Zstd(level) => Some(level),
        }
    }

    fn zstd(level: u8) -> Option<Self> {
        (1..=Self::MOST_LEVEL).contains(&level).then_some(Self::Zstd(level))
    }
}

impl FromStr for Compression {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let most = Self::MOST_LEVEL;
        match text.split_once(':') {
            None if text == "none" => Ok(Self::None),
            None if text == "zstd" => Ok(Self::USUAL),
            Some(("zstd", level)) => (level.parse().ok().and_then(Self::zstd))
                .ok_or(format!("the level of zstd is a number from 1 to {most}")),
            _ => {
                Err(format!("it is `zstd`, `zstd:LEVEL` with a level from 1 to {most}, or `none`"))
            }
        }
    }
}

impl fmt::Display for Compression {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::None => f.write_str("none"),
            Self::Zstd(level) => write!(f, "zstd:{level}"),
        }
    }
}

impl From<Compression> for String {
    fn from(compression: Compression) -> Self {
        compression.to_string()
    }
}

impl TryFrom<String> for Compression {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        text.parse()
    }
}

/// A striped pool without compression.
impl From<Policy> for Choices {
    fn from(policy: Policy) -> Self {
        Self { policy, compression: Compression::None, file_layout: FileLayout::Striped }
    }
}

impl FileLayout {
    /// Fails, with the reason, if a pool with this policy and so many drives cannot have it.
    pub fn check(self, policy: &Policy, drives: usize) -> Result<(), String> {
        match (self, policy) {
            (Self::Striped, _) => Ok(()),
            _ if drives > WIDEST_CODE => Err(format!(
                "the layout `whole` keeps all names on every drive, and so takes at most \
                 {WIDEST_CODE} drives, not {drives}"
            )),
            // Each code that `auto` stands for has a plain cell for every fragment.
            (_, Policy::Auto { .. }) => Ok(()),
            (_, Policy::Fixed(code)) => {
                let layout = Layout::new(code.clone());
                let in_lanes: usize = layout.lanes.iter().map(|lane| lane.len()).sum();
                let with_lanes = layout.lanes.iter().filter(|lane| !lane.is_empty()).count();
                (in_lanes == code.fragments()).then_some(()).ok_or(format!(
                    "the layout `whole` needs all data in plain cells, which one drive can give by \
                     itself, but {} has only {in_lanes} of its {} fragments in such cells, on \
                     {with_lanes} of its {} drives; use --tolerate instead",
                    code.name(),
                    code.fragments(),
                    code.width()
                ))
            }
        }
    }
}

impl fmt::Display for FileLayout {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(match self {
            Self::Striped => "striped",
            Self::Whole => "whole",
        })
    }
}

impl Policy {
    /// How many drives the pool may lose.
    pub fn tolerate(&self) -> usize {
        match self {
            Self::Auto { tolerate } => *tolerate,
            Self::Fixed(code) => code.tolerate(),
        }
    }

    /// The fewest drives that it works on.
    pub fn fewest_drives(&self) -> usize {
        match self {
            Self::Auto { tolerate } => tolerate.saturating_add(1),
            Self::Fixed(code) => code.width(),
        }
    }

    /// Fails, with the reason, if a pool of that many drives cannot have this policy.
    pub fn check_drive_count(&self, drives: usize) -> Result<(), String> {
        let (tolerate, needed) = (self.tolerate(), self.fewest_drives());
        match self {
            _ if !(1..WIDEST_CODE).contains(&tolerate) => Err(format!(
                "a pool tolerates the loss of 1 to {} drives, not {tolerate}",
                WIDEST_CODE - 1
            )),
            _ if needed <= drives => Ok(()),
            Self::Auto { .. } => Err(format!(
                "tolerating the loss of {tolerate} takes at least {needed} drives, not {drives}"
            )),
            Self::Fixed(code) => {
                Err(format!("{} takes at least {needed} drives, not {drives}", code.name()))
            }
        }
    }

    /// Also fails if a fixed code does not survive the losses that it claims to. That can be slow.
    pub fn verify(&self, drives: usize) -> Result<(), String> {
        self.check_drive_count(drives)?;
        match self {
            Self::Auto { .. } => Ok(()),
            Self::Fixed(code) => code.check().map(drop).map_err(|error| error.to_string()),
        }
    }
}

impl PoolSettings {
    /// Whether a record would hold the same for both. Codes are equal whatever their names.
    pub fn is_same_as(&self, other: &Self) -> bool {
        let same_name = match (&self.policy, &other.policy) {
            (Policy::Fixed(ours), Policy::Fixed(theirs)) => ours.name() == theirs.name(),
            _ => true,
        };
        same_name
            && self.policy == other.policy
            && (self.compression, self.file_layout) == (other.compression, other.file_layout)
            && self.key_slots == other.key_slots
            && (self.restripe, self.next_slot, self.features)
                == (other.restripe, other.next_slot, other.features)
    }

    pub(super) fn put(&self, out: &mut Vec<u8>) {
        match &self.policy {
            Policy::Auto { tolerate } => {
                out.number(false);
                out.count(*tolerate);
            }
            Policy::Fixed(code) => {
                out.number(true);
                out.blob(&layout::encode(code));
            }
        }
        out.number(self.restripe.is_some());
        if let Some(restripe) = self.restripe {
            restripe.before.put(out);
            out.number(restripe.level);
        }
        out.number(self.next_slot);
        if self.features.has(Feature::Compression) {
            out.number(self.compression.level().unwrap_or(0));
            out.number(self.restripe.is_some_and(|restripe| restripe.converts));
        }
        if self.features.has(Feature::Encryption) {
            out.number(self.key_slots.is_some());
            self.key_slots.iter().for_each(|slots| slots.put(out));
        }
        if self.features.has(Feature::Layouts) {
            out.number(self.file_layout == FileLayout::Whole);
        }
    }

    pub(super) fn get(from: &mut Reader, features: Features) -> wire::Result<Self> {
        let policy = if from.flag()? {
            Policy::Fixed(Layout::decode(from.blob()?)?.code.clone())
        } else {
            Policy::Auto { tolerate: from.number()? }
        };
        let restripe = from.option(|from| Ok((SegmentId::get(from)?, from.flag()?)))?;
        let next_slot = from.number()?;

        let (zstd_level, converts) = match features.has(Feature::Compression) {
            true => (from.number()?, from.flag()?),
            false => (0, false),
        };
        let compression = Compression::zstd(zstd_level).unwrap_or(Compression::None);
        from.require(compression.level().unwrap_or(0) == zstd_level)?;
        from.require(restripe.is_some() || !converts)?;
        let restripe = restripe.map(|(before, level)| Restripe { before, level, converts });

        let key_slots =
            if features.has(Feature::Encryption) { from.option(KeySlots::get)? } else { None };
        let is_whole = features.has(Feature::Layouts) && from.flag()?;
        let file_layout = if is_whole { FileLayout::Whole } else { FileLayout::Striped };
        Ok(Self { policy, compression, file_layout, restripe, next_slot, features, key_slots })
    }
}

#[test]
fn a_compression_is_read_as_it_is_shown_and_nothing_else_is() {
    for text in ["none", "zstd:1", "zstd:19"] {
        assert_eq!(text.parse::<Compression>().unwrap().to_string(), text);
    }
    assert_eq!("zstd".parse(), Ok(Compression::Zstd(1)));
    for text in ["", "lz4", "zstd:", "zstd:0", "zstd:20", "zstd:-1", "zstd:257", "none:1"] {
        assert!(text.parse::<Compression>().unwrap_err().contains("1 to 19"), "{text}");
    }
}
