//! A crate's tree of modules.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};

use proc_macro2::{TokenStream, TokenTree};
use syn::visit::{self, Visit};
use syn::{Attribute, Expr, Item, Lit, Meta, UseTree, Visibility};

/// The segments of a path, such as `crate::pass::Below`.
pub(crate) type Segments = Vec<String>;

#[derive(Default)]
pub struct Module {
    /// From the crate's `src`. An inline module has its parent's.
    pub file: PathBuf,
    /// Its string literals, but for doc comments and other attributes. A method's two strings also come as `first.second`.
    pub strings: Vec<String>,
    pub(crate) parent: usize,
    pub(crate) children: BTreeMap<String, usize>,
    pub(crate) items: BTreeSet<String>,
    pub(crate) imports: Vec<(String, Segments)>,
    pub(crate) globs: Vec<Segments>,
    /// Those of its code and of its private imports. A re-export alone is not a use.
    pub(crate) paths: BTreeSet<Segments>,
}

/// The modules of a crate, with its root first.
pub struct Sources(pub Vec<Module>);

impl Sources {
    pub fn of_crate(folder: &Path) -> Self {
        Self::read(&|file| std::fs::read_to_string(folder.join("src").join(file)).ok())
    }

    /// `text_of` gives a file by its path from `src`.
    pub(crate) fn read(text_of: &dyn Fn(&Path) -> Option<String>) -> Self {
        let mut reader = Reader { text_of, modules: vec![Module::default()], current: 0, folder: PathBuf::new() };
        reader.read_first_of(&["lib.rs".into(), "main.rs".into()]);
        Self(reader.modules)
    }
}

struct Reader<'a> {
    text_of: &'a dyn Fn(&Path) -> Option<String>,
    modules: Vec<Module>,
    current: usize,
    /// Where the files of the current module's children are.
    folder: PathBuf,
}

impl Reader<'_> {
    fn module(&mut self) -> &mut Module {
        &mut self.modules[self.current]
    }

    fn read_first_of(&mut self, files: &[PathBuf]) {
        let found = files.iter().find_map(|file| Some((file, (self.text_of)(file)?)));
        let (file, text) = found.unwrap_or_else(|| panic!("none of {files:?} exists"));
        if !file.iter().any(|part| part == "generated") {
            self.module().file = file.clone();
            self.visit_file(&syn::parse_file(&text).unwrap_or_else(|error| panic!("{file:?}: {error}")));
        }
    }

    fn import(&mut self, tree: &UseTree, mut path: Segments, is_private: bool) {
        let (last, name) = match tree {
            UseTree::Path(inner) => {
                path.push(inner.ident.to_string());
                return self.import(&inner.tree, path, is_private);
            }
            UseTree::Group(group) => {
                return group.items.iter().for_each(|inner| self.import(inner, path.clone(), is_private));
            }
            UseTree::Glob(_) => return self.module().globs.push(path),
            UseTree::Name(it) => (&it.ident, None),
            UseTree::Rename(it) => (&it.ident, Some(it.rename.to_string())),
        };
        if last != "self" {
            path.push(last.to_string());
        }
        if is_private {
            self.module().paths.insert(path.clone());
        }
        self.module().imports.push((name.unwrap_or_else(|| path[path.len() - 1].clone()), path));
    }

    /// Finds the paths and strings among a macro's tokens.
    fn tokens(&mut self, tokens: TokenStream) {
        let (mut path, mut colons, mut is_member) = (Segments::new(), 0, false);
        for token in tokens {
            if matches!(&token, TokenTree::Punct(mark) if mark.as_char() == ':') {
                colons += 1;
                continue;
            }
            if std::mem::take(&mut colons) < 2 || !matches!(token, TokenTree::Ident(_)) {
                self.module().paths.insert(std::mem::take(&mut path));
            }
            match &token {
                TokenTree::Ident(name) if !is_member => path.push(name.to_string()),
                TokenTree::Group(group) => self.tokens(group.stream()),
                TokenTree::Literal(literal) => self.visit_lit(&Lit::new(literal.clone())),
                _ => {}
            }
            is_member = matches!(&token, TokenTree::Punct(mark) if mark.as_char() == '.');
        }
        self.module().paths.insert(path);
    }
}

