//! `vkreplay test`.

use std::collections::BTreeMap;
use std::io::{self, IsTerminal, Write};
use std::num::NonZeroUsize;
use std::path::PathBuf;

use vkreplay_model::text::safe;
use vkreplay_runner::{Case, Frames, Options, Report, Results, Settings, Shard, Status, Suite, Verdict, shell_word};

use crate::exit::{self, Failure, Outcome};
use crate::terminal::{self, Progress};

/// Whether a variable chooses or tunes a driver, so that a command must repeat it to reproduce a failure. The rule is
/// narrow, because reports are published and a CI job's environment holds secrets.
fn steers_driver(name: &str) -> bool {
    const CHOOSING: [&str; 4] =
        ["VK_DRIVER_FILES", "VK_ICD_FILENAMES", "VK_INSTANCE_LAYERS", "VK_LOADER_LAYERS_ENABLE"];
    const DRIVERS: [&str; 15] =
        ["ACO", "ANV", "GALLIVM", "HK", "INTEL", "IR3", "LP", "LVP", "NAK", "NIR", "NVK", "PANVK", "RADV", "TU", "V3D"];
    let tunes =
        |(driver, what)| DRIVERS.contains(&driver) && ["DEBUG", "PERF", "PERFTEST", "SHADER_DEBUG"].contains(&what);
    CHOOSING.contains(&name) || name.split_once('_').is_some_and(tunes)
}

fn driver_variables() -> BTreeMap<String, String> {
    let all = std::env::vars_os().filter_map(|(name, value)| name.into_string().ok().zip(value.into_string().ok()));
    all.filter(|(name, _)| steers_driver(name)).collect()
}

#[derive(clap::Args)]
pub struct Arguments {
    /// A folder of traces, a TOML suite, or one trace
    #[arg(value_name = "DIR|SUITE.toml")]
    suite: PathBuf,
    /// The folder of baselines [default: baselines/DRIVER-DEVICE beside the traces]
    #[arg(long, value_name = "DIR")]
    baselines: Option<PathBuf>,
    /// Write the baselines anew from this driver
    #[arg(long)]
    update: bool,
    /// Run only this part of the suite [default: from CI_NODE_INDEX and CI_NODE_TOTAL]
    #[arg(long, value_name = "K/N")]
    shard: Option<Shard>,
    /// Run only the trace of this name; may be repeated
    #[arg(long, value_name = "NAME")]
    only: Vec<String>,
    /// How many traces run at once [default: the number of processors, up to 8]
    #[arg(short, long, value_name = "N")]
    jobs: Option<NonZeroUsize>,
    /// The time limit of each replay, in seconds [default: 300]
    #[arg(long, value_name = "S", value_parser = seconds)]
    timeout: Option<f64>,
    /// The frames to judge [default: all]
    #[arg(long, value_name = "RANGES|last|all", value_parser = frames)]
    frames: Option<String>,
    #[command(flatten)]
    tolerance: Tolerance,
    /// Fail a trace whose median frame takes this many percent longer than the baseline's
    #[arg(long, value_name = "PERCENT", value_parser = number(1e9))]
    max_slowdown: Option<f64>,
    /// How many more runs a failure gets, to tell a flaky trace from a regression
    #[arg(long, value_name = "N", default_value_t = 1)]
    retries: u32,
    /// Count a flaky trace as a failure
    #[arg(long)]
    fail_flaky: bool,
    /// The device to test [default: the first discrete one, or the nearest to that]
    #[arg(long, value_name = "INDEX|NAME")]
    gpu: Option<String>,
    /// Exit 125, which makes `git bisect run` skip the commit, if none fails but the device cannot run some
    #[arg(long)]
    git_bisect: bool,
    #[command(flatten)]
    edited: super::shaders::Edited,
    #[command(flatten)]
    outputs: Outputs,
}

