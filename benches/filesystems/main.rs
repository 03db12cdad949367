//! peelfs beside other filesystems, on modelled disks and in RAM. Run it through `scripts/bench`.

mod chart;
mod compare;
mod contenders;
mod disks;
mod machine;
mod media;
mod null;
mod scale;
mod small;
mod table;
mod transforms;
mod work;

use std::path::Path;
use std::process::ExitCode;

const USAGE: &str = "usage: scripts/bench [disks [--chart FILE] [NAME...] | compare [NAME...] | scale [NAME...] | compression [disks] [NAME...] | encryption [disks] [NAME...] | media [SEED]]";

fn main() -> ExitCode {
    let Some(scratch) = std::env::var_os("PEELFS_BENCH_SCRATCH") else {
        println!("This benchmark needs root and a mount namespace: run scripts/bench.");
        return ExitCode::SUCCESS;
    };
    let words: Vec<_> = std::env::args().skip(1).filter(|word| word != "--bench").collect();
    let words: Vec<_> = words.iter().map(String::as_str).collect();

    match dispatch(Path::new(&scratch), &words) {
        Ok(()) => ExitCode::SUCCESS,
        Err(complaint) => {
            eprintln!("{complaint}");
            ExitCode::from(2)
        }
    }
}

fn dispatch(scratch: &Path, words: &[&str]) -> Result<(), String> {
    match words {
        [] => {
            disks::run(scratch, &[], None)?;
            compare::run(scratch, &[])?;
        }
        ["disks", "--chart", path, words @ ..] => {
            disks::run(scratch, words, Some(Path::new(path)))?
        }
        ["disks", words @ ..] => disks::run(scratch, words, None)?,
        ["compare", words @ ..] => compare::run(scratch, words)?,
        ["scale", words @ ..] => scale::run(scratch, words)?,
        ["compression", words @ ..] => transforms::COMPRESSION.run(scratch, words)?,
        ["encryption", words @ ..] => transforms::ENCRYPTION.run(scratch, words)?,
        ["media"] => media::run(scratch, 0),
        ["media", seed] => media::run(scratch, seed.parse().or(Err(USAGE))?),
        [disks::shelf::SERVE] => disks::shelf::serve(scratch),
        _ => return Err(USAGE.to_owned()),
    }
    Ok(())
}
