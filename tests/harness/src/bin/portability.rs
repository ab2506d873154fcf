//! Measures the table of real programs against pairs of drivers, and prints it as Markdown. `scripts/portability`
//! runs it.

use std::process::ExitCode;

use vkreplay_harness::{Driver, Lab, Pictures, Program, REAL_PROGRAMS};

const FRAMES: usize = 10;
const LEAST_PSNR: f64 = 30.0;

struct Trace {
    path: String,
    pictures: Pictures,
}

/// `None` if the program does not run there.
fn capture(lab: &Lab, program: &Program, options: &[&str]) -> Option<Trace> {
    let ((lab, pictures), path) = (lab.keeping_pictures(), lab.path("trace.bin").display().to_string());
    let run = lab.run(&program.clone().stop_after(FRAMES).captured(&path, options));
    (run.frames.len() >= FRAMES).then_some(Trace { path, pictures })
}

/// The cell of the table, or the output of a replay that neither ran nor was refused in time.
fn replay(lab: &Lab, trace: &Trace) -> Result<String, String> {
    let (lab, pictures) = lab.keeping_pictures();
    let run = lab.replay(&trace.path, &[]);
    match (run.status.code(), pictures.least_psnr(&trace.pictures, FRAMES)) {
        (Some(0), f64::INFINITY) => Ok("identical".into()),
        (Some(0), psnr) if psnr >= LEAST_PSNR => Ok(format!("{psnr:.0} dB")),
        (Some(0), psnr) => Ok(format!("**{psnr:.0} dB**")),
        (Some(77), _) if run.frames.is_empty() => {
            eprintln!("{}", run.stderr);
            Ok("refused".into())
        }
        _ => Err(run.to_string()),
    }
}

fn main() -> ExitCode {
    let filters: Vec<String> = std::env::args().skip(1).collect();
    let mut programs = REAL_PROGRAMS.map(|name| (name.to_owned(), Program::real(name))).to_vec();
    let with_buffers = |name| (format!("{name}, descriptor buffers"), Program::real(name).zink("db"));
    programs.extend(["glxgears", "glmark2", "neverball"].map(with_buffers));
    println!("| program | captured on | lavapipe 25 | lavapipe 22 | SwiftShader | discrete stand-in |");
    println!("| --- | --- | --- | --- | --- | --- |");
    let mut code = ExitCode::SUCCESS;
    for (name, program) in &programs {
        let lab = Lab::new().x11();
        let targets = [lab.clone(), lab.driver(Driver::Lavapipe22), lab.driver(Driver::SwiftShader), lab.discrete()];
        let profile = targets[2].profile();
        let sources: [(&str, &Lab, &[&str]); 6] = [
            ("lavapipe 25", &lab, &[]),
            ("lavapipe 25, for SwiftShader", &lab, &["--for", &profile]),
            ("lavapipe 25, for `portable`", &lab, &["--for", "portable"]),
            ("lavapipe 22", &targets[1], &[]),
            ("SwiftShader", &targets[2], &[]),
            ("discrete stand-in", &targets[3], &[]),
        ];
        for (source, lab, options) in sources {
            let row = format!("{name} | {source} |");
            let has_no_buffers = !options.is_empty() || matches!(source, "lavapipe 22" | "SwiftShader");
            if (name.contains("buffers") && has_no_buffers) || !filters.iter().all(|filter| row.contains(filter)) {
                continue;
            }
            let program = program.clone().on(lab);
            let Some(trace) = capture(lab, &program, options) else {
                println!("| {row} does not run | | | |");
                continue;
            };
            let cells = targets.each_ref().map(|target| {
                replay(target, &trace).unwrap_or_else(|run| {
                    eprintln!("{run}");
                    code = ExitCode::FAILURE;
                    "**failed**".into()
                })
            });
            println!("| {row} {} |", cells.join(" | "));
        }
    }
    code
}
