//! What a trace may hold. A reader refuses more before it allocates anything.

/// The highest format version that this build reads.
pub const VERSION: u32 = 4;
/// Bytes in a block, once decompressed.
pub const BLOCK_BYTES: usize = 64 << 20;
/// Words in one record's payload. A longer call is split into prefixes.
pub const RECORD_WORDS: usize = 0xF000;
/// Bytes in one call, and in all threads' unfinished calls together.
pub const CALL_BYTES: usize = 512 << 20;
/// Structures, members and array elements in one call. Arrays of numbers count once.
pub const CALL_VALUES: usize = 1 << 23;
/// Structures in one `pNext` chain.
pub const CHAIN_LENGTH: usize = 512;
/// Structures inside structures.
pub const NESTING: usize = 24;
/// The highest object id, so the most objects alive at once.
pub const MAX_ID: u32 = (1 << 24) - 1;
/// Threads that call Vulkan at once.
pub const THREADS: u32 = 4096;
/// Devices, and calls that never returned, that a summary lists.
pub const SUMMARY_ITEMS: usize = 256;
