//! Runs or lists the samples.

use std::process::ExitCode;
use vkreplay_samples::{Failure, Outcome, faults, samples};

const USAGE: &str = "\
usage: vkreplay-samples NAME [--frames N] [--unchecked] [--expected]
       vkreplay-samples --list | --list-all | --list-reading | --list-mesa-26
       vkreplay-samples --fault NAME | --list-faults

  --frames N   how many frames to show (default 12)
  --unchecked  do not check results, for a driver that does no work
  --expected   show what the results should be, not what they are
  --list       print NAME<TAB>GROUP for each sample; --list-all adds the heavy ones, and --list-reading has only those
               that cannot run unchecked, because they read the device's results; --list-mesa-26 has those that need
               a driver as new as that
  --fault      misuse descriptors in one way; --list-faults prints NAME<TAB>DRIVER for each

Exit codes: 0 done, 1 wrong result, 2 wrong usage, 77 the device cannot run the sample.";

fn main() -> ExitCode {
    let arguments: Vec<_> = std::env::args_os().skip(1).map(|word| word.to_string_lossy().into_owned()).collect();
    run(&arguments).unwrap_or_else(|problem| {
        eprintln!("vkreplay-samples: {problem}\n{USAGE}");
        ExitCode::from(2)
    })
}

fn run(arguments: &[String]) -> Result<ExitCode, String> {
    let (mut sample, mut frames, mut checked, mut shows_expected) = (None, 12, true, false);
    let mut arguments = arguments.iter();
    while let Some(argument) = arguments.next() {
        match argument.as_str() {
            "--list" | "--list-all" | "--list-reading" | "--list-mesa-26" => {
                let listed = samples::all().filter(|(_, sample)| match argument.as_str() {
                    "--list" => !sample.heavy,
                    "--list-reading" => sample.reads_results,
                    "--list-mesa-26" => sample.needs.iter().any(|need| need.mesa_26),
                    _ => true,
                });
                print!("{}", listed.map(|(group, sample)| format!("{}\t{group}\n", sample.name)).collect::<String>());
                return Ok(ExitCode::SUCCESS);
            }
            "--list-faults" => {
                faults::all().iter().for_each(|fault| println!("{}\t{:?}", fault.name, fault.place));
                return Ok(ExitCode::SUCCESS);
            }
            "--fault" => {
                let name = arguments.next().ok_or("--fault needs a name")?;
                let fault = faults::all().into_iter().find(|fault| fault.name == *name);
                return Ok(exit_code(name, fault.ok_or(format!("there is no fault {name:?}"))?.run()));
            }
            "--help" | "-h" => {
                println!("{USAGE}");
                return Ok(ExitCode::SUCCESS);
            }
            "--frames" => frames = arguments.next().and_then(|n| n.parse().ok()).ok_or("--frames needs a number")?,
            "--unchecked" => checked = false,
            "--expected" => shows_expected = true,
            name if sample.is_none() => {
                sample = Some(samples::find(name).ok_or(format!("there is no sample {name:?}"))?)
            }
            extra => return Err(format!("unexpected argument {extra:?}")),
        }
    }
    let sample = sample.ok_or("name a sample")?;
    Ok(exit_code(sample.name, sample.run(frames, checked, shows_expected)))
}

fn exit_code(name: &str, outcome: Outcome) -> ExitCode {
    outcome.map_or_else(
        |failure| {
            eprintln!("{name}: {failure}");
            ExitCode::from(if matches!(failure, Failure::Lacks(_)) { 77 } else { 1 })
        },
        |()| ExitCode::SUCCESS,
    )
}
