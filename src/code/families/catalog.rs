//! The list of families, and how a spec or a number of drives picks a code from it.

use std::path::Path;

use super::spec::Spec;
use super::{array, factorization, flat, glued, lt, shift};
use crate::code::columns::{MAX_COLUMNS, MAX_ROWS};
use crate::code::{Code, Error, file};

/// The widest code that [`Code::auto`] builds.
pub const MAX_WIDTH: usize = 32;

/// A kind of built-in code.
#[derive(Debug)]
pub struct Family {
    /// A spec that shows every parameter.
    pub example: &'static str,
    /// What the family is for, in a line.
    pub summary: &'static str,
    build: fn(&Spec) -> Result<Code, Error>,
}

impl Family {
    fn name(&self) -> &'static str {
        self.example.split(':').next().unwrap_or_default()
    }
}

/// Every family that [`Code::from_spec`] knows.
pub const FAMILIES: &[Family] = &[
    Family {
        example: "auto:n=6,t=2",
        summary: "the most space that n drives can give with any t lost; what --tolerate picks",
        build: |spec| {
            let n = spec.get("n", 2..=MAX_WIDTH)?;
            Code::auto(n, spec.get("t", 1..=n - 1)?)
        },
    },
    Family {
        example: "mirror:n=3",
        summary: "a full copy on every drive; any one is enough",
        build: |spec| array::mirror(spec.get("n", 2..=MAX_WIDTH)?),
    },
    Family {
        example: "parity:n=4",
        summary: "one parity, as in RAID 5; tolerates 1",
        build: |spec| array::parity(spec.get("n", 2..=MAX_WIDTH)?),
    },
    Family {
        example: "bcode:n=6",
        summary: "the B-Code, with the space of RAID 6; tolerates 2",
        build: |spec| array::bcode(spec.get("n", 3..=factorization::MAX_NODES - 1)?),
    },
    Family {
        example: "any2:n=5",
        summary: "Wang's array BP-XOR code; any two drives are enough",
        build: |spec| array::any2(spec.get("n", 3..=factorization::MAX_NODES - 1)?),
    },
    Family {
        example: "shift:n=8,t=3",
        summary: "t parities of shifted columns, each a few rows taller; tolerates t",
        build: |spec| {
            let n = spec.get("n", 2..=MAX_WIDTH)?;
            shift::shift(n, spec.get("t", 1..=n - 1)?)
        },
    },
    Family {
        example: "flat:k=4,t=2",
        summary: "k data drives and whole-drive parities, for cheap rebuilds; tolerates 1 to 4",
        build: |spec| {
            let t = spec.get("t", 1..=flat::MAX_TOLERANCE)?;
            let k = match (spec.given("k"), spec.drives) {
                (None, Some(drives)) => flat::most_fragments(drives, t).max(1),
                _ => spec.get("k", 1..=flat::most_fragments(MAX_COLUMNS, t))?,
            };
            flat::flat(k, t)
        },
    },
    Family {
        example: "glued:nodes=9",
        summary: "Wang's glued graphs on four drives; tolerates 2",
        build: |spec| glued::glued(spec.get("nodes", 5..=2 * MAX_ROWS)?),
    },
    Family {
        example: "lt:n=5,k=3,rows=4,seed=1",
        summary: "a random LT code of which any k drives are enough; for comparison",
        build: |spec| {
            let n = spec.get("n", 2..=MAX_WIDTH)?;
            let (k, rows) = (spec.get("k", 1..=n - 1)?, spec.get("rows", 1..=64)?);
            lt::lt(n, k, rows, spec.given("seed").unwrap_or(1))
        },
    },
];

impl Code {
    /// Builds the code that a spec names.
    ///
    /// A spec is a family and its parameters, such as `bcode:n=6` or `auto:n=8,t=3`, or the path
    /// of a TOML file. `drives` stands in for a missing `n`, and for the `k` of `flat`.
    ///
    /// A file's tolerance is only a claim: call [`Code::check`] before trusting data to it.
    pub fn from_spec(spec: &str, drives: Option<usize>) -> Result<Code, Error> {
        let lower = spec.to_lowercase();
        let (name, parameters) = lower.split_once(':').unwrap_or((&lower, ""));
        match FAMILIES.iter().find(|family| family.name() == name.trim()) {
            Some(family) => (family.build)(&Spec::parse(spec, family.example, parameters, drives)?),
            None if name.contains(['/', '.']) || Path::new(spec).exists() => {
                file::load(Path::new(spec))
            }
            None => Err(Error::Spec { spec: spec.to_owned(), cause: no_such_family(name.trim()) }),
        }
    }

    /// The code that gives the most space on `width` drives of which any `tolerate` may be lost.
    ///
    /// It takes `1 <= tolerate < width <= 32`, always returns the same table, and only peels.
    /// Past a tolerance of 4, or 16 data columns with a tolerance over 2, the code is proved as by
    /// [`Code::check`], which can take seconds and can refuse.
    pub fn auto(width: usize, tolerate: usize) -> Result<Code, Error> {
        let refuse = |cause| {
            let spec = format!("auto:n={width},t={tolerate}");
            Err(Error::Spec { spec, cause })
        };
        if !(2..=MAX_WIDTH).contains(&width) {
            return refuse(format!("a code spans 2 to {MAX_WIDTH} drives, not {width}"));
        }
        match (tolerate, width.saturating_sub(tolerate)) {
            (0, _) | (_, 0) => refuse(format!(
                "{width} drives can tolerate 1 to {} lost, not {tolerate}",
                width - 1
            )),
            (_, 1) => array::mirror(width),
            (1, _) => array::parity(width),
            (_, 2) => array::any2(width),
            (2, _) => array::bcode(width),
            _ => shift::shift(width, tolerate),
        }
    }
}

fn no_such_family(name: &str) -> String {
    let mut names = FAMILIES.iter().map(Family::name);
    match names.find(|known| strsim::damerau_levenshtein(known, name) <= 1) {
        Some(near) => format!("there is no such family or file; did you mean `{near}`?"),
        None => "there is no such family or file; `peelfs code list` shows the families".into(),
    }
}
