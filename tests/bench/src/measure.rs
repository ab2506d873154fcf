//! Runs a workload natively and under each tool.

use std::fs::{self, File};
use std::time::Instant;

use vkreplay_harness::{Driver, Lab, Program};

use crate::Options;
use crate::workload::{Result, Workload};

const MEBIBYTE: f64 = (1 << 20) as f64;

/// What one process, with the children that it waited for, used.
#[derive(Clone, Copy)]
pub struct Usage {
    pub wall_seconds: f64,
    pub cpu_seconds: f64,
    pub peak_mebibytes: f64,
}

pub struct ToolResult {
    pub capture: Usage,
    pub replay: Usage,
    pub trace_mebibytes: f64,
    /// The wall time of each of the tool's [readers](Tool::readers).
    pub readers: Vec<(&'static str, f64)>,
}

/// Medians.
pub struct Results {
    pub calls: u64,
    pub native: Usage,
    /// Under vkreplay, with a trigger that never fires.
    pub waiting: Usage,
    /// vkreplay, then the peer unless it is left out.
    pub tools: Vec<ToolResult>,
}

struct Tool {
    trace: &'static str,
    capture: Program,
    replay: Program,
    /// Other uses of the trace, with their names.
    readers: Vec<(&'static str, Program)>,
}

pub fn median(values: impl Iterator<Item = f64>) -> f64 {
    let mut sorted: Vec<_> = values.collect();
    sorted.sort_by(f64::total_cmp);
    f64::midpoint(sorted[(sorted.len() - 1) / 2], sorted[sorted.len() / 2])
}

fn median_usage(runs: impl Iterator<Item = Usage> + Clone) -> Usage {
    Usage {
        wall_seconds: median(runs.clone().map(|run| run.wall_seconds)),
        cpu_seconds: median(runs.clone().map(|run| run.cpu_seconds)),
        peak_mebibytes: median(runs.map(|run| run.peak_mebibytes)),
    }
}

pub fn time(lab: &Lab, program: &Program) -> Result<Usage> {
    let log = File::create(lab.path("log"))?;
    let mut command = lab.command(&program.clone().under(Program::new("timeout").args(["--kill-after=5", "900"])));
    command.stdout(log.try_clone()?).stderr(log);

    let start = Instant::now();
    let child = command.spawn()?.id().cast_signed();
    let mut status = -1;
    // SAFETY: `rusage` is plain data, and both pointers are to live values.
    let usage = unsafe {
        let mut usage: libc::rusage = std::mem::zeroed();
        libc::wait4(child, &mut status, 0, &mut usage);
        usage
    };
    let wall_seconds = start.elapsed().as_secs_f64();

    if status != 0 {
        let words: Vec<_> = command.get_args().skip(2).collect();
        return Err(format!("{words:?} failed:\n{}", String::from_utf8_lossy(&fs::read(lab.path("log"))?)).into());
    }
    let seconds = |time: libc::timeval| time.tv_sec as f64 + time.tv_usec as f64 / 1e6;
    let cpu_seconds = seconds(usage.ru_utime) + seconds(usage.ru_stime);
    Ok(Usage { wall_seconds, cpu_seconds, peak_mebibytes: usage.ru_maxrss as f64 / 1024.0 })
}

pub fn under_peer(program: &Program, trace: &str) -> Program {
    program
        .clone()
        .env("VK_INSTANCE_LAYERS", "VK_LAYER_LUNARG_gfxreconstruct")
        .env("GFXRECON_CAPTURE_FILE", trace)
        .env("GFXRECON_CAPTURE_FILE_TIMESTAMP", "false")
}

pub fn never_triggered(program: &Program) -> Program {
    program.clone().captured("never.bin", &["--trigger", "file:never"])
}

fn readers(trace: &str, last_frame: u32) -> Result<Vec<(&'static str, Program)>> {
    // SAFETY: it takes no arguments.
    let core = unsafe { libc::sched_getcpu() }.to_string();
    let decode = Program::new(std::env::current_exe()?).args(["--decode", trace]);
    Ok(vec![
        ("decoding alone, on one core (s)", decode.under(Program::new("taskset").args(["--cpu-list", &core]))),
        ("info (s)", Program::vkreplay(&["info", trace])),
        ("dump of the last frame (s)", Program::vkreplay(&["dump", trace, "--frames", &last_frame.to_string()])),
    ])
}

/// Both tools keep their default settings.
fn tools(native: &Program, frames: u32, options: &Options) -> Result<Vec<Tool>> {
    let trace = "ours.bin";
    let capture = native.clone().captured(trace, &[]);
    let ours = Tool { trace, capture, replay: Program::vkreplay(&[trace]), readers: readers(trace, frames)? };

    let trace = "peer.gfxr";
    let capture = under_peer(native, trace);
    let peer = Tool { trace, capture, replay: Program::new("gfxrecon-replay").args([trace]), readers: Vec::new() };

    Ok(if options.no_peer { vec![ours] } else { vec![ours, peer] })
}

fn capture_and_replay(lab: &Lab, tool: &Tool) -> Result<ToolResult> {
    let capture = time(lab, &tool.capture)?;
    let trace = File::open(lab.path(tool.trace)).map_err(|error| format!("no {} was written: {error}", tool.trace))?;
    // Otherwise the kernel writes the trace out while the next process is being timed.
    trace.sync_all()?;
    let replay = time(lab, &tool.replay)?;
    let readers = tool.readers.iter().map(|(name, reader)| Ok((*name, time(lab, reader)?.wall_seconds)));
    let readers = readers.collect::<Result<_>>()?;
    fs::remove_file(lab.path(tool.trace))?;
    Ok(ToolResult { capture, replay, trace_mebibytes: trace.metadata()?.len() as f64 / MEBIBYTE, readers })
}

pub fn measure(workload: Workload, options: &Options) -> Result<Results> {
    let lab = Lab::new().driver(Driver::Null).env("VKREPLAY_MEMORY_TRACKING", &options.memory_tracking);
    let frames = options.frames_of(workload);
    let arguments = ["--native", &workload.name(), "--frames", &frames.to_string()];
    let native = Program::new(std::env::current_exe()?)
        .args(arguments)
        .args(["--descriptors", &options.descriptors.to_string()]);
    let tools = tools(&native, frames, options)?;

    // This first run also warms the caches.
    time(&lab, &native)?;
    let calls = fs::read_to_string(lab.path("log"))?.lines().last().unwrap_or_default().parse()?;

    let (mut native_runs, mut waiting_runs) = (Vec::new(), Vec::new());
    let mut tool_runs: Vec<_> = tools.iter().map(|_| Vec::new()).collect();
    for _ in 0..options.runs {
        native_runs.push(time(&lab, &native)?);
        waiting_runs.push(time(&lab, &never_triggered(&native))?);
        for (tool, runs) in tools.iter().zip(&mut tool_runs) {
            runs.push(capture_and_replay(&lab, tool)?);
        }
    }
    let medians = tool_runs.iter().map(|runs| ToolResult {
        capture: median_usage(runs.iter().map(|run| run.capture)),
        replay: median_usage(runs.iter().map(|run| run.replay)),
        trace_mebibytes: median(runs.iter().map(|run| run.trace_mebibytes)),
        readers: (runs[0].readers.iter().enumerate())
            .map(|(index, (name, _))| (*name, median(runs.iter().map(|run| run.readers[index].1))))
            .collect(),
    });
    Ok(Results {
        calls,
        native: median_usage(native_runs.into_iter()),
        waiting: median_usage(waiting_runs.into_iter()),
        tools: medians.collect(),
    })
}
