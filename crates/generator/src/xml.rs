//! Opens `vk.xml`, which `scripts/setup` unpacks from the pinned package.

use std::path::PathBuf;

use anyhow::{Context, Result, ensure};

/// `registry.txt` pins the package, in the form that pip reads.
const PIN: &str = include_str!("../registry.txt");

/// An element of a document that lives as long as the generator.
pub type Node = roxmltree::Node<'static, 'static>;

pub fn open() -> Result<Node> {
    let version = PIN.lines().find_map(|line| line.strip_prefix("vulkan-object==")?.split(' ').next());
    let path = lab()?.join(format!("registry/vk-{}.xml", version.context("registry.txt pins no version")?));
    ensure!(path.exists(), "{} is missing: run scripts/setup", path.display());
    let text = std::fs::read_to_string(&path).with_context(|| format!("cannot read {}", path.display()))?;
    let document = roxmltree::Document::parse(text.leak()).with_context(|| format!("{} is damaged", path.display()))?;
    Ok(Box::leak(Box::new(document)).root_element())
}

/// As `scripts/lib/common.sh` finds it.
fn lab() -> Result<PathBuf> {
    let variable = |name| std::env::var_os(name).map(PathBuf::from);
    let cache = || variable("XDG_CACHE_HOME").or_else(|| Some(variable("HOME")?.join(".cache")));
    variable("VKREPLAY_LAB").or_else(|| Some(cache()?.join("vkreplay/lab"))).context("set VKREPLAY_LAB or HOME")
}

/// The child elements with this tag, without those that are only for Vulkan SC.
pub fn children(node: Node, tag: &str) -> impl Iterator<Item = Node> {
    node.children().filter(move |child| child.has_tag_name(tag) && is_for_vulkan(*child, "api"))
}

pub fn is_for_vulkan(node: Node, attribute: &str) -> bool {
    node.attribute(attribute).is_none_or(|list| list.split(',').any(|api| api == "vulkan"))
}

/// An attribute, which is empty if the element lacks it.
pub fn text(node: Node, attribute: &str) -> &'static str {
    node.attribute(attribute).unwrap_or_default()
}

pub fn child_text(node: Node, tag: &str) -> Option<&'static str> {
    children(node, tag).next()?.text()
}
