//! Vulkan types and commands that are newer than `ash`, with one file for each extension.

use crate::Gpu;
use std::ffi::CStr;

/// A structure that starts with `sType` and `pNext`. Its default has the right type, and zero in every other member.
macro_rules! structure {
    ($(#[$doc:meta])* $name:ident = $s_type:literal; $($member:ident: $kind:ty),* $(,)?) => {
        $(#[$doc])*
        #[repr(C)]
        #[derive(Clone, Copy)]
        pub struct $name {
            pub s_type: ::ash::vk::StructureType,
            pub p_next: *const ::std::ffi::c_void,
            $(pub $member: $kind,)*
        }

        impl Default for $name {
            fn default() -> Self {
                // SAFETY: the members are numbers, handles and raw pointers, for all of which zero is a value.
                Self { s_type: ::ash::vk::StructureType::from_raw($s_type), ..unsafe { ::std::mem::zeroed() } }
            }
        }
    };
}

pub mod address_commands;
pub mod binaries;
pub mod generated_commands;
pub mod heap;

/// `VkDeviceAddressRangeKHR`.
#[repr(C)]
#[derive(Clone, Copy, Default)]
pub struct AddressRange {
    pub address: u64,
    pub size: u64,
}

impl Gpu {
    /// A command of the device. `F` is its function pointer type.
    pub fn function<F: Copy>(&self, name: &CStr) -> F {
        typed(raw!(self.instance.get_device_proc_addr(self.device.handle(), name.as_ptr())), name)
    }

    /// A command of the instance or of the physical device.
    pub fn instance_function<F: Copy>(&self, name: &CStr) -> F {
        typed(raw!(self.entry.get_instance_proc_addr(self.instance.handle(), name.as_ptr())), name)
    }
}

fn typed<F: Copy>(function: ash::vk::PFN_vkVoidFunction, name: &CStr) -> F {
    let function = function.unwrap_or_else(|| panic!("the driver has no {name:?}"));
    assert_eq!(size_of::<F>(), size_of_val(&function), "not a function pointer");
    // SAFETY: both are function pointers of one size. Calling the result is unsafe, and the caller names its type.
    unsafe { std::mem::transmute_copy(&function) }
}
