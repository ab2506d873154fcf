//! The shape of `rules.toml`, which documents each key.

use std::collections::{BTreeMap, BTreeSet};

#[derive(serde::Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Rules {
    pub platforms: BTreeSet<String>,
    pub early: BTreeSet<String>,
    pub outputs_survive_errors: BTreeSet<String>,
    pub not_recorded: BTreeSet<String>,
    pub hot: BTreeSet<String>,
    pub unchained: BTreeSet<String>,
    pub notes: BTreeMap<String, String>,
    pub hidden: BTreeMap<String, Vec<String>>,
    pub fields: BTreeMap<String, String>,
}
