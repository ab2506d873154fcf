//! Vulkan layers that stand for drivers which the test machine lacks: [`discrete`], [`fault`], [`pinning`] and [`sharing`].
//!
//! # Design
//! The crate shares no code with vkreplay, so it cannot share a mistake with it. The layers sit next to the driver,
//! below the validation layer, which therefore holds programs to the limits that they report.
//!
//! # Safety
//! Every `unsafe fn` here is a Vulkan entry point or serves one, and has one contract: its arguments are valid as the
//! specification defines it. A layer aborts the process where a real driver would misbehave.
#![allow(unsafe_op_in_unsafe_fn)]

/// The entry point for a command's name, which comes without `vk` and without `KHR` or `EXT`.
macro_rules! hooks {
    ($name:expr; $($pattern:pat => $hook:expr,)*) => {
        match $name {
            $($pattern => Some($hook as *const ()),)*
            _ => None,
        }
    };
}

/// Returns a Vulkan error to the caller.
macro_rules! attempt {
    ($result:expr) => {
        match $result {
            Ok(value) => value,
            Err(error) => return error,
        }
    };
}

mod discrete;
mod fault;
mod loader;
mod pinning;
mod raw;
mod sharing;

/// Ends the process over a call that a real driver would not survive.
fn refuse(reason: &str) -> ! {
    eprintln!("test layer: {reason}");
    std::process::abort()
}
