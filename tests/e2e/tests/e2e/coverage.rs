//! What a captured program is offered.

use std::collections::BTreeSet;

use vkreplay_harness::{Lab, Program, Run, repository};

fn device_extensions(run: Run) -> BTreeSet<String> {
    let lines = run.stdout.lines().skip_while(|line| !line.starts_with("Device Extensions")).skip(1);
    let names = lines.take_while(|line| !line.is_empty()).filter_map(|line| line.split_whitespace().next());
    names.map(str::to_owned).collect()
}

#[test]
fn nearly_all_of_lavapipes_extensions_are_offered_and_each_hidden_one_has_its_reason() {
    let (lab, program) = (Lab::new(), Program::new("vulkaninfo"));
    let all = device_extensions(lab.run(&program).succeeds());
    let offered = device_extensions(lab.run(&program.captured("unused.bin", &[])));
    let kept = all.intersection(&offered).count();
    assert!(all.len() >= 153 && kept >= 140 && kept < all.len(), "{kept} of {} are offered", all.len());
    let page = std::fs::read_to_string(repository().join("docs/generated/coverage.md")).unwrap();
    for name in &all {
        let row = page.lines().find_map(|row| row.strip_prefix(&format!("| `{name}` | "))).unwrap_or_default();
        match offered.contains(name) {
            true => assert!(row.starts_with("captured"), "{name}: {row}"),
            false => assert!(row.starts_with("hidden | ") && row.ends_with(". |"), "{name}: {row}"),
        }
    }
}
