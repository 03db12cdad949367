//! `peelfs recode`.

use crate::cli::setup::CodeArgs;
use crate::daemon::pool::Request;
use crate::failure::Result;
use crate::store::{Compression, FileLayout};

#[derive(clap::Args)]
#[command(group = clap::ArgGroup::new("change")
    .args(["tolerate", "code", "compress", "layout"])
    .multiple(true)
    .required(true))]
pub struct RecodeArgs {
    #[command(flatten)]
    code: CodeArgs,
    /// How to compress: zstd, zstd:LEVEL with a level from 1 to 19, or none
    #[arg(long, value_name = "HOW")]
    compress: Option<Compression>,
    /// Where files lie
    #[arg(long)]
    layout: Option<FileLayout>,
}

impl RecodeArgs {
    pub fn request(self) -> Result<Request> {
        let protection = self.code.protection()?;
        Ok(match (self.layout, self.compress) {
            (Some(layout), compression) => Request::Relayout(layout, compression, protection),
            (None, Some(compression)) => Request::Recompress(compression, protection),
            (None, None) => Request::Recode(protection.expect("clap requires one of the flags")),
        })
    }
}
