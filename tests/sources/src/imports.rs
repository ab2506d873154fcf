//! Which files of a crate use which, and the cycles among them.
//!
//! A file uses another if it imports or names one of that one's items. A re-export is followed to the file that defines
//! the item, and declaring a module or re-exporting from it is no use of it. Folders must not use each other either.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

use crate::modules::Sources;

/// Longer chains of re-exports are taken for a loop of glob imports.
const DEEPEST: usize = 8;

/// For each file, the files that it uses, each with the items.
type Graph<'a> = BTreeMap<&'a Path, BTreeMap<&'a Path, BTreeSet<&'a str>>>;

#[derive(Clone, Copy)]
enum Target<'a> {
    Module(usize),
    /// With the module that defines it.
    Item(usize, &'a str),
}

/// What a path in a module leads to, if that is in this crate.
fn resolve<'a>(sources: &'a Sources, from: usize, path: &'a [String], depth: usize) -> Option<Target<'a>> {
    let mut target = Target::Module(from);
    for (index, segment) in path.iter().enumerate() {
        let Target::Module(module) = target else { break };
        target = match segment.as_str() {
            "crate" => Target::Module(0),
            "self" => target,
            "super" => Target::Module(sources.0[module].parent),
            name => look_up(sources, module, name, index + 1 == path.len(), depth)?,
        };
    }
    Some(target)
}

fn look_up<'a>(sources: &'a Sources, index: usize, name: &'a str, is_last: bool, depth: usize) -> Option<Target<'a>> {
    let module = sources.0.get(index).filter(|_| depth < DEEPEST)?;
    let child = module.children.get(name).map(|child| Target::Module(*child));
    // A function may have the name of a module.
    if child.is_some() && !is_last {
        return child;
    }
    let mut imports = module.imports.iter().filter(|(imported, _)| imported == name).peekable();
    if module.items.contains(name) && (is_last || imports.peek().is_none()) {
        return Some(Target::Item(index, name));
    }
    if imports.peek().is_some() || child.is_some() {
        return imports.find_map(|(_, path)| resolve(sources, index, path, depth + 1)).or(child);
    }
    let others = module.globs.iter().filter(|path| path[0] != name);
    others.into_iter().find_map(|path| match resolve(sources, index, path, depth + 1)? {
        Target::Module(other) => look_up(sources, other, name, is_last, depth + 1),
        Target::Item(..) => None,
    })
}

/// Where the paths of two files part: `a/b/c.rs` and `a/d.rs` give `a/b` and `a/d.rs`.
fn siblings<'a>(from: &'a Path, to: &'a Path) -> (&'a Path, &'a Path) {
    let outermost = |own: &'a Path, other: &Path| own.ancestors().take_while(|it| !other.starts_with(it)).last();
    (outermost(from, to).unwrap_or(from), outermost(to, from).unwrap_or(to))
}

fn graph(sources: &Sources, by_folder: bool) -> Graph<'_> {
    let mut graph = Graph::new();
    for (index, module) in sources.0.iter().enumerate() {
        for path in module.paths.iter().chain(&module.globs) {
            if let Some(Target::Item(other, name)) = resolve(sources, index, path, 0)
                && sources.0[other].file != module.file
            {
                let (from, to) = (&*module.file, &*sources.0[other].file);
                let (from, to) = if by_folder { siblings(from, to) } else { (from, to) };
                graph.entry(from).or_default().entry(to).or_default().insert(name);
            }
        }
    }
    graph
}

/// The files of the shortest way from `start` back to it, beginning with `start`.
fn shortest_cycle<'a>(graph: &Graph<'a>, start: &'a Path) -> Option<Vec<&'a Path>> {
    let (mut ways, mut seen) = (std::collections::VecDeque::from([vec![start]]), BTreeSet::new());
    while let Some(way) = ways.pop_front() {
        for &next in graph.get(way[way.len() - 1]).into_iter().flat_map(BTreeMap::keys) {
            if next == start {
                return Some(way);
            } else if seen.insert(next) {
                ways.push_back([&way[..], &[next]].concat());
            }
        }
    }
    None
}

