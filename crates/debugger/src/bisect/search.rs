//! The first draw that writes something else on the bad side.
//!
//! It starts with a span for each render pass or run of dispatches, takes the first that makes a difference, and splits
//! that until one draw is left. Hashes sort out most spans. Contents are fetched only where a target differed already,
//! or where there is a tolerance.

use std::collections::{HashMap, HashSet};

use super::contents::Contents;
use super::sides::{Bisection, Finding, GOOD, NAMES};
use crate::Error;
use crate::prescan::{Execution, Prescan};
use crate::probe::{Around, Plan, Probed, Span, Target};
use crate::worker::{Job, Task};

/// What the copies of one command buffer may take of memory, and those of one replay of the disk.
const MOST_BYTES: u64 = 512 << 20;
const MOST_PARTS: u64 = 32;

#[derive(Clone)]
struct Suspect<'a> {
    execution: &'a Execution,
    span: Span,
}

impl Suspect<'_> {
    fn draws(&self) -> (u64, u64) {
        if let Around::Draws(first, last) = self.span.around { (first, last) } else { (0, 0) }
    }

    /// In its frame.
    fn first_draw(&self) -> u64 {
        self.execution.first_draw + self.draws().0
    }

    fn with_targets(&self, targets: Vec<Target>) -> Self {
        Self { span: Span { targets, ..self.span }, ..*self }
    }

    fn parts(&self) -> Vec<Self> {
        let (first, last) = self.draws();
        let length = (last - first + 1).div_ceil((MOST_BYTES / 2 / self.span.bytes().max(1)).clamp(2, MOST_PARTS));
        let part =
            |start: u64| Span { around: Around::Draws(start, last.min(start + length - 1)), ..self.span.clone() };
        (first..=last).step_by(length as usize).map(|start| Self { span: part(start), ..*self }).collect()
    }
}

struct Search<'a> {
    bisection: &'a Bisection<'a>,
    prescan: &'a Prescan,
    /// The first difference that no draw made.
    unexplained: Option<String>,
}

pub(super) fn explain(bisection: &Bisection, first: u64, last: u64) -> Result<Finding, Error> {
    let prescan = &bisection.prescan(last)?;
    let executions = prescan.executions.iter().filter(|execution| execution.frame >= first);
    let suspects = executions.flat_map(|execution| execution.spans().map(move |span| Suspect { execution, span }));
    let mut search = Search { bisection, prescan, unexplained: None };
    (bisection.announce)(&format!("comparing the passes of frames {first} to {last}"));
    let mut guilty = search.first_guilty(&suspects.collect::<Vec<_>>())?;
    let mut finding = Finding { notes: search.unexplained.take().into_iter().collect(), ..Finding::default() };
    while let Some(suspect) = guilty {
        let (frame, draw, more) =
            (suspect.execution.frame, suspect.first_draw(), suspect.draws().1 - suspect.draws().0);
        if more == 0 {
            (finding.frame, finding.draw) = (Some(frame), Some(draw));
            search.show(&suspect, &mut finding)?;
            break;
        }
        let draws = format!("draws {draw} to {} of frame {frame}", draw + more);
        (bisection.announce)(&format!("comparing {draws}"));
        guilty = search.first_guilty(&suspect.parts())?;
        if guilty.is_none() {
            finding.notes.push(format!(
                "{draws} make a difference together, but not when their pass is interrupted between them"
            ));
        }
    }
    Ok(finding)
}

