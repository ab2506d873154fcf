//! The draw that makes the bad side crash, hang or lose its device.
//!
//! A device fails long after the draw was recorded, in a submission or a wait. So the later draws are left out, more
//! and fewer of them, until one is found that the replay fails with and survives without.

use std::collections::HashSet;

use super::sides::{BAD, Bisection, Finding};
use crate::Error;
use crate::worker::{Ending, Job, Task};

pub(super) fn explain(bisection: &Bisection, job: &Job, ending: &Ending) -> Result<Finding, Error> {
    let place = ending.place();
    let mut finding = Finding {
        frame: place.map(|place| place.frame),
        status: ending.status().unwrap_or_default(),
        message: format!("on the bad side, {ending}"),
        place: place.cloned(),
        last_frame: place.map_or(job.frames[job.frames.len() - 1].1, |place| place.frame),
        ..Finding::default()
    };
    let prescan = bisection.prescan(job.frames[job.frames.len() - 1].1)?;
    // Each draw's call, with the first time that it runs.
    let (mut draws, mut seen) = (Vec::new(), HashSet::new());
    for execution in &prescan.executions {
        let numbered = execution.draws().iter().zip(execution.first_draw..).filter(|(call, _)| seen.insert(**call));
        draws.extend(numbered.map(|(call, draw)| (*call, execution, draw)));
    }
    let failed_call = place.map_or(u64::MAX, |place| place.call);
    let mut guilty = draws.iter().position(|(call, ..)| *call == failed_call);
    let suspects = draws.partition_point(|(_, execution, _)| execution.submit <= failed_call);

    let fails_with = |kept: usize| {
        (bisection.announce)(&format!("replaying the bad side with {kept} of {suspects} draws"));
        let mut omitted: Vec<u64> = draws[kept..].iter().map(|(call, ..)| *call).collect();
        omitted.sort_unstable();
        let job = Job { task: Task::Omit(omitted), frames: job.frames.clone(), ..Job::default() };
        bisection.replay(BAD, &job).map(|replayed| replayed.ending.status().is_some())
    };
    if guilty.is_none() && suspects > 0 {
        if !fails_with(suspects)? {
            finding.notes.push("it did not fail again, so the fault comes and goes".to_owned());
        } else if fails_with(0)? {
            finding.notes.push("it fails with every draw left out, so no draw is to blame".to_owned());
        } else {
            let (mut survives, mut fails) = (0, suspects);
            while fails - survives > 1 {
                let middle = survives.midpoint(fails);
                *if fails_with(middle)? { &mut fails } else { &mut survives } = middle;
            }
            finding
                .notes
                .push("the replay fails with this draw, and survives if it stops drawing just before".to_owned());
            guilty = Some(survives);
        }
    }
    if let Some(&(_, execution, draw)) = guilty.map(|place| &draws[place]) {
        (finding.frame, finding.draw) = (Some(execution.frame), Some(draw));
    }
    Ok(finding)
}
