//! Words that people bring from other tools, and adding several drives at once.

use crate::harness::Directory;

#[test]
fn familiar_words_work_or_point_the_way() {
    let sandbox = sandbox!();
    let pool = sandbox.blank_drives(&[Directory; 4]);
    pool.sh("peelfs create --code raid10 d?").exits(2).says(&["RAID level", "--tolerate"]);
    pool.sh("peelfs create --code raid6 d?; grep -x 'tolerate = 2' peelfs.toml").ok();
    pool.sh("peelfs recode --code RAID5; grep -x 'tolerate = 1' peelfs.toml").ok();
    pool.sh("peelfs mount mnt; peelfs umount mnt").ok();
    assert!(!pool.is_mounted());

    let before = pool.drives[0].fingerprint();
    pool.sh("peelfs destroy -f tank").exits(2).says(&[
        "unmount",
        "`peelfs.label` and `peelfs/`",
        "config",
    ]);
    pool.sh("peelfs --config peelfs.toml replace d0 d1").exits(2).says(&["peelfs drive replace"]);
    pool.sh("peelfs fsck").exits(2).says(&["peelfs scrub"]);
    assert!(!pool.sh("peelfs snapshot destroy a").exits(2).stderr.contains("peelfs.label"));
    pool.sh("peelfs init --config other.toml d0 d1")
        .exits(2)
        .says(&["`peelfs.label` and `peelfs/`"]);
    assert_eq!(pool.drives[0].fingerprint(), before);
}

#[test]
fn several_drives_are_added_only_if_all_can_be() {
    let sandbox = sandbox!();
    let pool = sandbox.pool(3, Directory, "");
    pool.sh("mkdir -p a/inner b c e").ok();
    for flag in ["", "--cache"] {
        for (second, cause) in [
            ("nowhere", "does not exist"),
            ("d1", "already"),
            ("./a", "twice"),
            ("a/inner", "inside"),
        ] {
            pool.sh(&format!("peelfs drive add {flag} a {second}")).exits(2).says(&[cause]);
            assert!(!pool.folder.join("a/peelfs.label").exists(), "{flag} {second}");
        }
    }

    pool.mount();
    pool.sh("peelfs drive add a b; peelfs drive add --cache c e").ok();
    pool.unmount();
    let status = pool.status();
    let count = |key: &str| status[key].as_array().unwrap().len();
    assert_eq!(
        (count("drives"), count("cache_drives"), status["state"].as_str()),
        (5, 2, Some("healthy"))
    );
}
