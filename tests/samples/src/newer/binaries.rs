//! `VK_KHR_pipeline_binary`.

use std::ffi::{CStr, c_void};

use ash::vk;

pub const NAME: &CStr = c"VK_KHR_pipeline_binary";
pub const CAPTURE_DATA: vk::PipelineCreateFlags2KHR = vk::PipelineCreateFlags2KHR::from_raw(1 << 31);

structure! { CreateInfo = 1_000_483_001; keys_and_data: *const KeysAndData, pipeline: vk::Pipeline, pipeline_info: *const c_void }
structure! { BinaryInfo = 1_000_483_002; count: u32, binaries: *const u64 }
structure! { Key = 1_000_483_003; size: u32, key: [u8; 32] }
structure! { DataInfo = 1_000_483_006; binary: u64 }
structure! { Handles = 1_000_483_009; count: u32, binaries: *mut u64 }

#[repr(C)]
pub struct Data {
    pub size: usize,
    pub data: *const u8,
}

#[repr(C)]
pub struct KeysAndData {
    pub count: u32,
    pub keys: *const Key,
    pub data: *const Data,
}

pub type Create = unsafe extern "system" fn(vk::Device, &CreateInfo, *const c_void, &mut Handles) -> vk::Result;
pub type Destroy = unsafe extern "system" fn(vk::Device, u64, *const c_void);
pub type GetData = unsafe extern "system" fn(vk::Device, &DataInfo, &mut Key, &mut usize, *mut u8) -> vk::Result;
pub type GetKey = unsafe extern "system" fn(vk::Device, *const c_void, &mut Key) -> vk::Result;
