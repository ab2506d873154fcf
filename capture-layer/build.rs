fn main() {
    // One process makes one trace, so the layer must outlive a loader that is unloaded and loaded again.
    println!("cargo::rustc-cdylib-link-arg=-Wl,-z,nodelete");
    println!("cargo::rerun-if-changed=build.rs");
}
