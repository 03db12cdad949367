//! The three rules. Each returns its breaches, described with the files concerned.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::fs;
use std::path::{Path, PathBuf};

use crate::modules::Modules;
use crate::names::{Definition, resolve};

pub const MAX_FILES_PER_TYPE: usize = 4;
pub const MAX_FILES_PER_FOLDER: usize = 12;

/// For each file, the files that it imports, and the names that it takes from each.
type Imports<'a> = BTreeMap<&'a Path, BTreeMap<&'a Path, BTreeSet<String>>>;

/// The shortest circle of imports through each file that is on one.
///
/// A file imports the file that defines an item which it names outside test code, whatever
/// re-exports lie between. Declaring or naming a module imports nothing, but a glob of it does.
pub fn circles(modules: &Modules) -> Vec<String> {
    let imports = imports(modules);
    let circles: BTreeSet<_> =
        imports.keys().filter_map(|file| shortest_circle(&imports, file)).collect();

    let describe = |circle: &Vec<&Path>| {
        let steps = circle.iter().zip(circle.iter().cycle().skip(1)).map(|(from, to)| {
            let names = Vec::from_iter(imports[from][to].iter().cloned()).join(", ");
            format!("\n  {} imports {} ({names})", from.display(), to.display())
        });
        format!("A circle of {} files:{}", circle.len(), String::from_iter(steps))
    };
    circles.iter().map(describe).collect()
}

fn imports(modules: &Modules) -> Imports<'_> {
    let mut imports = Imports::new();

    for (id, importer) in modules.iter() {
        let named =
            importer.mentions.paths.iter().filter_map(|path| match resolve(modules, id, path) {
                Definition::Item { module, name } => Some((module, name)),
                _ => None,
            });
        let globbed =
            importer.mentions.globs.iter().filter_map(|path| match resolve(modules, id, path) {
                Definition::Item { module, name } => Some((module, name)),
                Definition::Module(module) => Some((module, "*".to_owned())),
                Definition::External => None,
            });

        for (source, name) in named.chain(globbed) {
            let source = &modules[source].file;
            if *source != importer.file {
                imports.entry(&importer.file).or_default().entry(source).or_default().insert(name);
            }
        }
    }
    imports
}

/// Searches breadth first. The circle starts at its least file, so that equal circles compare equal.
fn shortest_circle<'a>(imports: &Imports<'a>, start: &'a Path) -> Option<Vec<&'a Path>> {
    let mut seen = BTreeSet::new();
    let mut routes = VecDeque::from([vec![start]]);

    while let Some(mut route) = routes.pop_front() {
        for &next in imports.get(route.last()?).into_iter().flat_map(BTreeMap::keys) {
            if next == start {
                let least = (0..route.len()).min_by_key(|&position| route[position])?;
                route.rotate_left(least);
                return Some(route);
            }
            if seen.insert(next) {
                routes.push_back([&route[..], &[next]].concat());
            }
        }
    }
    None
}

/// The types with inherent `impl` blocks in too many files, test code included.
pub fn scattered_types(modules: &Modules) -> Vec<String> {
    let mut files_by_type: BTreeMap<_, BTreeSet<&Path>> = BTreeMap::new();
    for (id, module) in modules.iter() {
        for path in &module.inherent_impls {
            // With `self::` in front, a type that a macro defines in this module is found too.
            let path = [&["self".to_owned()], &path[..]].concat();
            if let Definition::Item { module: home, name } = resolve(modules, id, &path) {
                files_by_type.entry((&modules[home].file, name)).or_default().insert(&module.file);
            }
        }
    }

    files_by_type.retain(|_, files| files.len() > MAX_FILES_PER_TYPE);
    let describe = |((home, name), files): ((&PathBuf, String), BTreeSet<&Path>)| {
        let (home, count) = (home.display(), files.len());
        format!(
            "{name} of {home} has methods in {count} files, and may in {MAX_FILES_PER_TYPE}:{}",
            list(files)
        )
    };
    files_by_type.into_iter().map(describe).collect()
}

/// The folders, from `folder` down, with too many source files directly in them.
pub fn crowded_folders(folder: &Path) -> Vec<String> {
    let entries = fs::read_dir(folder)
        .unwrap_or_else(|error| panic!("cannot list {}: {error}", folder.display()));
    let paths: BTreeSet<PathBuf> = entries.map(|entry| entry.unwrap().path()).collect();
    let sources: Vec<&Path> = paths
        .iter()
        .map(PathBuf::as_path)
        .filter(|path| path.extension() == Some("rs".as_ref()))
        .collect();

    let mut breaches = Vec::new();
    if sources.len() > MAX_FILES_PER_FOLDER {
        let (name, count) = (folder.display(), sources.len());
        breaches.push(format!(
            "{name} holds {count} source files, and may {MAX_FILES_PER_FOLDER}:{}",
            list(sources)
        ));
    }
    breaches
        .extend(paths.iter().filter(|path| path.is_dir()).flat_map(|path| crowded_folders(path)));
    breaches
}

fn list<'a>(files: impl IntoIterator<Item = &'a Path>) -> String {
    files.into_iter().map(|file| format!("\n  {}", file.display())).collect()
}