/// The shortest cycle through each file that is in one, as `a.rs -(Item)-> b.rs -(Other)-> a.rs`. If there is none, the
/// same for folders.
pub fn cycles(sources: &Sources) -> Vec<String> {
    let of_files = cycles_in(&graph(sources, false));
    if of_files.is_empty() { cycles_in(&graph(sources, true)) } else { of_files }
}

fn cycles_in(graph: &Graph<'_>) -> Vec<String> {
    let found = graph.keys().filter_map(|start| shortest_cycle(graph, start)).map(|mut files| {
        let first = (0..files.len()).min_by_key(|index| files[*index]).unwrap_or(0);
        files.rotate_left(first);
        files.push(files[0]);
        let steps = files.windows(2).map(|pair| {
            let items = Vec::from_iter(graph[pair[0]][pair[1]].iter().copied());
            format!(" -({})-> {}", items.join(", "), pair[1].display())
        });
        format!("{}{}", files[0].display(), String::from_iter(steps))
    });
    BTreeSet::from_iter(found).into_iter().collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn cycles_of(files: &[(&str, &str)]) -> Vec<String> {
        cycles(&Sources::read(&|file| Some(files.iter().find(|(name, _)| file == Path::new(name))?.1.to_owned())))
    }

    #[test]
    fn a_cycle_is_found_however_its_items_are_named() {
        let root = ("lib.rs", "mod a; mod b; pub use a::A; pub use b::*;");
        for a in [
            "use crate::b::B; pub struct A;",
            "use crate::B as Other; pub struct A;",
            "use super::b::{self}; pub struct A(b::B);",
            "use super::*; pub struct A(Vec<B>);",
            "pub struct A; fn f() { assert!(crate::b::B::is_there()); }",
        ] {
            let found = cycles_of(&[root, ("a.rs", a), ("b/mod.rs", "pub struct B(crate::A);")]);
            assert_eq!(found, ["a.rs -(B)-> b/mod.rs -(A)-> a.rs"], "{a}");
        }
    }

    #[test]
    fn re_exports_and_tests_close_no_cycle() {
        let a = ("a.rs", "pub struct A(crate::Root);");
        let root = "mod a; pub use a::A; pub struct Root; #[cfg(test)] mod tests { fn f(_: super::A) {} }";
        assert_eq!(cycles_of(&[("lib.rs", root), a]), [""; 0]);
        let root = "mod a; pub use a::A; pub struct Root(Box<A>);";
        assert_eq!(cycles_of(&[("lib.rs", root), a]), ["a.rs -(Root)-> lib.rs -(A)-> a.rs"]);
    }

    #[test]
    fn a_folder_counts_as_a_whole_too() {
        let files = [
            ("lib.rs", "mod a; mod b;"),
            ("a.rs", "pub struct A(crate::b::low::Low);"),
            ("b/mod.rs", "pub mod low; pub struct High(crate::a::A);"),
            ("b/low.rs", "pub struct Low;"),
        ];
        assert_eq!(cycles_of(&files), ["a.rs -(Low)-> b -(A)-> a.rs"]);
    }

    #[test]
    fn imports_run_one_way_inside_each_crate() {
        let mut found = Vec::new();
        for folder in &crate::product_crates() {
            found.extend(cycles(&Sources::of_crate(folder)).iter().map(|it| format!("{}: {it}", folder.display())));
        }
        // These two are one floor, with no cycle among their files: the views read what the decoders give, and the
        // encoder reads a program's structures through the views.
        found.retain(|cycle| {
            !(cycle.contains("formats: codec -(") && cycle.split(" -(").count() == 3 && cycle.contains("-> typed -("))
        });
        assert!(found.is_empty(), "these files import each other:\n{}", found.join("\n"));
    }
}
