//! Configs as people write them, all the way to a mounted pool.

use std::fs;

use crate::harness::{Directory, Files};

#[test]
fn a_config_saved_on_windows_makes_a_pool_from_any_folder_and_keeps_its_comments() {
    let sandbox = sandbox!();
    let pool = sandbox.blank_drives(&[]);
    let text = "\u{feff}# Café\r\ndrives = ['my disk/', '~/é', './far/../c'] # three\r\n\
                read_cache = '512 mb'\r\nlog = 'my log'\r\n";
    let utf16: Vec<u8> = text.encode_utf16().flat_map(u16::to_le_bytes).collect();
    fs::write(pool.folder.join("peelfs.toml"), utf16).unwrap();
    let script = "mkdir -p 'my disk' home/é c far/d; export HOME=$PWD/home; cd far
                  peelfs init; peelfs mount ../mnt/; echo kept >../mnt/file
                  peelfs drive add d/; peelfs unmount ../mnt
                  cd /; peelfs mount \"$HOME/../mnt\"; cd \"$HOME/..\"; peelfs status
                  ls {'my disk',home/é,c,far/d}/peelfs.label 'my log'; cat mnt/file peelfs.toml";
    pool.sh(script).exits(0).says(&["kept\n", "# Café\n", "# three\n", "'~/é'"]);
}

#[test]
fn a_mistyped_key_stops_a_mount_and_gets_its_line_and_the_nearest_key() {
    let sandbox = sandbox!();
    let pool = sandbox.pool(3, Directory, "");
    pool.configure("\nhoook = 'true'");
    pool.sh("peelfs mount mnt").exits(2).says(&["peelfs.toml", "line 2", "`hook`"]);
    assert!(sandbox.is_vacant());
}

#[test]
fn a_config_that_disagrees_about_the_code_is_reported_and_not_obeyed() {
    let sandbox = sandbox!();
    let pool = sandbox.pool(4, Directory, "--tolerate 2");
    let warning = ["`tolerate = 1` is ignored", "the drives say `tolerate = 2`"];
    let script = "sed -i 's/^tolerate = 2/tolerate = 1/' peelfs.toml; peelfs mount mnt";
    pool.sh(script).exits(0).says(&warning);
    pool.sh("peelfs status").exits(0).says(&warning);
    Files::sample(&pool, "files", 2);
    assert_eq!(pool.status()["margin"], 2);
}

#[test]
fn a_link_to_a_config_that_has_gone_does_not_lead_to_another_pools() {
    let sandbox = sandbox!();
    let pool = sandbox.pool(3, Directory, "");
    let script = "mkdir -p home/peelfs; mv peelfs.toml home/peelfs; ln -s gone.toml peelfs.toml
                  XDG_CONFIG_HOME=$PWD/home PEELFS_CONFIG= peelfs scrub";
    pool.sh(script).exits(2).says(&["cannot read the config ./peelfs.toml"]);
}

#[test]
fn a_daemon_does_not_edit_another_pools_config_that_has_taken_the_place_of_its_own() {
    let sandbox = sandbox!();
    let [pool, other] = [(); 2].map(|()| sandbox.pool(3, Directory, ""));
    pool.mount();
    let theirs = other.folder.join("peelfs.toml");
    let script = format!(
        "mv peelfs.toml moved.toml; cp {theirs:?} .; mkdir d3; peelfs drive add d3 --config moved.toml"
    );
    pool.sh(&script).exits(2).says(&["describes another pool"]);
    pool.sh(&format!("cmp peelfs.toml {theirs:?}")).ok();
    pool.unmount();
}

#[test]
fn a_pipe_as_the_configs_code_hangs_nothing_and_on_the_command_line_is_read() {
    let sandbox = sandbox!();
    let pool = sandbox.blank_drives(&[Directory; 4]);
    let script = "mkfifo pipe.toml; echo \"drives = ['d0', 'd1', 'd2', 'd3']\" >peelfs.toml";
    pool.sh(script).ok();
    pool.configure("code = 'pipe.toml'");
    pool.sh("timeout 30 peelfs init").exits(2).says(&["pipe.toml", "not a plain file"]);

    let code = concat!(env!("CARGO_MANIFEST_DIR"), "/config/codes/g42.toml");
    pool.sh(&format!("cat {code:?} >pipe.toml & timeout 30 peelfs init --code pipe.toml")).ok();
    for command in ["status", "mount mnt", "status"] {
        pool.sh(&format!("timeout 30 peelfs {command}")).exits(0).says(&["is ignored"]);
    }
    pool.unmount();
}
