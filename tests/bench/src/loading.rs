//! How long a trace with many pipelines takes to replay on RADV, with no shader cache.

use vkreplay_harness::{Driver, Lab, Program};

use crate::Options;
use crate::measure::{median, time, under_peer};
use crate::report::rounded;
use crate::workload::Result;

pub fn measure_and_print(options: &Options) -> Result<()> {
    let lab = Lab::new().driver(Driver::Radv).env("MESA_SHADER_CACHE_DISABLE", "true");
    let native = Program::new(std::env::current_exe()?).args(["--native", "pipelines"]);
    time(&lab, &native.clone().captured("ours.bin", &[]))?;
    let mut ways = vec![
        ("vkreplay", Program::vkreplay(&["ours.bin"]), Vec::new()),
        ("vkreplay --threads 1", Program::vkreplay(&["ours.bin", "--threads", "1"]), Vec::new()),
    ];
    if !options.no_peer {
        time(&lab, &under_peer(&native, "peer.gfxr"))?;
        ways.push(("GFXReconstruct", Program::new("gfxrecon-replay").args(["peer.gfxr"]), Vec::new()));
    }
    for _ in 0..options.runs {
        for (_, program, seconds) in &mut ways {
            seconds.push(time(&lab, program)?.wall_seconds);
        }
    }
    println!("pipelines: a replay on RADV with no shader cache, {}\n", options.conditions());
    println!("| | time (s) | times vkreplay's |\n| --- | ---: | ---: |");
    let ours = median(ways[0].2.iter().copied());
    for (name, _, seconds) in ways {
        let seconds = median(seconds.into_iter());
        println!("| {name} | {} | {} |", rounded(seconds), rounded(seconds / ours));
    }
    println!();
    Ok(())
}
