//! Follows a path through imports and re-exports to where its item is defined.

use std::iter::successors;

use crate::modules::{ModuleId, Modules};

/// What a path names.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub enum Definition {
    Module(ModuleId),
    Item {
        module: ModuleId,
        name: String,
    },
    /// Something in another crate.
    External,
}

/// What `path` names when it is written in `scope`. A path that goes on past an item, to a method or
/// a variant, names that item.
pub fn resolve(modules: &Modules, scope: ModuleId, path: &[String]) -> Definition {
    Resolver { modules, pending: Vec::new() }.path(scope, path, false)
}

struct Resolver<'a> {
    modules: &'a Modules,
    /// The lookups under way. Imports can lead back to one of them, as two globs of each other do.
    pending: Vec<(ModuleId, String)>,
}

impl Resolver<'_> {
    /// A module and a function may share a name. `is_prefix` says that more segments follow the
    /// path, so that the module is meant.
    fn path(&mut self, scope: ModuleId, path: &[String], is_prefix: bool) -> Definition {
        let mut module = scope;

        for (position, name) in path.iter().enumerate() {
            match self.name(module, name, is_prefix || position + 1 < path.len()) {
                Some(Definition::Module(next)) => module = next,
                Some(definition) => return definition,
                None if position == 0 => return Definition::External,
                // The module must have the item, so a macro defines it there.
                None => return Definition::Item { module, name: name.clone() },
            }
        }
        Definition::Module(module)
    }

    fn name(&mut self, scope: ModuleId, name: &str, is_prefix: bool) -> Option<Definition> {
        let module = &self.modules[scope];
        match name {
            "self" => return Some(Definition::Module(scope)),
            "super" => return module.parent.map(Definition::Module),
            "crate" => {
                return successors(Some(scope), |&id| self.modules[id].parent)
                    .last()
                    .map(Definition::Module);
            }
            _ => {}
        }

        let child = module.children.get(name).copied().map(Definition::Module);
        if is_prefix && child.is_some() {
            return child;
        }

        let item = module
            .items
            .contains(name)
            .then(|| Definition::Item { module: scope, name: name.to_owned() });
        match self.imported(scope, name, is_prefix, item.is_none() && child.is_none()) {
            Some(module @ Definition::Module(_)) if is_prefix => Some(module),
            imported => item.or(imported).or(child),
        }
    }

    /// What a `use` in `scope` makes of `name`.
    fn imported(
        &mut self,
        scope: ModuleId,
        name: &str,
        is_prefix: bool,
        try_globs: bool,
    ) -> Option<Definition> {
        let lookup = (scope, name.to_owned());
        if self.pending.contains(&lookup) {
            return None;
        }
        self.pending.push(lookup);

        let imports = &self.modules[scope].mentions.imports;
        let found = match imports.iter().find(|import| import.name.as_deref() == Some(name)) {
            Some(import) => Some(self.path(scope, &import.path, is_prefix)),
            None => imports.iter().filter(|import| try_globs && import.name.is_none()).find_map(
                |glob| {
                    let Definition::Module(source) = self.path(scope, &glob.path, true) else {
                        return None;
                    };
                    self.name(source, name, is_prefix)
                },
            ),
        };

        self.pending.pop();
        found
    }
}
