//! The shape of `rules.toml`, which documents each key.

use std::collections::{BTreeMap, BTreeSet};

#[derive(serde::Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Rules {
    pub platforms: BTreeSet<String>,
    pub inert: BTreeSet<String>,
    pub early: BTreeSet<String>,
    pub outputs_survive_errors: BTreeSet<String>,
    pub not_recorded: BTreeSet<String>,
    pub hot: BTreeSet<String>,
    pub unchained: BTreeSet<String>,
    pub kept_names: BTreeSet<String>,
    pub reviewed: BTreeSet<String>,
    pub format_versions: BTreeMap<String, BTreeSet<String>>,
    pub effects: BTreeMap<String, Effects>,
    pub no_effects: NoEffects,
    pub notes: BTreeMap<String, String>,
    pub hidden: BTreeMap<String, Vec<String>>,
    pub fields: BTreeMap<String, String>,
}

#[derive(serde::Deserialize)]
#[serde(untagged)]
pub enum Effects {
    One(String),
    Several(Vec<String>),
}

impl Effects {
    pub fn each(&self) -> &[String] {
        match self {
            Self::One(effect) => std::slice::from_ref(effect),
            Self::Several(effects) => effects,
        }
    }
}

#[derive(serde::Deserialize)]
#[serde(deny_unknown_fields)]
pub struct NoEffects {
    pub dynamic_state: BTreeSet<String>,
    pub binds: BTreeSet<String>,
    pub creates: BTreeSet<String>,
    pub destroys: BTreeSet<String>,
    pub asks: BTreeSet<String>,
    pub unreachable: BTreeSet<String>,
    pub others: BTreeSet<String>,
}

impl Rules {
    /// The commands that have an entry under `[effects]` or `[no_effects]`, once for each entry.
    pub fn classified(&self) -> impl Iterator<Item = &String> {
        let NoEffects { dynamic_state, binds, creates, destroys, asks, unreachable, others } = &self.no_effects;
        let lists = [dynamic_state, binds, creates, destroys, asks, unreachable, others];
        self.effects.keys().chain(lists.into_iter().flatten())
    }
}