impl Search<'_> {
    /// The first that makes a difference, with only the targets that differ.
    fn first_guilty<'s>(&mut self, suspects: &[Suspect<'s>]) -> Result<Option<Suspect<'s>>, Error> {
        let tolerance = self.bisection.options.tolerance;
        let (mut doubtful, mut certain, mut seen) = (Vec::new(), None, HashSet::new());
        for (suspect, [good, bad, again]) in suspects.iter().zip(self.hashes(suspects)?) {
            let targets = suspect.span.targets.iter().zip(good.iter().zip(&bad).zip(&again));
            let differing =
                targets.filter(|(_, ((good, bad), again))| good.after != bad.after && good.after == again.after);
            let differing: Vec<_> = differing.map(|(target, ((good, bad), _))| (*target, *good, *bad)).collect();
            let only = |keeps: &mut dyn FnMut(Probed, Probed) -> bool| {
                let targets: Vec<_> =
                    differing.iter().filter(|(_, good, bad)| keeps(*good, *bad)).map(|(target, ..)| *target).collect();
                (!targets.is_empty()).then(|| suspect.with_targets(targets))
            };
            certain = only(&mut |good, bad| tolerance.is_exact() && good.before == bad.before);
            if certain.is_some() {
                break;
            }
            if let Some((target, ..)) = differing.first().filter(|_| tolerance.is_exact()) {
                let (frame, draw) = (suspect.execution.frame, suspect.first_draw());
                let note = || {
                    format!(
                        "before draw {draw} of frame {frame}, a clear, a copy or undefined contents had made this differ: {target}"
                    )
                };
                self.unexplained.get_or_insert_with(note);
            }
            let has_changed = |side: Probed| side.before != side.after;
            doubtful.extend(only(&mut |good, bad| (has_changed(good) || has_changed(bad)) && seen.insert((good, bad))));
        }

        let mut rest = &doubtful[..];
        while !rest.is_empty() {
            let mut bytes = 0u64;
            let fitting = rest.iter().take_while(|suspect| {
                bytes = bytes.saturating_add(suspect.span.bytes());
                bytes <= MOST_BYTES / 4
            });
            let batch;
            (batch, rest) = rest.split_at(fitting.count().max(1));
            for (suspect, contents) in batch.iter().zip(self.contents(batch)?) {
                let guilty: Vec<_> =
                    contents.iter().filter(|found| found.is_guilty(tolerance)).map(|found| found.target).collect();
                if !guilty.is_empty() {
                    return Ok(Some(suspect.with_targets(guilty)));
                }
            }
        }
        Ok(certain)
    }

    fn job<'s>(&self, suspects: impl Iterator<Item = &'s Suspect<'s>> + Clone, keeps_contents: bool) -> Job {
        let last = suspects.clone().map(|suspect| suspect.execution.frame).max().unwrap_or(1);
        let plan = Plan { keeps_contents, ..self.prescan.plan(suspects.map(|suspect| suspect.span.clone()).collect()) };
        Job { frames: vec![(last, last)], task: Task::Probe(plan), ..Job::default() }
    }

    /// For each suspect, what its targets held on the good side, the bad side, and the good side again. What changes by
    /// itself, as addresses do, is no difference.
    fn hashes(&self, suspects: &[Suspect]) -> Result<Vec<[Vec<Probed>; 3]>, Error> {
        // Each round takes as much of every recording as fits.
        let (mut rounds, mut taken, mut round_of) =
            (Vec::<Vec<usize>>::new(), HashMap::<u64, u64>::new(), HashMap::new());
        for (index, Suspect { span, .. }) in suspects.iter().enumerate() {
            let round = *round_of.entry((span.recording, span.around)).or_insert_with(|| {
                let taken = taken.entry(span.recording).or_default();
                let start = std::mem::replace(taken, *taken + span.bytes().min(MOST_BYTES / 2));
                (start / (MOST_BYTES / 2)) as usize
            });
            rounds.resize(rounds.len().max(round + 1), Vec::new());
            rounds[round].push(index);
        }
        let mut hashes = vec![<[Vec<Probed>; 3]>::default(); suspects.len()];
        for round in rounds {
            let job = self.job(round.iter().map(|index| &suspects[*index]), false);
            let [good, bad] = self.bisection.replay_both(&job)?;
            let again = self.bisection.replay_whole(GOOD, &job)?;
            for (place, index) in round.into_iter().enumerate() {
                hashes[index] = [&good, &bad, &again].map(|side| side.probed.get(&place).cloned().unwrap_or_default());
            }
        }
        Ok(hashes)
    }

    fn contents(&self, suspects: &[Suspect]) -> Result<Vec<Vec<Contents>>, Error> {
        let sides = self.bisection.replay_both(&self.job(suspects.iter(), true))?;
        let of_target = |span: usize, place: usize, target: Target| {
            let read = |when: fn(&Probed) -> Option<u64>| {
                let [good, bad] = sides.each_ref().map(|side| side.contents(when(side.probed.get(&span)?.get(place)?)));
                Some([good?, bad?])
            };
            Some(Contents { target, before: read(|probed| probed.before)?, after: read(|probed| probed.after)? })
        };
        let each = suspects.iter().enumerate().map(|(span, suspect)| {
            suspect
                .span
                .targets
                .iter()
                .enumerate()
                .filter_map(|(place, target)| of_target(span, place, *target))
                .collect()
        });
        Ok(each.collect())
    }

    /// Says what a single draw changed, and saves the worst of its targets as it is on both sides.
    fn show(&self, suspect: &Suspect, finding: &mut Finding) -> Result<(), Error> {
        let (bisection, tolerance) = (self.bisection, self.bisection.options.tolerance);
        let mut contents = self.contents(std::slice::from_ref(suspect))?.concat();
        // Worst first. A colour that can be seen says more than a depth, and a depth more than one that cannot.
        contents
            .sort_by_cached_key(|found| std::cmp::Reverse(found.difference(tolerance).map_or(1, |it| 2 * it.visible)));
        let changes: Vec<_> = contents.iter().map(|found| found.describe(tolerance)).collect();
        finding.message = format!("its output differs in {}", changes.join("; and in "));
        let Some(first) = contents.first() else { return Ok(()) };
        finding.target = Some(first.target);
        finding.difference = first.difference(tolerance);
        match first.pictures(tolerance) {
            Some([good, bad, marked]) => bisection.save_pictures(finding, &good, &bad, Some(marked)),
            None => NAMES
                .into_iter()
                .zip(&first.after)
                .try_for_each(|(side, bytes)| bisection.save(finding, (side, "raw"), bytes)),
        }
    }
}
