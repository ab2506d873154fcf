//! Generates the tables, entry points and coverage page of vkreplay.
//!
//! # Design
//!
//! [`registry`] flattens the pinned Vulkan registry, [`rules`] adds what it cannot say, and [`api`] joins the two into
//! the set of commands and structures that a trace can hold. A pointer or union with no rule is an error, never a
//! guess. [`emit`] writes the result. The output is committed, so that users build without the registry; a test
//! fails when it is out of date.

mod api;
mod ash;
mod emit;
mod fields;
mod layout;
mod registry;
mod rules;

use std::path::{Path, PathBuf};

use anyhow::{Context, Result};

fn generate() -> Result<Vec<(PathBuf, String)>> {
    let registry = registry::Registry::load();
    let rules: rules::Rules = toml::from_str(include_str!("../rules.toml")).context("rules.toml is malformed")?;
    let api = api::Api::new(&registry, &rules)?;
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).join("../..");
    Ok(emit::files(&api, &ash::Ash::load(&registry)?)?
        .into_iter()
        .map(|(path, text)| (root.join(path), text))
        .collect())
}

fn main() -> Result<()> {
    for (path, text) in generate()? {
        if std::fs::read_to_string(&path).ok().as_ref() != Some(&text) {
            std::fs::create_dir_all(path.with_file_name(""))?;
            std::fs::write(&path, text).with_context(|| format!("cannot write {}", path.display()))?;
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn committed_output_is_current() {
        for (path, text) in generate().unwrap() {
            let current = std::fs::read_to_string(&path).unwrap_or_default() == text;
            assert!(current, "{} is stale: run `cargo run -p vkreplay-generator`", path.display());
        }
    }

    #[test]
    fn an_unexplained_pointer_is_an_error() {
        let mut rules: rules::Rules = toml::from_str(include_str!("../rules.toml")).unwrap();
        rules.fields.remove("VkWriteDescriptorSet.pImageInfo");
        let error = api::Api::new(&registry::Registry::load(), &rules).err().unwrap();
        assert!(error.to_string().contains("VkWriteDescriptorSet.pImageInfo"), "{error}");
    }
}
