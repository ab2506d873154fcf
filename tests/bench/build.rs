//! Compiles the workloads' shader.

use std::process::Command;

fn main() {
    const SOURCE: &str = "src/workload/sum.comp";
    println!("cargo::rerun-if-changed={SOURCE}");
    let output = format!("{}/sum.spv", std::env::var("OUT_DIR").expect("cargo sets OUT_DIR"));
    let status = Command::new("glslangValidator").args(["-V", "--quiet", SOURCE, "-o", &output]).status();
    assert!(status.expect("glslangValidator is missing; run scripts/setup").success(), "{SOURCE} does not compile");
}
