//! Where a key comes from, and changing keys.

use super::support::{WORDS, encrypted, mounts_with, with_a_file};
use crate::harness::Directory;

#[test]
fn a_key_comes_from_a_file_a_command_or_a_credential() {
    let sandbox = sandbox!();
    let pool = with_a_file(&sandbox);
    pool.sh("peelfs mount mnt").exits(2).says(&["needs its key", "--key-file"]);
    pool.sh("peelfs mount --key-file <(echo no) mnt").exits(2).says(&["wrong key"]);
    pool.sh("peelfs mount --key-file /dev/null mnt").exits(2).says(&["/dev/null is empty"]);
    pool.sh("peelfs mount --key-file /dev/zero mnt").exits(2).says(&["over 64 KiB"]);
    pool.sh("peelfs mount --key-file absent mnt").exits(2).says(&["cannot read the key file"]);

    mounts_with(&pool, &format!("peelfs mount --key-file <(printf '{WORDS}\\r\\n') mnt"));
    mounts_with(&pool, "tr a-f- 'A-F ' <recovery | peelfs mount --key-file /dev/stdin mnt");
    mounts_with(
        &pool,
        "mkdir c; cp recovery c/peelfs.key; CREDENTIALS_DIRECTORY=c peelfs mount mnt",
    );

    pool.configure("key_command = 'cat secret'");
    pool.sh("peelfs mount mnt").exits(1).says(&["`key_command`", "exit status: 1"]);
    pool.sh("peelfs status; peelfs scrub; cp recovery secret").ok();
    mounts_with(&pool, "(cd /; peelfs mount $OLDPWD/mnt)");

    pool.configure("key_file = 'recovery'");
    pool.sh("peelfs mount mnt").exits(2).says(&["line 2", "not both"]);
    pool.sh("sed -i /^key_command/d peelfs.toml").ok();
    mounts_with(&pool, "peelfs $PWD/peelfs.toml $PWD/mnt -o rw");
}

#[test]
fn a_terminal_is_asked_and_does_not_show_the_answer() {
    let sandbox = sandbox!(Tool("script"));
    let pool = sandbox.blank_drives(&[Directory; 2]);
    // Each answer is typed once its question is on the screen.
    let typing = |command: &str, answers: &[(&str, &str)]| {
        let typed = answers.iter().map(|(question, answer)| {
            format!("until grep -q '{question}' screen; do sleep 0.05; done; echo {answer};")
        });
        let typed = String::from_iter(typed);
        pool.sh(&format!(": >screen; {{ {typed} }} | script -qefc '{command}' screen"))
    };

    let init = "peelfs init --encrypt d0 d1";
    pool.sh(init).exits(2).says(&["no terminal", "--key-file"]);
    typing(init, &[("New", "sesame"), ("again", "sesamo")]).exits(2).says(&["differ"]);
    let made = typing(init, &[("New", "sesame"), ("again", "sesame")]).ok();
    assert!(made.contains("recovery key") && !made.contains("sesame"), "{made}");
    let interrupted = "trap : INT; peelfs mount mnt; echo exit $?; stty -a";
    typing(interrupted, &[("Passphrase", r"-ne 'ses\003'")]).says(&[
        "exit 130",
        " echo ",
        "intr = ^C",
    ]);
    assert!(!typing("peelfs mount mnt", &[("Passphrase", "sesame")]).ok().contains("sesame"));
    assert!(pool.is_mounted());
}

#[test]
fn keys_change_whether_or_not_the_pool_is_mounted() {
    let sandbox = sandbox!();
    let pool = with_a_file(&sandbox);
    pool.sh("printf 'caf\\xc3\\xa9' >new; printf 'cafe\\xcc\\x81\\n' >retyped").ok();
    pool.sh("peelfs key add --new-key-file new").exits(2).says(&["needs its key"]);
    pool.sh("peelfs key add --key-file recovery --new-key-file new").exits(0).says(&["key 2"]);

    pool.sh("mv d2 away; peelfs mount --key-file recovery mnt").ok();
    pool.sh("peelfs key remove 1 --key-file recovery").exits(2).says(&["key 1 itself"]);
    pool.sh("peelfs key remove 0 --key-file recovery").exits(0).says(&["d2", "still opens"]);
    pool.sh("peelfs key add --recovery --key-file recovery | grep -E '^ +[0-9a-f]' >second
             peelfs key remove 1 --key-file second; peelfs unmount mnt")
        .ok();
    pool.sh("peelfs key list").exits(0).says(&["passphrase", "recovery key"]);
    pool.sh("peelfs mount --key-file key mnt").exits(2).says(&["wrong key"]);
    mounts_with(&pool, "peelfs mount --key-file retyped mnt");

    pool.sh("peelfs key remove 2 --key-file second").ok();
    pool.sh("peelfs key remove 3 --key-file second").exits(2).says(&["is the last"]);
    let listed: serde_json::Value =
        serde_json::from_str(&pool.sh("peelfs key list --json").ok()).unwrap();
    assert!(listed[0]["number"] == 3 && listed[0]["kind"] == "recovery" && listed[1].is_null());
}

#[test]
fn an_unencrypted_pool_is_refused_where_a_key_is_given_or_expected() {
    let sandbox = sandbox!();
    let pool = sandbox.blank_drives(&[Directory; 2]);
    pool.sh("echo words >key; peelfs init --key-file key d0 d1").exits(2).says(&["--encrypt"]);
    pool.init("");
    pool.sh("peelfs key list").exits(2).says(&["has no keys"]);
    for command in ["mount mnt", "extract out", "heal", "import --config other.toml d0 d1"] {
        pool.sh(&format!("peelfs {command} --key-file key")).exits(2).says(&["not encrypted"]);
    }

    pool.mount();
    pool.sh("peelfs snapshot list --key-file key").exits(2).says(&["not encrypted"]);
    pool.unmount();
    pool.configure("encrypted = true");
    pool.sh("peelfs mount mnt").exits(2).says(&["needs its key"]);
    pool.sh("peelfs status").exits(4).says(&["not encrypted"]);
}

#[test]
fn root_gets_the_key_of_another_users_config_only_with_that_users_rights() {
    let sandbox = sandbox!(Root);
    let pool = encrypted(&sandbox);
    pool.configure("key_file = 'recovery'");
    pool.sh("chmod 755 . ..; chmod 600 recovery; chown nobody peelfs.toml").ok();
    pool.sh("peelfs snapshot list").exits(2).says(&["recovery", "Permission denied"]);

    pool.sh("sed -i '/^log/d; s/^key_file.*/key_command = \"cat recovery\"/' peelfs.toml").ok();
    pool.sh("peelfs snapshot list").exits(1).says(&["`key_command`"]);
    pool.sh("env -u PEELFS_CONFIG peelfs snapshot list").exits(2).says(&["another user"]);
    pool.sh("chown nobody recovery; peelfs snapshot list").ok();

    // The command sees the guards against core dumps, which root alone could have set.
    pool.sh("sed -i 's/cat recovery/grep -qx 00000000 \\/proc\\/self\\/coredump_filter \\&\\& &/' peelfs.toml
             grep coredump_filter peelfs.toml; peelfs snapshot list")
        .ok();
}
