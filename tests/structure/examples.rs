//! Shows on made-up source trees that each rule catches what it should, and nothing else.

use std::fs;
use std::path::Path;

use crate::modules::Modules;
use crate::rules::{self, MAX_FILES_PER_FOLDER, MAX_FILES_PER_TYPE};

/// Writes `files`, which are paths and their texts, and returns what `rule` says of them.
fn breaches(files: &[(impl AsRef<Path>, &str)], rule: impl Fn(&Path) -> Vec<String>) -> String {
    let src = tempfile::tempdir().unwrap();
    for (name, text) in files {
        let path = src.path().join(name);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(path, text).unwrap();
    }
    rule(src.path()).join("\n").replace(&format!("{}/", src.path().display()), "")
}

/// The circles in a tree where a.rs imports b/inner.rs through a re-export, and that has `inner`.
fn circles_with(inner: &str) -> String {
    let files = [
        ("lib.rs", "mod a; mod b; pub use a::A as Renamed;"),
        ("a.rs", "use crate::b::B; pub struct A(B); pub fn a() {} define!(Generated);"),
        ("b/mod.rs", "mod inner; pub use inner::B; pub use crate::a::*;"),
        ("b/inner.rs", &format!("pub struct B; {inner}")),
    ];
    breaches(&files, |src| rules::circles(&Modules::load(src)))
}

#[test]
fn every_way_of_naming_an_item_closes_a_circle() {
    let ways = [
        ("use crate::a::A;", "A"),
        ("use crate::{a::{self as other}}; fn f(_: other::A) {}", "A"),
        ("use crate::Renamed;", "A"),
        ("use super::A;", "A"),
        ("use crate::a::*;", "*"),
        ("use crate::a::Generated;", "Generated"),
        ("fn f() { use crate::a::A; }", "A"),
        ("fn f() { super::super::a::A::new(); }", "A"),
        ("fn f() { println!(\"{}\", crate::a::a()); }", "a"),
        ("mod nested { type T = Vec<super::super::A>; }", "A"),
        ("#[cfg(not(test))] use crate::a::A;", "A"),
        ("struct S { #[cfg(test)] x: Map<u8, u8>, y: crate::a::A }", "A"),
        ("fn f() { #[cfg(test)] if x { y() } crate::a::a() }", "a"),
    ];

    for (code, name) in ways {
        let expected = format!(
            "A circle of 2 files:\n  a.rs imports b/inner.rs (B)\n  b/inner.rs imports a.rs ({name})"
        );
        assert_eq!(circles_with(code), expected, "with {code}");
    }
}

#[test]
fn test_code_comments_and_modules_close_no_circle() {
    let harmless = [
        "/// See [`crate::a::A`].\n fn f() { \"crate::a::A\"; }",
        "use crate::a; pub(in crate::b) fn f() {}",
        "use other_crate::a::A;",
        "#[cfg(test)] use crate::a::A;",
        "#[cfg(all(unix, test))] mod tests { use crate::a::A; }",
        "impl B { #[cfg(test)] pub fn f<X, Y>() -> crate::a::A {} }",
        "enum E { #[cfg(test)] V(crate::a::A), W }",
        "struct S { #[cfg(test)] x: Map<u8, crate::a::A> }",
        "fn f() { #[cfg(test)] if x {} else { crate::a::a() } }",
        "fn f() { match x { #[cfg(test)] V { .. } => crate::a::a(), _ => {} } }",
    ];

    for code in harmless {
        assert_eq!(circles_with(code), "", "with {code}");
    }
}

#[test]
fn a_long_circle_is_found_unless_a_file_on_it_is_only_for_tests() {
    let circles = |root| {
        let files = [
            ("main.rs", root),
            ("a.rs", "pub fn a() { crate::b() }"),
            ("b.rs", "pub fn b() { crate::c::d::d() }"),
            ("c.rs", "pub mod d;"),
            ("c/d.rs", "pub fn d() { crate::a::a() }"),
        ];
        breaches(&files, |src| rules::circles(&Modules::load(src)))
    };

    let expected = "A circle of 3 files:\n  a.rs imports b.rs (b)\n  b.rs imports c/d.rs (d)\n  c/d.rs imports a.rs (a)";
    assert_eq!(circles("mod a; mod b; mod c; use b::b;"), expected);
    assert_eq!(circles("mod a; mod b; #[cfg(test)] mod c; use b::b;"), "");
}

#[test]
fn a_type_with_methods_in_one_file_too_many_is_found() {
    let scattered = |last| {
        let files = [
            ("lib.rs", "mod a; mod b; mod c; mod d; mod e; pub use a::T;"),
            ("a.rs", "pub struct T<X>(X); impl T<u8> {} impl T<u16> {}"),
            ("b.rs", "use crate::T; impl<X> T<X> {}"),
            ("c.rs", "impl crate::a::T<u8> {}"),
            ("d.rs", "use super::*; impl T<u8> {}"),
            ("e.rs", last),
        ];
        breaches(&files, |src| rules::scattered_types(&Modules::load(src)))
    };

    let files = "\n  a.rs\n  b.rs\n  c.rs\n  d.rs\n  e.rs";
    let expected =
        format!("T of a.rs has methods in 5 files, and may in {MAX_FILES_PER_TYPE}:{files}");
    assert_eq!(scattered("use crate::T as U; impl U<u8> {}"), expected);
    assert_eq!(scattered("impl Clone for crate::T<u8> {}"), "");
    assert_eq!(scattered("struct T; impl T {}"), "");
}

#[test]
fn a_folder_with_one_file_too_many_is_found() {
    let crowded = |count| {
        let mut files: Vec<_> = (0..count).map(|number| (format!("a/b/{number}.rs"), "")).collect();
        files.extend(["a/b/notes.md", "a/b/c/deeper.rs"].map(|name| (name.to_owned(), "")));
        breaches(&files, rules::crowded_folders)
    };

    assert_eq!(crowded(MAX_FILES_PER_FOLDER), "");
    let report = crowded(MAX_FILES_PER_FOLDER + 1);
    assert!(
        report.starts_with("a/b holds 13 source files") && report.contains("a/b/12.rs"),
        "{report}"
    );
}
