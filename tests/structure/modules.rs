//! Reads a source folder into its tree of modules.

use std::collections::{HashMap, HashSet};
use std::fs;
use std::ops::Index;
use std::path::{Path, PathBuf};

use quote::ToTokens;
use syn::{Item, ItemMod, Type};

use crate::scan::{Mentions, Segments, is_test_only};

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct ModuleId(usize);

/// A module, whether it is a whole file or a `mod name { ... }` within one.
#[derive(Default)]
pub struct Module {
    pub file: PathBuf,
    pub parent: Option<ModuleId>,
    pub children: HashMap<String, ModuleId>,
    /// The names of the items that it defines, other than modules.
    pub items: HashSet<String>,
    /// The type of each `impl` block that is not for a trait.
    pub inherent_impls: Vec<Segments>,
    pub mentions: Mentions,
    test_only: bool,
}

/// All modules of the library and of the program.
pub struct Modules(Vec<Module>);

impl Modules {
    pub fn load(src: &Path) -> Modules {
        let mut modules = Modules(Vec::new());
        for file in ["lib.rs", "main.rs"].map(|root| src.join(root)) {
            if file.exists() {
                modules.add_file(Module { file, ..Module::default() }, src);
            }
        }

        assert!(
            !modules.0.is_empty(),
            "{} has no lib.rs or main.rs; run this in a package's root",
            src.display()
        );
        modules
    }

    pub fn iter(&self) -> impl Iterator<Item = (ModuleId, &Module)> {
        self.0.iter().enumerate().map(|(index, module)| (ModuleId(index), module))
    }

    /// Adds `module` from its file. The files of its children are in `folder`.
    fn add_file(&mut self, mut module: Module, folder: &Path) -> ModuleId {
        let name = module.file.display();
        let text = fs::read_to_string(&module.file)
            .unwrap_or_else(|error| panic!("cannot read {name}: {error}"));
        let file =
            syn::parse_file(&text).unwrap_or_else(|error| panic!("cannot parse {name}: {error}"));

        module.test_only |= is_test_only(&file.attrs);
        self.add_items(module, &file.items, folder)
    }

    fn add_items(&mut self, module: Module, items: &[Item], folder: &Path) -> ModuleId {
        let id = ModuleId(self.0.len());
        self.0.push(module);

        for item in items {
            if let Item::Mod(declaration) = item {
                let child = self.add_child(id, declaration, folder);
                self.0[id.0].children.insert(declaration.ident.to_string(), child);
            } else {
                let module = &mut self.0[id.0];
                module.items.extend(defined_name(item));
                module.inherent_impls.extend(inherent_impl(item));
                module.mentions.scan(item.to_token_stream(), module.test_only);
            }
        }
        id
    }

    fn add_child(
        &mut self,
        parent: ModuleId,
        declaration: &ItemMod,
        parent_folder: &Path,
    ) -> ModuleId {
        let folder = parent_folder.join(declaration.ident.to_string());
        let test_only = self[parent].test_only || is_test_only(&declaration.attrs);
        let child = |file| Module { file, parent: Some(parent), test_only, ..Module::default() };

        match &declaration.content {
            Some((_, items)) => self.add_items(child(self[parent].file.clone()), items, &folder),
            None if folder.join("mod.rs").exists() => {
                self.add_file(child(folder.join("mod.rs")), &folder)
            }
            None => self.add_file(child(folder.with_extension("rs")), &folder),
        }
    }
}

impl Index<ModuleId> for Modules {
    type Output = Module;

    fn index(&self, id: ModuleId) -> &Module {
        &self.0[id.0]
    }
}

fn defined_name(item: &Item) -> Option<String> {
    let name = match item {
        Item::Const(item) => &item.ident,
        Item::Enum(item) => &item.ident,
        Item::Fn(item) => &item.sig.ident,
        Item::Macro(item) => item.ident.as_ref()?,
        Item::Static(item) => &item.ident,
        Item::Struct(item) => &item.ident,
        Item::Trait(item) => &item.ident,
        Item::Type(item) => &item.ident,
        Item::Union(item) => &item.ident,
        _ => return None,
    };
    Some(name.to_string())
}

fn inherent_impl(item: &Item) -> Option<Segments> {
    let Item::Impl(block) = item else { return None };
    let Type::Path(target) = &*block.self_ty else { return None };
    block
        .trait_
        .is_none()
        .then(|| target.path.segments.iter().map(|segment| segment.ident.to_string()).collect())
}
