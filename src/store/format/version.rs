//! The version of the format, and the feature bits within it. CONTRIBUTING.md says how to add one.

pub const FORMAT: u32 = 1;

/// A part of the format that older releases would misread. The value is the number of its bit.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Feature {
    Snapshots = 0,
    /// Records say how new data is compressed, and the block table may name frames.
    Compression = 1,
    /// Records say whether the pool is encrypted. Most pools with this bit are not.
    Encryption = 2,
    /// Records say how files are laid out, and segments may be grouped.
    Layouts = 3,
}

/// The feature bits in a record's header. A pool gains bits only when its owner upgrades it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Features(pub(super) u64);

impl Feature {
    const ALL: [Self; 4] = [Self::Snapshots, Self::Compression, Self::Encryption, Self::Layouts];

    pub fn name(self) -> &'static str {
        match self {
            Self::Snapshots => "snapshots",
            Self::Compression => "compression",
            Self::Encryption => "key-slots",
            Self::Layouts => "layouts",
        }
    }

    fn bit(self) -> u64 {
        1 << self as u64
    }
}

impl Features {
    /// All that this build understands. It leaves alone any pool whose record has another bit.
    pub fn all() -> Self {
        Self(Feature::ALL.into_iter().map(Feature::bit).sum())
    }

    pub fn has(self, feature: Feature) -> bool {
        self.0 & feature.bit() != 0
    }

    pub fn present(self) -> impl Iterator<Item = Feature> {
        Feature::ALL.into_iter().filter(move |&feature| self.has(feature))
    }

    pub fn missing(self) -> impl Iterator<Item = Feature> {
        Self(!self.0).present()
    }
}
