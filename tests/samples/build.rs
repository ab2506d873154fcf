//! Compiles `shaders/` to SPIR-V. In a shader, `// target: vulkan1.2` raises the version, and
//! `// variants: A B` compiles it once for each macro, into `NAME.A.spv` and `NAME.B.spv`.
//! `// compiler: current` takes the lab's glslang. Without a lab that gives an empty file, whose sample fails.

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
        let compiler = setting("// compiler: ").map_or(Some("glslangValidator".into()), |_| current_compiler());
        let Some(compiler) = compiler else {
            fs::write(out.join(format!("{name}.spv")), []).expect("cargo's folder is writable");
            continue;
        };
        match setting("// variants: ") {
            None => compile(&compiler, &path, target, None, &out.join(format!("{name}.spv"))),
            Some(variants) => {
                for variant in variants.split_whitespace() {
                    compile(&compiler, &path, target, Some(variant), &out.join(format!("{name}.{variant}.spv")));
                }
            }
        }
    }
}

fn current_compiler() -> Option<PathBuf> {
    println!("cargo::rerun-if-env-changed=VKREPLAY_LAB");
    let variable = |name| env::var_os(name).filter(|value| !value.is_empty()).map(PathBuf::from);
    let cache = || variable("XDG_CACHE_HOME").or_else(|| Some(variable("HOME")?.join(".cache")));
    let compiler = variable("VKREPLAY_LAB").or_else(|| Some(cache()?.join("vkreplay/lab")))?.join("conda/bin/glslang");
    println!("cargo::rerun-if-changed={}", compiler.display());
    compiler.exists().then_some(compiler)
}

fn compile(compiler: &Path, source: &Path, target: &str, variant: Option<&str>, output: &Path) {
    let run = Command::new(compiler)
        .args(["--target-env", target, "-o"])
        .args([output, source])
        .args(variant.map(|name| format!("-D{name}")))
        .output()
        .expect("the samples need glslangValidator: install the package glslang-tools");
    assert!(run.status.success(), "{}", String::from_utf8_lossy(&run.stdout));
}
