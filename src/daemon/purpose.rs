//! Why a process has opened a pool, which decides what the user is told after a panic.

use std::path::Path;

use crate::drive::LABEL_FILE;
use crate::printable::{show, word};

/// What a process has opened a pool for.
#[derive(Clone, Copy)]
pub enum Purpose<'a> {
    /// It makes a new pool on blank drives, and has not saved the config yet.
    Create,
    /// It only reads, to write a lost config again.
    Import,
    /// It only reads. Another process may have the pool mounted.
    Inspect,
    /// It only reads, and copies files into `dest`.
    Extract { dest: &'a Path },
    /// It writes, without mounting.
    Maintain,
    /// It serves the pool at `point`.
    Mount { config: &'a Path, point: &'a Path },
}

impl Purpose<'_> {
    /// What a panic means for the user's data, and what to type next.
    pub(super) fn advice(self) -> Vec<String> {
        const SAFE: &str = "All that was committed is safe";
        const UNTOUCHED: &str = "This command wrote nothing to the drives";
        const REPORT: &str = "Please report this bug, with these lines";
        // A writable mount resumes unfinished jobs, and one of those may be what panicked.
        const IF_AGAIN: &str = "If it happens again, `peelfs mount -o ro` lets you read the files without changing the pool.";

        match self {
            Purpose::Create => vec![
                "The new pool is unfinished and holds no files. No config was saved for it, but its drives may be labelled.".to_owned(),
                format!(
                    "{REPORT}. To start over, delete `{LABEL_FILE}` and `peelfs` from each of those drives, then run the command again."
                ),
            ],
            Purpose::Import => vec![
                format!("{SAFE}. {UNTOUCHED}."),
                format!("{REPORT}. If the config was not written, run the command again."),
            ],
            Purpose::Inspect => vec![
                format!("{SAFE}. {UNTOUCHED}."),
                format!("{REPORT}. To check the pool, run: peelfs scrub"),
            ],
            Purpose::Extract { dest } => vec![
                format!("The copy in {} is incomplete. {UNTOUCHED}.", show(dest)),
                format!("{REPORT}. To resume the copy, run the same command again."),
                "If it happens again, copy the rest in parts, each into an empty directory, by adding --path.".to_owned(),
            ],
            Purpose::Maintain => vec![
                format!("{SAFE}. Only this command's work since the last commit is lost."),
                format!("{REPORT}. Check `peelfs status`, then run the command again."),
                IF_AGAIN.to_owned(),
            ],
            Purpose::Mount { config, point } => vec![
                format!(
                    "{SAFE}, including all that fsync confirmed. Changes since the last commit are lost."
                ),
                format!(
                    "{REPORT}. Then mount again, adding any -o options: peelfs mount --config {} {}",
                    word(config),
                    word(point)
                ),
                IF_AGAIN.to_owned(),
            ],
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_rescue_is_told_how_to_resume_and_is_not_sent_to_write_to_the_pool() {
        let advice = Purpose::Extract { dest: Path::new("/rescued") }.advice().join("\n");
        assert!(advice.contains("/rescued is incomplete"), "{advice}");
        assert!(advice.contains("the same command again"), "{advice}");
        assert!(!advice.contains("scrub"), "{advice}");
    }

    #[test]
    fn without_a_config_no_command_that_needs_one_is_suggested() {
        for purpose in [Purpose::Create, Purpose::Import] {
            let advice = purpose.advice().join("\n");
            for command in ["peelfs status", "peelfs scrub", "peelfs mount"] {
                assert!(!advice.contains(command), "{advice}");
            }
        }
        assert!(Purpose::Create.advice().concat().contains(LABEL_FILE));
    }
}
