//! Generates the tables, entry points and coverage page of vkreplay.
//!
//! # Design
//!
//! [`xml`] opens the pinned Vulkan registry, [`registry`] flattens it, [`rules`] adds what it cannot say, and [`api`] joins the two into
//! the set of commands and structures that a trace can hold. A command, extension, pointer or union with no rule is an
//! error, never a guess. [`emit`] writes the result, with the types that [`ash`] has. The output is committed, so that
//! users build without the registry; a test fails when it is out of date.

mod api;
mod ash;
mod emit;
mod fields;
mod layout;
mod registry;
mod rules;
mod xml;

use std::path::{Path, PathBuf};

use anyhow::{Context, Result};

const RULES: &str = include_str!("../rules.toml");

fn generate(rules: &rules::Rules) -> Result<Vec<(PathBuf, String)>> {
    let registry = registry::Registry::load(&rules.kept_names)?;
    let api = api::Api::new(&registry, rules)?;
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).join("../..");
    Ok(emit::files(&api, &ash::Ash::load(&registry)?)?
        .into_iter()
        .map(|(path, text)| (root.join(path), text))
        .collect())
}

fn main() -> Result<()> {
    for (path, text) in generate(&toml::from_str(RULES).context("rules.toml is malformed")?)? {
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
        for (path, text) in generate(&toml::from_str(RULES).unwrap()).unwrap() {
            let current = std::fs::read_to_string(&path).unwrap_or_default() == text;
            assert!(current, "{} is stale: run `cargo run -p vkreplay-generator`", path.display());
        }
    }

    /// What generation says when the rules are changed like this.
    fn refusal(change: impl FnOnce(&mut rules::Rules)) -> String {
        let mut rules = toml::from_str(RULES).unwrap();
        change(&mut rules);
        format!("{:#}", generate(&rules).unwrap_err())
    }

    #[test]
    fn an_unexplained_pointer_is_an_error() {
        let error = refusal(|rules| _ = rules.fields.remove("VkWriteDescriptorSet.pImageInfo"));
        assert!(error.contains("VkWriteDescriptorSet.pImageInfo"), "{error}");
    }

    #[test]
    fn a_command_with_no_entry_for_its_effects_is_an_error() {
        let error = refusal(|rules| _ = rules.effects.remove("vkCmdWriteBufferMarkerAMD"));
        assert!(error.contains("vkCmdWriteBufferMarkerAMD: say under [effects] what it does"), "{error}");
    }

    #[test]
    fn an_effect_on_a_misspelt_member_is_an_error() {
        let effect = rules::Effects::One("fill(dstBufer, dstOffset, 4, marker)".to_owned());
        let error = refusal(|rules| _ = rules.effects.insert("vkCmdWriteBufferMarkerAMD".to_owned(), effect));
        assert!(error.contains("vkCmdWriteBufferMarkerAMD") && error.contains("dstBufer"), "{error}");
    }

    #[test]
    fn an_extension_that_nobody_has_reviewed_is_an_error() {
        let error = refusal(|rules| _ = rules.reviewed.remove("VK_AMD_buffer_marker"));
        assert!(error.contains("VK_AMD_buffer_marker: read what it adds"), "{error}");
    }
}
