//! The flags that choose a code, which `init` and `recode` share.

use crate::config::{self, Protection};
use crate::failure::Result;

#[derive(clap::Args)]
#[group(multiple = false)]
pub struct CodeArgs {
    /// How many drives may be lost; the code is chosen to fit
    #[arg(long, value_name = "T")]
    tolerate: Option<usize>,
    /// A code such as any2 or shift:n=8,t=3, or a TOML file; see `peelfs code list`. raid5 and raid6 mean --tolerate 1 and 2
    #[arg(long, value_name = "SPEC")]
    code: Option<String>,
}

impl CodeArgs {
    pub fn protection(self) -> Result<Option<Protection>> {
        Ok(match self.code {
            Some(spec) if Protection::names_a_file(&spec) => {
                let file = config::path::absolute(spec.as_ref())?;
                Some(Protection::Code(file.to_string_lossy().into_owned()))
            }
            Some(spec) => Protection::of_raid_level(&spec).or(Some(Protection::Code(spec))),
            None => self.tolerate.map(Protection::Tolerate),
        })
    }
}
