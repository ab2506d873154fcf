//! Replays every real program and sample between lavapipe, RADV and NVK, whole and as a range, and prints the table as
//! Markdown. `scripts/portability` runs it.
//!
//! The hardware drivers draw nothing. So a range is cut by `trim` on lavapipe, and only a replay on a software driver
//! has pictures. Every replay is judged by the validation layer.

use std::cell::LazyCell;
use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::PathBuf;
use std::process::ExitCode;

use vkreplay_harness::Driver::{self, Lavapipe, Lavapipe22, Nvk, Radv, SwiftShader};
use vkreplay_harness::{Lab, Pictures, Program, REAL_PROGRAMS, Run, sample_names};

const FRAMES: usize = 4;
/// Mesa may never show this many of a program's last frames.
const DROPPED: usize = 2;
/// As the option, and how many frames come before it.
const RANGE: (&str, usize) = ("3-4", 2);
const LEAST_PSNR: f64 = 30.0;
/// The last two are only for real programs: a test takes the samples there.
const PAIRS: [(Driver, Driver); 8] = [
    (Radv, Lavapipe),
    (Nvk, Lavapipe),
    (Lavapipe, Radv),
    (Lavapipe, Nvk),
    (Radv, Nvk),
    (Nvk, Radv),
    (Lavapipe, Lavapipe22),
    (Lavapipe, SwiftShader),
];
/// What these draw depends on the clock, so a run on another driver is a measure only for a replay's first frame.
const BY_THE_CLOCK: [&str; 5] = ["vkd3d-gears", "mpv", "glxgears", "glmark2", "neverball"];
const NO_TRACE: &str = "–";
const FAILED: &str = "**failed**";

struct Row {
    name: String,
    program: Program,
    is_sample: bool,
    /// It acts on what the device computes, so it cannot run on a driver that draws nothing.
    reads_results: bool,
}

struct Trace {
    path: String,
    /// `None` for a program of one frame.
    cut: Option<Result<String, Run>>,
    pictures: Option<Pictures>,
}

impl Row {
    fn lab(&self, lab: &Lab, driver: Driver) -> Lab {
        if self.is_sample { lab.driver(driver).for_sample(&self.name) } else { lab.driver(driver) }
    }

    /// `None` if the program does not run there.
    fn capture(&self, lab: &Lab, driver: Driver, more: &[&str]) -> Option<Trace> {
        let path = lab.path(&format!("{driver:?}{}.bin", more.concat())).display().to_string();
        let (source, pictures) = self.lab(lab, driver).keeping_pictures();
        let run = source.run(&self.program.clone().args(more).on(&source).captured(&path, &[]));
        let has_frames = run.frames.len() >= FRAMES;
        (has_frames || run.status.success()).then(|| {
            let cut = (has_frames && more.is_empty()).then(|| {
                let cut = format!("{path}.cut");
                let trim = self.lab(lab, Lavapipe).vkreplay(&["trim", &path, "--frames", RANGE.0, "-o", &cut]);
                if trim.status.success() { Ok(cut) } else { Err(trim) }
            });
            Trace { path, cut, pictures: has_frames.then_some(pictures) }
        })
    }

    /// The pictures of a sample whose words depend on the capturing device's limits.
    fn expected(&self, lab: &Lab, driver: Driver) -> Option<Pictures> {
        let trace = self.is_sample.then(|| self.capture(lab, driver, &["--expected"]))??;
        let (target, pictures) = self.lab(lab, Lavapipe).keeping_pictures();
        target.replay(&trace.path, &[]).status.success().then_some(pictures)
    }

    /// For each pair, the verdicts on the whole trace and on the range.
    fn measure(&self, lab: &Lab) -> Vec<Vec<String>> {
        let capture = |driver| (driver == Lavapipe || !self.reads_results).then(|| self.capture(lab, driver, &[]))?;
        let traces = [Lavapipe, Radv, Nvk].map(|driver| (driver, capture(driver)));
        let own = traces[0].1.as_ref().and_then(|trace| trace.pictures.as_ref());
        let pairs = &PAIRS[..if self.is_sample { 6 } else { PAIRS.len() }];
        let cell = |&(from, to): &(Driver, Driver)| {
            let Some((_, Some(trace))) = traces.iter().find(|it| it.0 == from) else { return vec![NO_TRACE.into()] };
            let is_timeless = from == Lavapipe || !BY_THE_CLOCK.iter().any(|name| self.name.starts_with(name));
            // Its two windows show their frames in any order.
            let own = own.filter(|_| !matches!(to, Radv | Nvk) && self.name != "two-devices");
            let expected = LazyCell::new(|| self.expected(lab, from));
            let own_errors = LazyCell::new(|| {
                let source = self.lab(lab, from).validated();
                source.run(&self.program.clone().on(&source)).validation_errors()
            });
            let judge = |path: &str, skipped: usize| {
                let own = own.filter(|_| is_timeless || skipped == 0);
                let frames = if is_timeless { FRAMES - skipped } else { 1 };
                let (target, pictures) = self.lab(lab, to).validated().keeping_pictures();
                let run = target.replay(path, if own.is_some() { &[] } else { &["--headless"] });
                let psnr = |other: &Pictures| pictures.least_psnr_after(other, skipped, frames);
                let psnr = own.filter(|_| run.status.success()).map(psnr).map(|found| match found {
                    f64::INFINITY => found,
                    _ => expected.as_ref().map_or(found, psnr).max(found),
                });
                self.verdict((from, to), &run, psnr, &|| own_errors.clone())
            };
            let range = trace.cut.as_ref().map(|cut| match cut {
                Ok(cut) => judge(cut, RANGE.1),
                Err(trim) => self.verdict((from, to), trim, None, &BTreeSet::new),
            });
            [judge(&trace.path, 0)].into_iter().chain(range).collect()
        };
        pairs.iter().map(cell).collect()
    }

