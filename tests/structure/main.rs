//! Keeps the shape of src/: no circles of imports, no type spread over many files, and no folder
//! that is a flat heap.
//!
//! It checks the `src` in the current directory, which under Cargo is the package's own.

mod examples;
mod modules;
mod names;
mod rules;
mod scan;

use std::path::Path;

use modules::Modules;

#[test]
fn no_files_import_each_other_in_a_circle() {
    let advice = "Move what both sides need into a file of its own.";
    assert_none(&rules::circles(&Modules::load(Path::new("src"))), advice);
}

#[test]
fn no_type_has_methods_in_many_files() {
    let advice = "Split the type into parts that own their state.";
    assert_none(&rules::scattered_types(&Modules::load(Path::new("src"))), advice);
}

#[test]
fn no_folder_holds_many_files() {
    assert_none(&rules::crowded_folders(Path::new("src")), "Group the files into subfolders.");
}

#[track_caller]
fn assert_none(breaches: &[String], advice: &str) {
    assert!(breaches.is_empty(), "\n{}\n\n{advice}", breaches.join("\n\n"));
}
