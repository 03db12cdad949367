//! `import` and `extract` on the worst day. tests/frozen checks what `extract` keeps of a file.

use std::fs;

use crate::daemon::booting::isolated;
use crate::harness::{Directory, Files, Pool};

fn stocked(pool: &Pool) -> Files {
    pool.mount();
    let files = Files::sample(pool, "files", 8);
    pool.unmount();
    files
}

#[test]
fn four_of_six_drives_suffice_read_only_at_new_paths_with_no_config_and_no_fuse() {
    let sandbox = sandbox!(Root, Tool("unshare"));
    let pool = sandbox.pool(6, Directory, "--tolerate 2");
    let mut files = stocked(&pool);
    let script = "rm -r peelfs.toml d1 d4
                  for drive in d?; do mkdir ro-$drive; mount --bind -o ro $drive ro-$drive; done
                  mount -t tmpfs tmpfs /dev
                  peelfs import ro-d{5,0,3,2}
                  peelfs extract all
                  peelfs extract --path files/large one";
    isolated(&pool, script).exits(0).says(&["2 more drives"]);
    files.folder = pool.folder.join("all/files");
    files.verify();
    assert_eq!(pool.sh("cmp one/large all/files/large; ls one").ok(), "large\n");
}

#[test]
fn past_the_tolerance_every_file_is_saved_or_listed_and_the_drives_are_untouched() {
    let sandbox = sandbox!();
    let pool = sandbox.pool(6, Directory, "--tolerate 2");
    let files = stocked(&pool);
    let fingerprints = || [1, 3, 5].map(|index| pool.drives[index].fingerprint());
    let before = fingerprints();
    let import = pool.sh("rm -r peelfs.toml d0 d2 d4; peelfs import d5 d1 d3");
    import.exits(4).says(&["peelfs extract"]);

    let listed = pool.sh("peelfs extract out").exits(4).stdout;
    let mut saved = 0;
    for (name, bytes) in &files.expected {
        let is_listed = listed.contains(&format!("damaged: /files/{name}\n"));
        let found = fs::read(pool.folder.join("out/files").join(name)).ok();
        assert!(found.as_ref() == (!is_listed).then_some(bytes), "{name}: {listed}");
        saved += usize::from(!is_listed && !bytes.is_empty());
    }
    assert!(saved > 0, "{listed}");

    let _ = pool.sh("peelfs extract --partial --path files/large parts").exits(4);
    let (part, whole) = (pool.folder.join("parts/large.partial"), &files.expected["large"]);
    let part = fs::read(part).unwrap();
    assert_eq!(part.len(), whole.len());
    assert!(part.iter().zip(whole).all(|(&found, &right)| found == right || found == 0));
    assert!(part.iter().any(|&byte| byte != 0));
    assert_eq!(fingerprints(), before);
}

#[test]
fn extract_overwrites_nothing() {
    let sandbox = sandbox!();
    let pool = sandbox.pool(3, Directory, "");
    stocked(&pool);
    let script = "mkdir -p out/files; echo mine >out/files/large; peelfs extract out";
    pool.sh(script).exits(2).says(&["out/files already exists"]);
    assert_eq!(pool.sh("cat out/files/large; ls out/files").ok(), "mine\nlarge\n");
}
