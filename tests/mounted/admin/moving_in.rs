//! The shell function in docs/moving-in.md, which deletes people's files.

use crate::harness::Directory;

const DOCS: &str = include_str!("../../../docs/moving-in.md");

#[test]
fn a_folder_is_deleted_only_once_all_of_it_is_in_the_pool() {
    let sandbox = sandbox!(Tool("rsync"));
    let pool = sandbox.pool(3, Directory, "");
    let (_, rest) = DOCS.split_once("```sh\n").unwrap();
    let function = rest.split_once("```").unwrap().0.replace("/mnt/pool", "./mnt");
    let run = |script: &str| pool.sh(&format!("{function}\n{script}"));
    pool.sh("mkdir -p {a,b,c}/tv/show; echo one >a/tv/show/1; echo two >b/tv/show/2; echo won >c/tv/show/1
             touch -r a/tv/show/1 c/tv/show/1; mkfifo b/tv/show/fifo; ln -s 2 b/tv/show/link")
        .ok();

    run("move a tv/show").exits(1).says(&["no pool is mounted"]);
    assert_eq!(pool.sh("ls -A mnt").ok(), "");

    pool.mount();
    run("move a tv/show; move b tv/show").ok();
    run("move c tv/show").exits(1).says(&["kept c/tv/show", "1\n"]);
    run("move mnt tv").exits(1).says(&["kept mnt/tv"]);
    run("move . d0").exits(1).says(&["kept ./d0"]);
    assert_ne!(run("move c ''").code, Some(0));
    let left = pool.sh("find a b c ! -type d; cat c/tv/show/1 mnt/tv/show/{1,link}").ok();
    assert_eq!(left, "c/tv/show/1\nwon\none\ntwo\n");
}
