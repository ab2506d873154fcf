//! Joining the results of a run's shards.

use std::collections::HashMap;
use std::fs;
use std::path::{Path, PathBuf};

use crate::report::{RESULTS_FILE, Report};
use crate::results::{Case, Results, VERSION};
use crate::text::shown;
use crate::{Error, Status, files};

/// Each input is a report's folder or a file of results. A trace that none of them ran is a failure.
pub fn merge(inputs: &[PathBuf], report: Option<&Report>) -> Result<Results, Error> {
    let paths: Vec<_> =
        inputs.iter().map(|input| if input.is_dir() { input.join(RESULTS_FILE) } else { input.clone() }).collect();
    let mut merged: Option<Results> = None;
    let mut sources: HashMap<String, &Path> = HashMap::new();
    for path in &paths {
        if report.is_some_and(|report| report.holds(path)) {
            return Err(Error::Usage(format!("{} is an input; name another folder for the report", shown(path))));
        }
        let mut shard = read(path)?;
        let cases = std::mem::take(&mut shard.traces);
        let merged = merged.get_or_insert_with(|| Results { shard: None, ..shard.clone() });
        if shard.suite_traces != merged.suite_traces {
            let (one, other) = (shown(&paths[0]), shown(path));
            return Err(Error::Usage(format!(
                "{one} and {other} are of different suites; merge the shards of one run"
            )));
        }
        merged.seconds = merged.seconds.max(shard.seconds);
        merged.fail_flaky |= shard.fail_flaky;
        for mut case in cases {
            if let Some(earlier) = sources.insert(case.name.clone(), path) {
                let (one, other, name) = (shown(earlier), shown(path), &case.name);
                return Err(Error::Usage(format!(
                    "{one} and {other} both ran {name:?}; give each shard of one run once"
                )));
            }
            for picture in case.mismatches.iter_mut().flat_map(|mismatch| mismatch.pictures.each_mut()) {
                let found = report.zip(picture.take());
                *picture = found.map_or(Ok(None), |(report, name)| report.adopt(files::parent(path), &name))?;
            }
            merged.traces.push(case);
        }
    }
    let mut merged = merged.ok_or_else(|| Error::Usage("name the results to merge".to_owned()))?;
    let missing = merged.suite_traces.iter().filter(|name| !sources.contains_key(*name)).map(|name| Case {
        name: name.clone(),
        status: Status::NotRun,
        message: "none of the merged shards ran it; a job may have died before it wrote its results".to_owned(),
        ..Case::default()
    });
    merged.traces.extend(missing);
    Ok(merged.finish())
}

fn read(path: &Path) -> Result<Results, Error> {
    let bytes = fs::read(path).map_err(|cause| Error::unreadable(path, cause))?;
    let text = vkreplay_text::decode(&bytes).map_err(|cause| Error::unreadable(path, cause))?;
    let foreign = |cause| Error::unreadable(path, format!("it holds no results of `vkreplay test` ({cause})"));
    let value: serde_json::Value = serde_json::from_str(&text).map_err(foreign)?;
    if value["version"].as_u64() > Some(VERSION.into()) {
        return Err(Error::unreadable(path, "the results are of a later version; install a newer vkreplay"));
    }
    serde_json::from_value(value).map_err(foreign)
}
