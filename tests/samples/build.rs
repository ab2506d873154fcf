//! Compiles `shaders/` to SPIR-V. In a shader, `// target: vulkan1.2` raises the version, and
//! `// variants: A B` compiles it once for each macro, into `NAME.A.spv` and `NAME.B.spv`.

use std::path::{Path, PathBuf};
use std::process::Command;
use std::{env, fs};

fn main() {
    println!("cargo::rerun-if-changed=shaders");
    let out = PathBuf::from(env::var_os("OUT_DIR").expect("cargo sets OUT_DIR"));
    for entry in fs::read_dir("shaders").expect("the shaders folder is readable") {
        let path = entry.expect("the shaders folder is readable").path();
        let name = path.file_name().unwrap_or_default().to_string_lossy();
        if name.ends_with(".glsl") {
            continue;
        }
        let source = fs::read_to_string(&path).expect("shaders are text");
        let setting = |key| source.lines().find_map(|line| line.strip_prefix(key));
        let target = setting("// target: ").unwrap_or("vulkan1.1");
        match setting("// variants: ") {
            None => compile(&path, target, None, &out.join(format!("{name}.spv"))),
            Some(variants) => {
                for variant in variants.split_whitespace() {
                    compile(&path, target, Some(variant), &out.join(format!("{name}.{variant}.spv")));
                }
            }
        }
    }
}

fn compile(source: &Path, target: &str, variant: Option<&str>, output: &Path) {
    let run = Command::new("glslangValidator")
        .args(["--target-env", target, "-o"])
        .args([output, source])
        .args(variant.map(|name| format!("-D{name}")))
        .output()
        .expect("the samples need glslangValidator: install the package glslang-tools");
    assert!(run.status.success(), "{}", String::from_utf8_lossy(&run.stdout));
}