#[derive(clap::Args)]
pub struct Tolerance {
    /// Count colours this near as the same, in CIELAB; 2.3 is just noticeable [default: exact]
    #[arg(long, value_name = "DELTA_E", value_parser = number(1000.0))]
    pub tolerance: Option<f64>,
    /// Allow this percentage of pixels to be further apart than that
    #[arg(long, value_name = "PERCENT", value_parser = number(100.0))]
    pub outliers: Option<f64>,
}

#[derive(clap::Args)]
pub struct Outputs {
    /// Write JUnit XML, with a test case for each trace
    #[arg(long, value_name = "FILE")]
    pub junit: Option<PathBuf>,
    /// Write index.html, its pictures and results.json into this folder
    #[arg(long, value_name = "DIR")]
    report: Option<PathBuf>,
    /// Print the results as JSON
    #[arg(long)]
    pub json: bool,
}

fn number(most: f64) -> impl Fn(&str) -> Result<f64, String> + Clone {
    move |text| {
        let number = text.trim_end_matches('%').parse().ok();
        number.filter(|number| (0.0..=most).contains(number)).ok_or(format!("give a number from 0 to {most}"))
    }
}

pub fn seconds(text: &str) -> Result<f64, String> {
    let seconds = text.parse().ok().filter(|seconds| *seconds > 0.0 && *seconds <= 1e9);
    seconds.ok_or("give a number of seconds above 0".to_owned())
}

fn frames(text: &str) -> Result<String, String> {
    text.parse::<Frames>().map(|_| text.to_owned())
}

pub fn run(arguments: &Arguments) -> Outcome {
    let given = Settings {
        frames: arguments.frames.as_deref().map(str::parse).transpose().map_err(Failure::usage)?,
        tolerance: arguments.tolerance.tolerance,
        outliers: arguments.tolerance.outliers,
        timeout: arguments.timeout,
        max_slowdown: arguments.max_slowdown,
        env: arguments.edited.environment()?,
        ..Settings::default()
    };
    let mut suite = Suite::load(&arguments.suite, &given)?;
    suite.warnings.iter().for_each(|warning| exit::say(format_args!("warning: {warning}")));
    let mut shard = arguments.shard;
    if !arguments.only.is_empty() {
        suite.keep_only(&arguments.only)?;
    } else if shard.is_none() {
        shard = Shard::from_gitlab().map_err(Failure::usage)?;
    }
    arguments.outputs.spare(std::slice::from_ref(&arguments.suite))?;
    let report = arguments.outputs.report()?;
    let options = Options {
        baselines: arguments.baselines.clone(),
        update: arguments.update,
        shard,
        // Many more than a few replays only fight over the device and its memory.
        jobs: arguments
            .jobs
            .map_or_else(|| std::thread::available_parallelism().map_or(1, usize::from).min(8), usize::from),
        retries: arguments.retries,
        fail_flaky: arguments.fail_flaky,
        gpu: arguments.gpu.clone(),
        report: report.as_ref(),
        title: arguments.suite.to_string_lossy().into_owned(),
        command: arguments.reproducing_command(),
        variables: driver_variables(),
    };
    let (mut progress, mut done) = (None, 0);
    let results = vkreplay_runner::run(&suite, &options, |case, count| {
        done += 1;
        match arguments.outputs.json {
            true => progress.get_or_insert_with(|| Progress::new("testing", count as u64)).set(done),
            false => print_case(case),
        }
    })?;
    drop(progress);
    match (arguments.outputs.finish(&results, report.as_ref())?, results.verdict()) {
        (_, Verdict::NothingRan | Verdict::PassedInPart) if arguments.git_bisect => Ok(exit::UNTESTABLE),
        (code, _) => Ok(code),
    }
}

