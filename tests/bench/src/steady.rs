//! The workloads that run on a real driver. Each times its own steady frames, so start-up does not count.

use std::fs;

use vkreplay_harness::{Driver, Lab, Program};

use crate::Options;
use crate::measure::{median, never_triggered, under_peer};
use crate::report::rounded;
use crate::workload::{Result, Workload};

const DRAWS: &str = "2000";

/// DXVK can spin for ever under the peer.
const PEERS_TIME_LIMIT: [&str; 2] = ["--signal=KILL", "90"];

/// What a frame cost.
#[derive(Clone, Copy)]
struct Cost {
    wall: f64,
    cpu: f64,
    touched: Option<f64>,
}

/// One way to run one program.
struct Way {
    name: &'static str,
    program: Program,
    /// The file that shows that the tool did capture.
    trace: Option<&'static str>,
    /// The peer does not know everything that DXVK calls, so its failure is a result and not an error.
    is_peer: bool,
    costs: Vec<Cost>,
}

/// Native, our two, then the peer's two in the same order.
fn ways(lab: &Lab, native: &Program, options: &Options) -> Vec<Way> {
    let way = |name, program, trace, is_peer| Way { name, program, trace, is_peer, costs: Vec::new() };
    let mut ways = vec![
        way("native", native.clone(), None, false),
        way("vkreplay, capturing", native.clone().captured("traces/ours.bin", &[]), Some("traces/ours.bin"), false),
        way("vkreplay, waiting", never_triggered(native), None, false),
    ];
    if !options.no_peer {
        // Wine's explorer.exe starts the peer too, in another folder.
        let trace = lab.path("traces/peer.gfxr").display().to_string();
        let peer = under_peer(native, &trace).under(Program::new("timeout").args(PEERS_TIME_LIMIT));
        let waiting = peer.clone().env("GFXRECON_CAPTURE_FRAMES", "100000000");
        ways.push(way("GFXReconstruct, capturing", peer, Some("traces/peer.gfxr"), true));
        ways.push(way("GFXReconstruct, waiting", waiting, None, true));
    }
    ways
}

impl Way {
    fn run(&mut self, lab: &Lab) -> Result<()> {
        fs::create_dir(lab.path("traces"))?;
        let run = lab.run(&self.program);
        let has_worked = run.status.success() && self.trace.is_none_or(|trace| lab.path(trace).exists());
        // Otherwise the kernel writes the trace out while the next process is being timed.
        fs::remove_dir_all(lab.path("traces"))?;
        let cost = run.stdout.lines().filter(|_| has_worked).find_map(|line| {
            let json: serde_json::Value = serde_json::from_str(line).ok()?;
            let figure = |name: &str| json[name].as_f64();
            Some(Cost { wall: figure("wall_ms")?, cpu: figure("cpu_ms")?, touched: figure("touched_mib") })
        });
        match cost {
            Some(cost) => self.costs.push(cost),
            None if self.is_peer => eprintln!("{} failed:\n{run}", self.name),
            None => return Err(format!("{} failed:\n{run}", self.name).into()),
        }
        Ok(())
    }

    /// `None` unless every run has worked.
    fn median(&self, runs: u32) -> Option<Cost> {
        let costs = self.costs.iter();
        (costs.len() == runs as usize).then(|| Cost {
            wall: median(costs.clone().map(|cost| cost.wall)),
            cpu: median(costs.clone().map(|cost| cost.cpu)),
            touched: costs.filter_map(|cost| cost.touched).reduce(f64::max),
        })
    }
}

fn print(ways: &[Way], runs: u32) {
    let costs: Vec<_> = ways.iter().map(|way| way.median(runs)).collect();
    let native = costs[0].expect("a failure of the native run is an error");
    let cell = |value: Option<f64>| value.filter(|value| value.is_finite()).map_or("-".to_owned(), rounded);
    println!(
        "| | time (ms) | times native | overhead (ms) | times better | CPU time (ms) | times native | touched (MiB) |"
    );
    println!("| --- |{}", " ---: |".repeat(7));
    for (index, (way, cost)) in ways.iter().zip(&costs).enumerate() {
        let overhead_of = |cost: &Option<Cost>| Some(cost.filter(|_| index > 0)?.wall - native.wall);
        let overheads = overhead_of(cost).zip(costs.get(index + 2).and_then(overhead_of));
        let figures = [
            cost.map(|cost| cost.wall),
            cost.map(|cost| cost.wall / native.wall),
            overhead_of(cost),
            // An overhead that is lost in the noise can come out below zero, and then has no ratio.
            overheads.filter(|&(ours, peer)| ours > 0.0 && peer > 0.0).map(|(ours, peer)| peer / ours),
            cost.map(|cost| cost.cpu),
            cost.map(|cost| cost.cpu / native.cpu),
            cost.and_then(|cost| cost.touched),
        ];
        println!("| {} | {} |", way.name, figures.map(cell).join(" | "));
    }
    println!();
}

/// The driver, and each program with its title.
fn programs(workload: Workload, options: &Options) -> Result<(Driver, Vec<(String, Program)>)> {
    let frames = options.frames_of(workload).to_string();
    Ok(match workload {
        Workload::Engine => {
            let engine = Program::new(std::env::current_exe()?).args(["--native", "engine", "--frames", &frames]);
            let sized = |mapped: &u32| {
                let title = format!("a frame on RADV, of {frames}, with {mapped} MiB mapped");
                (title, engine.clone().args(["--mapped", &mapped.to_string()]))
            };
            (Driver::Radv, options.mapped.iter().map(sized).collect())
        }
        Workload::Dxvk => {
            let game = Program::windows("d3d11-game").args(["--unchecked", "--draws", DRAWS, "--frames", &frames]);
            (Driver::Radv, vec![(format!("a frame of {DRAWS} draws on RADV, of {frames}"), game)])
        }
        _ => {
            let reader = Program::windows("d3d11-game").args(["--readbacks", &frames]);
            (Driver::Lavapipe, vec![(format!("a read-back on lavapipe, of {frames}"), reader)])
        }
    })
}

pub fn measure_and_print(workload: Workload, options: &Options) -> Result<()> {
    let (driver, programs) = programs(workload, options)?;
    let most_mapped = options.mapped.iter().max().copied().unwrap_or_default();
    let lab = Lab::new().driver(driver).x11().without_witness().time_limit(900);
    let lab =
        lab.memory_limit(6144 + 3 * u64::from(most_mapped)).env("VKREPLAY_MEMORY_TRACKING", &options.memory_tracking);

    let mut tables: Vec<_> = programs.iter().map(|(_, program)| ways(&lab, program, options)).collect();
    // This first run fills the driver's shader cache.
    ways(&lab, &programs[0].1, options)[0].run(&lab)?;
    for round in 0..options.runs as usize {
        // A way that has failed once is not tried again.
        tables.iter_mut().flatten().filter(|way| way.costs.len() == round).try_for_each(|way| way.run(&lab))?;
    }
    for ((title, _), ways) in programs.iter().zip(&tables) {
        println!("{}: {title}, {}\n", workload.name(), options.conditions());
        print(ways, options.runs);
    }
    Ok(())
}
