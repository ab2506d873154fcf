//! Which of the registry's types `ash` has, and under what names. It follows an older registry.

use std::collections::BTreeMap;
use std::path::Path;
use std::process::Command;

use anyhow::{Context, Result, ensure};

use crate::registry::Registry;

pub struct AshType {
    /// Its name in `ash::vk`.
    pub name: String,
    pub has_lifetime: bool,
    /// A structure's members, in order.
    pub members: Vec<String>,
}

/// By the registry's canonical name.
pub struct Ash(BTreeMap<String, AshType>);

impl Ash {
    pub fn load(registry: &Registry) -> Result<Self> {
        let source = source()?;
        let mut types = BTreeMap::new();
        let mut lines = source.lines();
        while let Some(line) = lines.next() {
            let line = match line.strip_suffix('(') {
                Some(start) => format!("{start}({}", lines.next().unwrap_or_default().trim()),
                None => line.to_owned(),
            };
            // rustfmt gives up on long macro calls, which keep their spaces.
            let line = line.replace(" ! (", "!(");
            let starts = ["pub struct ", "define_handle!(", "handle_nondispatchable!("];
            let Some(rest) = starts.iter().find_map(|start| line.strip_prefix(start)) else { continue };
            let name: String = rest.chars().take_while(|it| it.is_alphanumeric() || *it == '_').collect();
            let mut members = Vec::new();
            if rest.ends_with('{') {
                let body = lines.by_ref().take_while(|line| *line != "}");
                let names = body.filter_map(|line| Some(line.trim().strip_prefix("pub ")?.split_once(':')?.0));
                members.extend(names.filter(|name| *name != "_marker").map(str::to_owned));
            }
            let canonical = registry.canonical(&format!("Vk{name}")).to_owned();
            types.insert(canonical, AshType { has_lifetime: rest.contains("<'a>"), name, members });
        }
        Ok(Self(types))
    }

    /// `ash` has one type for a set of flags and for its bits.
    pub fn get(&self, name: &str) -> Option<&AshType> {
        self.0.get(&name.replace("FlagBits", "Flags"))
    }
}

/// The text of the files that define the types, in the version that the workspace depends on.
fn source() -> Result<String> {
    let mut cargo = Command::new(std::env::var_os("CARGO").unwrap_or("cargo".into()));
    let output = cargo.args(["metadata", "--format-version=1"]).current_dir(env!("CARGO_MANIFEST_DIR")).output();
    let output = output.context("cannot run cargo to find ash")?;
    ensure!(output.status.success(), "cargo metadata failed: {}", String::from_utf8_lossy(&output.stderr));
    let metadata: serde_json::Value = serde_json::from_slice(&output.stdout)?;
    let package = metadata["packages"].as_array().into_iter().flatten().find(|package| package["name"] == "ash");
    let manifest = package.and_then(|it| it["manifest_path"].as_str()).context("the workspace does not use ash")?;
    let read = |file| {
        let path = Path::new(manifest).with_file_name("src/vk").join(file);
        std::fs::read_to_string(&path).with_context(|| format!("cannot read {}", path.display()))
    };
    ["definitions.rs", "enums.rs", "bitflags.rs"].into_iter().map(read).collect()
}