fn is_test(attribute: &Attribute) -> bool {
    attribute.path().is_ident("test")
        || matches!(&attribute.meta, Meta::List(list) if list.path.is_ident("cfg") && list.tokens.to_string() == "test")
}

fn path_attribute(attribute: &Attribute) -> Option<String> {
    string(&attribute.meta.require_name_value().ok().filter(|pair| pair.path.is_ident("path"))?.value)
}

fn string(expression: &Expr) -> Option<String> {
    if let Expr::Lit(syn::ExprLit { lit: Lit::Str(text), .. }) = expression { Some(text.value()) } else { None }
}

impl Visit<'_> for Reader<'_> {
    fn visit_item(&mut self, item: &Item) {
        let (attributes, name) = match item {
            Item::Const(it) => (&it.attrs, Some(&it.ident)),
            Item::Enum(it) => (&it.attrs, Some(&it.ident)),
            Item::Fn(it) => (&it.attrs, Some(&it.sig.ident)),
            Item::Macro(it) => (&it.attrs, it.ident.as_ref()),
            Item::Static(it) => (&it.attrs, Some(&it.ident)),
            Item::Struct(it) => (&it.attrs, Some(&it.ident)),
            Item::Trait(it) => (&it.attrs, Some(&it.ident)),
            Item::Type(it) => (&it.attrs, Some(&it.ident)),
            Item::Union(it) => (&it.attrs, Some(&it.ident)),
            Item::Impl(it) => (&it.attrs, None),
            Item::Mod(it) => (&it.attrs, None),
            Item::Use(it) => (&it.attrs, None),
            _ => return visit::visit_item(self, item),
        };
        if !attributes.iter().any(is_test) {
            self.module().items.extend(name.map(ToString::to_string));
            visit::visit_item(self, item);
        }
    }

    fn visit_item_mod(&mut self, item: &syn::ItemMod) {
        let (name, parent, child) = (item.ident.to_string(), self.current, self.modules.len());
        let file = self.module().file.clone();
        self.module().children.insert(name.clone(), child);
        self.modules.push(Module { parent, ..Module::default() });
        self.current = child;
        self.folder.push(&name);
        match (&item.content, item.attrs.iter().find_map(path_attribute)) {
            (Some((_, items)), _) => {
                self.module().file = file;
                items.iter().for_each(|item| self.visit_item(item));
            }
            (None, Some(path)) => self.read_first_of(&[file.with_file_name(path)]),
            (None, None) => self.read_first_of(&[self.folder.with_extension("rs"), self.folder.join("mod.rs")]),
        }
        self.folder.pop();
        self.current = parent;
    }

    fn visit_item_use(&mut self, item: &syn::ItemUse) {
        self.import(&item.tree, Segments::new(), matches!(item.vis, Visibility::Inherited));
    }

    fn visit_path(&mut self, path: &syn::Path) {
        self.module().paths.insert(path.segments.iter().map(|segment| segment.ident.to_string()).collect());
        visit::visit_path(self, path);
    }

    fn visit_macro(&mut self, call: &syn::Macro) {
        self.visit_path(&call.path);
        self.tokens(call.tokens.clone());
    }

    fn visit_expr_method_call(&mut self, call: &syn::ExprMethodCall) {
        if let [Some(owner), Some(member)] = &Vec::from_iter(call.args.iter().map(string))[..] {
            self.module().strings.push(format!("{owner}.{member}"));
        }
        visit::visit_expr_method_call(self, call);
    }

    fn visit_lit_str(&mut self, text: &syn::LitStr) {
        self.module().strings.push(text.value());
    }

    fn visit_attribute(&mut self, _: &Attribute) {}

    fn visit_visibility(&mut self, _: &Visibility) {}
}
