//! peelfs beside btrfs RAID6 and zfs-fuse, on loop devices in RAM. Run it through `scripts/bench`.

mod compare;
mod contenders;
mod delay;
mod machine;
mod scale;
mod work;

use std::process::ExitCode;

fn main() -> ExitCode {
    let Some(scratch) = std::env::var_os("PEELFS_BENCH_SCRATCH") else {
        println!("This benchmark needs root and a mount namespace: run scripts/bench.");
        return ExitCode::SUCCESS;
    };
    let words: Vec<_> = std::env::args().skip(1).filter(|word| word != "--bench").collect();
    let words: Vec<_> = words.iter().map(String::as_str).collect();
    let scratch = std::path::Path::new(&scratch);
    match words[..] {
        [] => compare::run(scratch, &contenders::NAMES),
        ["compare", ref names @ ..]
            if names.iter().all(|name| contenders::NAMES.contains(name)) =>
        {
            compare::run(scratch, names);
        }
        ["delay"] => delay::run(scratch),
        ["scale"] => scale::run(scratch),
        _ => {
            eprintln!("usage: scripts/bench [compare peelfs|btrfs|zfs-fuse... | delay | scale]");
            return ExitCode::from(2);
        }
    }
    ExitCode::SUCCESS
}
