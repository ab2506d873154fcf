//! The trace file and the encoding of Vulkan calls.
