//! Finds the paths that a piece of code mentions.
//!
//! It walks tokens and not the syntax tree, so that it also sees the arguments of macros.

use proc_macro2::{Spacing, TokenStream, TokenTree};
use syn::parse::{ParseStream, Parser};
use syn::punctuated::Punctuated;
use syn::{Attribute, ItemUse, Meta, Token, UseTree};

/// A path as it is written, such as `super::table::Code`.
pub type Segments = Vec<String>;

/// What some code mentions. Except for `imports`, test code is left out.
#[derive(Default)]
pub struct Mentions {
    /// Every path that is imported or written inline.
    pub paths: Vec<Segments>,
    /// The paths before a `::*`.
    pub globs: Vec<Segments>,
    /// What the `use` declarations bring into scope.
    pub imports: Vec<Import>,
}

pub struct Import {
    /// The name that it gets, or `None` for a glob.
    pub name: Option<String>,
    pub path: Segments,
}

impl Mentions {
    pub fn scan(&mut self, code: TokenStream, in_test: bool) {
        let tokens: Vec<TokenTree> = code.into_iter().collect();
        let mut rest = &tokens[..];

        while !rest.is_empty() {
            let taken = self.scan_next(rest, in_test);
            rest = &rest[taken..];
        }
    }

    /// Scans what `tokens` starts with, and returns how many tokens that was.
    fn scan_next(&mut self, tokens: &[TokenTree], in_test: bool) -> usize {
        match &tokens[0] {
            TokenTree::Group(group) => self.scan(group.stream(), in_test),
            TokenTree::Punct(punct) if punct.as_char() == '#' && !in_test => {
                if let Some(length) = length_of_test_code(tokens) {
                    self.scan(tokens[..length].iter().cloned().collect(), true);
                    return length;
                }
            }
            TokenTree::Ident(word) if word == "use" => {
                if let Some((item, length)) = parse_start(tokens, |input| input.parse::<ItemUse>())
                {
                    self.add_use(&item.tree, Vec::new(), in_test);
                    return length;
                }
            }
            TokenTree::Ident(_) => {
                let path = path_at_start(tokens);
                let length = 3 * path.len() - 2;
                if path.len() > 1 && !in_test {
                    self.paths.push(path);
                }
                return length;
            }
            _ => {}
        }
        1
    }

    fn add_use(&mut self, tree: &UseTree, mut path: Segments, in_test: bool) {
        let (last, rename) = match tree {
            UseTree::Path(step) => {
                path.push(step.ident.to_string());
                return self.add_use(&step.tree, path, in_test);
            }
            UseTree::Group(group) => {
                return group
                    .items
                    .iter()
                    .for_each(|tree| self.add_use(tree, path.clone(), in_test));
            }
            UseTree::Glob(_) => {
                if !in_test {
                    self.globs.push(path.clone());
                }
                return self.imports.push(Import { name: None, path });
            }
            UseTree::Name(leaf) => (&leaf.ident, None),
            UseTree::Rename(leaf) => (&leaf.ident, Some(leaf.rename.to_string())),
        };

        if last != "self" {
            path.push(last.to_string());
        }
        if !in_test {
            self.paths.push(path.clone());
        }
        self.imports.push(Import { name: rename.or_else(|| path.last().cloned()), path });
    }
}

/// Whether the attributes include `#[cfg(test)]`, or an `all(...)` that requires it.
pub fn is_test_only(attributes: &[Attribute]) -> bool {
    fn requires_test(condition: &Meta) -> bool {
        match condition {
            Meta::List(list) if list.path.is_ident("all") => list
                .parse_args_with(Punctuated::<Meta, Token![,]>::parse_terminated)
                .is_ok_and(|conditions| conditions.iter().any(requires_test)),
            other => other.path().is_ident("test"),
        }
    }

    let conditions = attributes.iter().filter(|attribute| attribute.path().is_ident("cfg"));
    conditions
        .filter_map(|attribute| attribute.parse_args().ok())
        .any(|condition| requires_test(&condition))
}

/// If `tokens` starts with something that only tests compile, how many tokens that is.
fn length_of_test_code(tokens: &[TokenTree]) -> Option<usize> {
    let (attributes, _) = parse_start(tokens, Attribute::parse_outer)?;
    if !is_test_only(&attributes) {
        return None;
    }

    // Tokens do not say what kind of thing the attribute is on, so take the longest that parses.
    let kinds: [fn(ParseStream) -> syn::Result<()>; 7] = [
        |input| input.parse::<syn::Stmt>().map(drop),
        |input| input.parse::<syn::Expr>().map(drop),
        |input| input.parse::<syn::TraitItem>().map(drop),
        |input| input.parse::<syn::Arm>().map(drop),
        |input| input.parse::<syn::Variant>().map(drop),
        |input| input.parse::<syn::FieldValue>().map(drop),
        |input| syn::Field::parse_named(input).map(drop),
    ];
    kinds.into_iter().filter_map(|kind| parse_start(tokens, kind)).map(|((), length)| length).max()
}

/// Parses the start of `tokens`, and returns the result with the number of tokens that it took.
fn parse_start<T>(
    tokens: &[TokenTree],
    parse: fn(ParseStream) -> syn::Result<T>,
) -> Option<(T, usize)> {
    let parser = |input: ParseStream| {
        let parsed = parse(input)?;
        let rest: TokenStream = input.parse()?;
        Ok((parsed, tokens.len() - rest.into_iter().count()))
    };
    parser.parse2(tokens.iter().cloned().collect()).ok()
}

/// The names in `a::b::c`, where `tokens` starts with a name.
fn path_at_start(tokens: &[TokenTree]) -> Segments {
    let mut path = vec![tokens[0].to_string()];
    let mut rest = &tokens[1..];

    while let [
        TokenTree::Punct(first),
        TokenTree::Punct(second),
        TokenTree::Ident(name),
        after @ ..,
    ] = rest
        && (first.as_char(), first.spacing(), second.as_char()) == (':', Spacing::Joint, ':')
    {
        path.push(name.to_string());
        rest = after;
    }
    path
}