impl Arguments {
    fn reproducing_command(&self) -> String {
        let mut words: Vec<_> =
            driver_variables().into_iter().map(|(name, value)| format!("{name}={}", shell_word(&value))).collect();
        words.push(format!("vkreplay test {}", shell_word(&self.suite.to_string_lossy())));
        let text = |number: Option<f64>| number.map(|number| number.to_string());
        let options = [
            ("baselines", self.baselines.as_ref().map(|folder| folder.to_string_lossy().into_owned())),
            ("gpu", self.gpu.clone()),
            ("shaders", self.edited.shaders.as_ref().map(|folder| folder.to_string_lossy().into_owned())),
            ("frames", self.frames.clone()),
            ("timeout", text(self.timeout)),
            ("tolerance", text(self.tolerance.tolerance)),
            ("outliers", text(self.tolerance.outliers)),
            ("max-slowdown", text(self.max_slowdown)),
        ];
        words.extend(options.into_iter().filter_map(|(name, value)| Some(format!("--{name}={}", shell_word(&value?)))));
        words.join(" ")
    }
}

impl Outputs {
    pub fn report(&self) -> Result<Option<Report>, Failure> {
        Ok(self.report.as_deref().map(Report::create).transpose()?)
    }

    /// Refuses to write over one of `inputs`.
    pub fn spare(&self, inputs: &[PathBuf]) -> Result<(), Failure> {
        let junit = self.junit.as_ref().and_then(|path| path.canonicalize().ok());
        match junit.is_some() && inputs.iter().any(|input| input.canonicalize().ok() == junit) {
            true => Err(Failure::usage("--junit names an input; name another file")),
            false => Ok(()),
        }
    }

    /// Writes the files, prints the end, and gives the exit code.
    pub fn finish(&self, results: &Results, report: Option<&Report>) -> Outcome {
        if let Some(report) = report {
            report.write(results)?;
            exit::say(format_args!("the report is {}", safe(&report.page().to_string_lossy())));
        }
        self.junit.iter().try_for_each(|path| vkreplay_runner::write_junit(path, results))?;
        let printed =
            if self.json { terminal::print_json(results) } else { writeln!(io::stdout(), "{}", results.summary()) };
        unless_unread(printed)?;
        Ok(match results.verdict() {
            Verdict::Passed | Verdict::PassedInPart => exit::DONE,
            Verdict::Failed => exit::FINDING,
            Verdict::NothingRan => {
                exit::say("every trace was skipped, which is not a pass");
                exit::UNSUPPORTED
            }
        })
    }
}

/// A reader that has had enough must not turn a failed run into a pass.
pub fn unless_unread(printed: io::Result<()>) -> io::Result<()> {
    printed.or_else(|error| if error.kind() == io::ErrorKind::BrokenPipe { Ok(()) } else { Err(error) })
}

pub fn print_case(case: &Case) {
    let colour = match case.status {
        status if status.is_failure() => 31,
        Status::Pass | Status::Updated => 32,
        _ => 33,
    };
    let mut line = format!("{:<16}", case.status);
    if io::stdout().is_terminal() && std::env::var_os("NO_COLOR").is_none_or(|value| value.is_empty()) {
        line = format!("\x1b[{colour}m{line}\x1b[0m");
    }
    line += &format!(" {} ({:.1} s)", safe(&case.name), case.seconds);
    case.message.lines().for_each(|part| line += &format!("\n{:17}{}", "", safe(part)));
    // The run goes on for its files and its exit code, whether or not anybody reads this.
    let _ = writeln!(io::stdout(), "{line}");
}

impl From<vkreplay_runner::Error> for Failure {
    fn from(error: vkreplay_runner::Error) -> Self {
        let code = match error {
            vkreplay_runner::Error::Usage(_) => exit::USAGE,
            vkreplay_runner::Error::Failed(_) => exit::FAILED,
            vkreplay_runner::Error::Unsupported(_) => exit::UNSUPPORTED,
        };
        Self::new(code, error.to_string().lines().map(safe).collect::<Vec<_>>().join("\n"))
    }
}
