//! The protection that a user asks for, and the store policy that it means.

use std::fmt::{self, Display};
use std::path::Path;
use std::sync::Arc;

use peelfs::code::Code;
use serde::{Deserialize, Serialize};

use crate::failure::{Failure, Result};
use crate::store::Policy;

/// The value of `tolerate` or of `code`, from the config or the command line.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Protection {
    Tolerate(usize),
    /// A spec, or the absolute path of a code file.
    Code(String),
}

impl Protection {
    pub fn default_for(drives: usize) -> Self {
        Self::Tolerate(if drives <= 4 { 1 } else { 2 })
    }

    /// The tolerance that a RAID level with parity stands for.
    pub fn of_raid_level(name: &str) -> Option<Self> {
        match &*name.to_ascii_lowercase().replace('-', "") {
            "raid5" | "raidz" | "raidz1" => Some(Self::Tolerate(1)),
            "raid6" | "raidz2" => Some(Self::Tolerate(2)),
            "raidz3" => Some(Self::Tolerate(3)),
            _ => None,
        }
    }

    pub fn names_a_file(spec: &str) -> bool {
        spec.contains(['/', '.'])
    }

    pub(super) fn is_bare_auto(&self) -> bool {
        matches!(self, Self::Code(spec) if spec == "auto")
    }

    /// The pipe, device or folder that this names. Opening one may hang, or have effects.
    pub(super) fn special_file(&self) -> Option<&Path> {
        let Self::Code(spec) = self else { return None };
        let file = Path::new(spec);
        let is_special = file.is_absolute() && file.metadata().is_ok_and(|meta| !meta.is_file());
        is_special.then_some(file)
    }

    /// What this means for a pool of so many drives, if they can give it.
    pub fn policy(&self, drives: usize) -> Result<Policy> {
        let too_few = |needed: usize| {
            Failure::usage(format!(
                "`{self}` needs at least {needed} drives, and the pool has {drives}"
            ))
        };
        match self {
            _ if self.is_bare_auto() => Self::default_for(drives).policy(drives),
            Self::Tolerate(0) => {
                Err(Failure::usage("a tolerance of 0 would protect nothing; the least is 1"))
            }
            &Self::Tolerate(tolerate) if tolerate >= drives => {
                Err(too_few(tolerate.saturating_add(1)))
            }
            &Self::Tolerate(tolerate) => Ok(Policy::Auto { tolerate }),
            Self::Code(spec) if spec.to_ascii_lowercase().starts_with("raid") => {
                Err(Failure::usage(format!("{spec:?} is a RAID level, and not a code")).and(
                    "Say how many drives may be lost instead, with `--tolerate T` or the config's \
                     `tolerate = T`: 1 is like RAID 5, and 2 like RAID 6.",
                ))
            }
            Self::Code(spec) => {
                let code = Code::from_spec(spec, Some(drives)).map_err(Failure::usage)?;
                if code.width() > drives {
                    return Err(too_few(code.width()));
                }
                if spec.starts_with("auto:") {
                    return Self::Tolerate(code.tolerate()).policy(drives);
                }
                code.check().map_err(Failure::failed)?;
                Ok(Policy::Fixed(Arc::new(code)))
            }
        }
    }

    /// The config value that describes `policy`, whatever drives are added later. A code from a
    /// file can be described only by that file's path, which `asked` may hold.
    pub fn describing(policy: &Policy, asked: Option<&Self>) -> Option<Self> {
        let named = Self::naming(policy);
        let file = asked.filter(|asked| matches!(asked, Self::Code(spec) if spec.starts_with('/')));
        file.into_iter().chain([&named]).find(|value| value.describes(policy)).cloned()
    }

    fn naming(policy: &Policy) -> Self {
        match policy {
            Policy::Auto { tolerate } => Self::Tolerate(*tolerate),
            Policy::Fixed(code) => Self::Code(code.name().to_owned()),
        }
    }

    fn describes(&self, policy: &Policy) -> bool {
        match (self, policy) {
            (_, Policy::Auto { .. }) if self.is_bare_auto() => true,
            (Self::Tolerate(asked), _) => *asked == policy.tolerate(),
            (Self::Code(_), Policy::Auto { .. }) => false,
            _ if self.special_file().is_some() => false,
            (Self::Code(spec), Policy::Fixed(code)) => {
                Code::from_spec(spec, Some(code.width())).is_ok_and(|asked| asked == **code)
            }
        }
    }

    /// A warning if the drives hold another policy. Theirs is the one that applies.
    pub fn disagreement(&self, policy: &Policy) -> Option<String> {
        if self.describes(policy) {
            return None;
        }
        let remedy = match (Self::describing(policy, None), self) {
            (Some(actual), _) => format!("the drives say `{actual}`. Correct the config"),
            // The drives hold the table, so the file that it came from may go.
            (None, Self::Code(file)) if file.starts_with('/') && !Path::new(file).exists() => {
                return None;
            }
            (None, _) => "the drives hold a code that came from a file. Delete that line".into(),
        };
        Some(format!("the config's `{self}` is ignored: {remedy}, or run `peelfs recode`"))
    }
}

impl Display for Protection {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::Tolerate(drives) => write!(f, "tolerate = {drives}"),
            Self::Code(spec) => write!(f, "code = {spec:?}"),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::failure::Exit;

    fn code(spec: &str) -> Protection {
        Protection::Code(spec.into())
    }

    #[test]
    fn the_default_is_one_up_to_four_drives_and_then_two() {
        for (drives, tolerate) in [(2, 1), (4, 1), (5, 2)] {
            assert!(code("auto").policy(drives).unwrap() == Policy::Auto { tolerate });
        }
    }

    #[test]
    fn what_the_drives_cannot_give_is_bad_usage() {
        for asked in [
            Protection::Tolerate(0),
            Protection::Tolerate(4),
            Protection::Tolerate(usize::MAX),
            code("bcode:n=6"),
            code("nonsense"),
        ] {
            assert_eq!(asked.policy(4).err().unwrap().exit, Exit::Usage, "{asked}");
        }
    }

    #[test]
    fn a_family_is_pinned_to_its_width_and_others_disagree() {
        let policy = code("any2").policy(5).unwrap();
        assert_eq!(Protection::describing(&policy, Some(&code("any2"))), Some(code("any2:n=5")));
        assert_eq!(code("any2").disagreement(&policy), None);
        assert!(code("bcode").disagreement(&policy).unwrap().contains("any2:n=5"));
        assert!(Protection::Tolerate(1).disagreement(&policy).is_some());
        assert!(code("/no/such.toml").disagreement(&policy).is_some());
    }

    #[test]
    fn a_code_from_a_file_is_never_offered_by_name_and_the_file_may_go() {
        let file = concat!(env!("CARGO_MANIFEST_DIR"), "/config/codes/g42.toml");
        let policy = code(file).policy(4).unwrap();
        assert_eq!(code(file).disagreement(&policy), None);
        assert_eq!(code("/no/such.toml").disagreement(&policy), None);
        for other in [code("any2"), code(&file.replace("g42", "g41"))] {
            assert!(other.disagreement(&policy).unwrap().contains("Delete that line"));
        }
    }
}
