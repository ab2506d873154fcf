//! What `info` says of the device that a trace needs.

use serde_json::{Value, json};
use vkreplay_needs::{Needs, format_name};

fn formats(needs: &Needs) -> impl Iterator<Item = String> {
    needs.format_features.iter().map(|(format, features)| format!("{} with {features:?}", format_name(*format)))
}

pub fn json(needs: &Needs) -> Value {
    let abilities = needs.abilities.iter().map(|need| {
        json!({ "any_of": need.any_of.iter().map(ToString::to_string).collect::<Vec<_>>(), "used_by": need.used_by })
    });
    json!({
        "abilities": abilities.collect::<Vec<_>>(),
        "possibly": needs.unseen,
        "limits": needs.limits,
        "images": needs.images.iter().map(ToString::to_string).collect::<Vec<_>>(),
        "formats": formats(needs).collect::<Vec<_>>(),
    })
}

/// Labels, each with its lines.
pub fn rows(needs: &Needs) -> [(&'static str, Vec<String>); 4] {
    let mut abilities: Vec<_> = needs.abilities.iter().map(ToString::to_string).collect();
    if abilities.is_empty() {
        abilities.push("Vulkan 1.0".into());
    }
    let mut images: Vec<_> = needs.images.iter().map(ToString::to_string).chain(formats(needs)).collect();
    images.dedup();
    let limits: Vec<_> = needs.limits.iter().map(|(name, least)| format!("{name} {least}")).collect();
    let possibly: Vec<_> = needs.unseen.iter().map(ToString::to_string).collect();
    let packed = |names: &[String]| names.chunks(3).map(|line| line.join(", ")).collect();
    [("Needs", abilities), ("May need", packed(&possibly)), ("Limits", packed(&limits)), ("Formats", images)]
}
