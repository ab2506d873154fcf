//! Compiles the workloads' shaders.

use std::process::Command;

fn main() {
    for (name, target) in [("sum", "vulkan1.0"), ("forward", "vulkan1.2"), ("material", "vulkan1.0")] {
        let source = format!("src/workload/{name}.comp");
        println!("cargo::rerun-if-changed={source}");
        let output = format!("{}/{name}.spv", std::env::var("OUT_DIR").expect("cargo sets OUT_DIR"));
        let arguments = ["--target-env", target, "--quiet", &source, "-o", &output];
        let status = Command::new("glslangValidator").args(arguments).status();
        assert!(status.expect("glslangValidator is missing; run scripts/setup").success(), "{source} does not compile");
    }
}