    fn verdict(
        &self,
        (from, to): (Driver, Driver),
        run: &Run,
        psnr: Option<f64>,
        own_errors: &dyn Fn() -> BTreeSet<String>,
    ) -> String {
        let errors = run.validation_errors();
        let is_valid = errors.is_empty() || errors.is_subset(&own_errors());
        let (verdict, remark) = match (run.status.code(), psnr) {
            (Some(0), None) if is_valid => return "valid".into(),
            (Some(0), Some(f64::INFINITY)) if is_valid => return "same".into(),
            (Some(0), Some(psnr)) if is_valid && psnr >= LEAST_PSNR && !self.is_sample => {
                return format!("{psnr:.0} dB");
            }
            (Some(0), None | Some(f64::INFINITY)) if run.stdout.contains("may rely on what the device lacks") => {
                ("warned", format!(" {errors:?}"))
            }
            (Some(77), _) if run.frames.is_empty() => {
                ("refused", run.stderr.lines().filter(|line| line.starts_with("  ")).collect::<Vec<_>>().join(";"))
            }
            _ => (FAILED, format!(" {psnr:?} dB, {errors:?}\n{run}")),
        };
        eprintln!("{} from {from:?} on {to:?}: {verdict}:{remark}", self.name);
        verdict.into()
    }
}

fn rows() -> Vec<Row> {
    let real = |name: &str, program| Row { name: name.into(), program, is_sample: false, reads_results: false };
    let game = |name| Program::windows(name).args(["--frames", "10", "--unchecked"]);
    let mut rows = vec![real("DXVK, Direct3D 11", game("d3d11-game")), real("DXVK, Direct3D 9", game("d3d9-game"))];
    rows.extend(REAL_PROGRAMS.map(|name| real(name, Program::real(name).stop_after(FRAMES))));
    rows.push(real("glxgears, descriptor buffers", Program::real("glxgears").zink("db").stop_after(FRAMES)));
    let reading = Lab::new().run(&Program::sample("--list-reading")).succeeds().stdout;
    rows.extend(sample_names().into_iter().map(|name| Row {
        program: Program::sample(&name).args(["--frames", &(FRAMES + DROPPED).to_string(), "--unchecked"]),
        reads_results: reading.lines().any(|line| line.split('\t').next() == Some(&name)),
        is_sample: true,
        name,
    }));
    rows
}

/// A row's cells, from the folder in `PORTABILITY_RESULTS` if an earlier run has left them there and none failed.
fn cells(row: &Row) -> Vec<Vec<String>> {
    let file = std::env::var_os("PORTABILITY_RESULTS").map(|folder| PathBuf::from(folder).join(&row.name));
    let kept = file.as_ref().and_then(|file| fs::read_to_string(file).ok()).filter(|text| !text.contains(FAILED));
    kept.and_then(|text| serde_json::from_str(&text).ok()).unwrap_or_else(|| {
        let measured = std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| row.measure(&Lab::new().x11())));
        let cells = measured.unwrap_or_else(|_| vec![vec![FAILED.into()]; PAIRS.len()]);
        file.inspect(|file| fs::write(file, serde_json::json!(cells).to_string()).expect("the folder is writable"));
        cells
    })
}

fn main() -> ExitCode {
    let filters: Vec<String> = std::env::args().skip(1).collect();
    let heads = PAIRS.map(|(from, to)| format!("{from:?} → {to:?}").replace("Radv", "RADV").replace("Nvk", "NVK"));
    println!("| program | {} |\n|{}", heads.join(" | ").replace("Lava", "lava"), " --- |".repeat(1 + PAIRS.len()));
    let (mut samples, mut has_failed) = (BTreeMap::<_, [usize; PAIRS.len()]>::new(), false);
    for row in rows().iter().filter(|row| filters.is_empty() || filters.iter().any(|it| row.name.contains(it))) {
        // A cell has one word if the whole trace and the range agree.
        let joined = cells(row).into_iter().map(|mut verdicts| {
            has_failed |= verdicts.iter().any(|verdict| verdict == FAILED);
            verdicts.dedup();
            verdicts.join(", ")
        });
        if row.is_sample {
            joined.enumerate().for_each(|(pair, verdict)| samples.entry(verdict).or_default()[pair] += 1);
        } else {
            println!("| {} | {} |", row.name, joined.collect::<Vec<_>>().join(" | "));
        }
    }
    for (verdict, counts) in samples.into_iter().rev() {
        let counts = counts.map(|count| if count == 0 { String::new() } else { count.to_string() });
        println!("| samples: {verdict} | {} |", counts.join(" | "));
    }
    if has_failed { ExitCode::FAILURE } else { ExitCode::SUCCESS }
}
