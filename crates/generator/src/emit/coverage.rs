//! The docs page that lists each extension as captured or hidden.

use std::fmt::Write;

use anyhow::Result;

use crate::api::Api;

pub fn page(api: &Api) -> Result<String> {
    let total = api.registry.extensions.len();
    let mut text = format!(
        "# Coverage\n\n\
         All of Vulkan 1.0 to 1.4 is captured, and {} of the registry's {total} extensions: {} commands and {} structures.\n\
         A hidden device extension is not offered to the captured program, and neither is one that this page does not list.\n\
         One feature is hidden too: `accelerationStructureHostCommands`.\n\n\
         \"Captured\" says that the calls and structures are recorded and issued again. Only the extensions of the\n\
         software drivers in [testing](../testing.md) have been run.\n\n\
         | extension | state | reason or note |\n| --- | --- | --- |\n",
        total - api.hidden.len() + api.rules.inert.len(),
        api.commands.len(),
        api.structs.len(),
    );
    for name in api.registry.extensions.keys() {
        let reason = api.hidden.get(name).filter(|_| !api.rules.inert.contains(name));
        let (state, note) = (reason.map_or("captured", |_| "hidden"), reason.or(api.rules.notes.get(name)));
        writeln!(text, "| `{name}` | {state} | {} |", note.map_or("", String::as_str))?;
    }
    Ok(text)
}
