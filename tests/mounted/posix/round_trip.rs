//! Real files go in, drives go away, and the same files come out.

use std::fs;

use crate::harness::{Directory, Files, MIB, Pool, Tmpfs, noise, subsets};

/// Every name under `source` with its type, mode, time, link target and, for files, size.
fn attributes(pool: &Pool, source: &str) -> String {
    let format = "%P %y %m %T@ %l";
    let find = format!("-type f -printf '{format} %s\\n' -o -printf '{format}\\n'");
    pool.sh(&format!("find {source}/include {find} | sort")).ok()
}

fn survives_every_loss(pool: &Pool, tolerate: usize) {
    fs::write(pool.folder.join("large"), noise(1, 48 * MIB + 1)).unwrap();
    pool.mount();
    pool.sh("cp -a /usr/include large mnt/").ok();
    pool.unmount();

    let original = attributes(pool, "/usr");
    for (round, lost) in subsets(pool.drives.len(), tolerate).into_iter().enumerate() {
        // Reading every header each time takes minutes, so that is left to the longer run.
        let is_thorough = round % 5 == 0 || std::env::var_os("PEELFS_THOROUGH").is_some();
        let tree = if is_thorough { "include" } else { "include/linux" };
        pool.mounted_without(&lost, || {
            assert!(attributes(pool, "mnt") == original, "attributes differ");
            pool.sh(&format!(
                "diff -rq --no-dereference /usr/{tree} mnt/{tree}; cmp large mnt/large"
            ))
            .ok();
            assert_eq!(pool.status()["margin"], 0);
        });
    }

    let too_many: Vec<_> = (1..=tolerate + 1).collect();
    pool.pull(&too_many);
    let refusal = pool.sh("peelfs mount mnt").exits(4);
    for index in too_many {
        refusal.says(&[pool.drives[index].path.to_str().unwrap()]);
    }
    assert!(!pool.is_mounted());
}

#[test]
fn six_drives_survive_the_loss_of_each_pair() {
    let sandbox = sandbox!(Tool("/usr/include/stdio.h"));
    survives_every_loss(&sandbox.pool(6, Directory, "--tolerate 2"), 2);
}

#[test]
fn any2_reads_from_each_pair_of_five_drives() {
    let sandbox = sandbox!(Tool("/usr/include/stdio.h"));
    survives_every_loss(&sandbox.pool(5, Directory, "--code any2"), 3);
}

#[test]
fn a_large_file_on_four_plus_two_costs_under_1_55_times_its_size() {
    let sandbox = sandbox!();
    let pool = sandbox.pool(6, Directory, "--tolerate 2");
    pool.mount();
    Files::new(&pool, "files").write("large", 512 * MIB);
    pool.unmount();
    let used: u64 = pool.drives.iter().map(|drive| drive.used()).sum();
    let ratio = used as f64 / (512 * MIB) as f64;
    assert!((1.5..1.55).contains(&ratio), "it costs {ratio} times");
}

#[test]
fn drives_may_be_in_memory_and_their_other_files_are_left_alone() {
    let sandbox = sandbox!(Root);
    let pool = sandbox.blank_drives(&[Tmpfs(64); 3]);
    pool.sh("mkdir d0/lost+found; echo mine >d0/lost+found/1; echo mine >d1/notes").ok();
    pool.init("");
    pool.mount();
    let files = Files::sample(&pool, "files", 8);
    pool.sh("peelfs scrub; peelfs compact").ok();
    pool.unmount();
    pool.mounted_without(&[2], || files.verify());
    assert_eq!(pool.sh("cat d0/lost+found/1 d1/notes").ok(), "mine\nmine\n");
}
