fn main() {
    // One process makes one trace, so the layer must outlive a loader that is unloaded and loaded again.
    println!("cargo::rustc-cdylib-link-arg=-Wl,-z,nodelete");
    // Every frame of the library finds its unwinding routine through this pointer: see `src/unwinding.rs`.
    println!("cargo::rustc-cdylib-link-arg=-Wl,--defsym=DW.ref.rust_eh_personality=vkreplay_personality");
    println!("cargo::rerun-if-changed=build.rs");
}
