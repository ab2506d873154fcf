//! Asks a live device what it offers.

use std::ffi::c_void;

use ash::vk;
use vkreplay_formats::codec::arena::Arena;
use vkreplay_formats::dispatch::{Args, Table};
use vkreplay_formats::schema::{IMAGE_FORMATS, Returns, STRUCTS, StructDef};
use vkreplay_formats::typed::{Issuer, Outgoing};
use vkreplay_formats::{Command, Malformed, StructId};

use crate::narrow::{bytes_of, features_on, links};
use crate::{FormatFeatures, Profile, properties};

/// Puts a zeroed structure at the head of a chain, and gives its bytes.
///
/// # Safety
/// The chain and the bytes must not be used after the arena is reset.
pub unsafe fn prepend<'a>(def: &StructDef, next: &mut *const c_void, arena: &mut Arena) -> &'a mut [u8] {
    let link = arena.zeroed(def.size.into());
    let s_type = vk::StructureType::from_raw(def.structure_type.unwrap_or_default() as i32);
    let p_next = std::mem::replace(next, link.cast_const().cast()).cast_mut().cast();
    // SAFETY: the allocation is fresh, aligned, and as large as the structure, which starts with these two members.
    unsafe {
        link.cast::<vk::BaseOutStructure>().write(vk::BaseOutStructure { s_type, p_next, ..Default::default() });
        std::slice::from_raw_parts_mut(link, def.size.into())
    }
}

/// A physical device, and the functions of its instance.
#[derive(Clone, Copy)]
pub struct PhysicalDevice<'a> {
    table: &'a Table,
    handle: vk::PhysicalDevice,
}

/// The instance lacks the command, or the driver returned an error.
pub struct NoAnswer;

impl Issuer for &PhysicalDevice<'_> {
    type Error = NoAnswer;

    fn own_device(&self) -> vk::Device {
        vk::Device::null()
    }

    unsafe fn issue(self, command: Command, args: Args) -> Result<u64, NoAnswer> {
        // SAFETY: the arguments are the command's, and the table has only functions that the instance may call.
        let returned = unsafe { self.table.call(command, &args) }.ok_or(NoAnswer)?;
        if command.def().returns == Returns::Result && (returned as i32) < 0 { Err(NoAnswer) } else { Ok(returned) }
    }

    fn malformed(_: Malformed) -> NoAnswer {
        NoAnswer
    }
}

/// Asks for the count with an empty array, and then for the items.
fn list<T: Default + Clone>(fill: impl Fn(&mut [T]) -> Result<u32, NoAnswer>) -> Vec<T> {
    let mut items = vec![T::default(); fill(&mut []).unwrap_or(0) as usize];
    let count = fill(&mut items).unwrap_or(0);
    items.truncate(count as usize);
    items
}

impl<'a> PhysicalDevice<'a> {
    /// # Safety
    /// `handle` must stay a device of the instance that `table` was loaded for, and the table must hold the
    /// `vkGetPhysicalDevice…2` functions only if that instance may call them.
    pub unsafe fn new(table: &'a Table, handle: vk::PhysicalDevice) -> Self {
        Self { table, handle }
    }

    pub fn properties(&self) -> vk::PhysicalDeviceProperties {
        self.get_physical_device_properties(self.handle).unwrap_or_default()
    }

    pub fn queue_families(&self) -> Vec<vk::QueueFamilyProperties> {
        list(|families| self.get_physical_device_queue_family_properties(self.handle, families))
    }

    pub fn memory(&self) -> vk::PhysicalDeviceMemoryProperties {
        self.get_physical_device_memory_properties(self.handle).unwrap_or_default()
    }

    pub fn extensions(&self) -> Vec<String> {
        let extensions = list(|found| self.enumerate_device_extension_properties(self.handle, None, found));
        let names = extensions.iter().filter_map(|extension| extension.extension_name_as_c_str().ok());
        names.map(|name| name.to_string_lossy().into_owned()).collect()
    }

    /// What the device allows for a kind of image; `None` if it has no such image.
    pub fn image_limits(&self, kind: &vk::PhysicalDeviceImageFormatInfo2<'_>) -> Option<vk::ImageFormatProperties> {
        let vk::PhysicalDeviceImageFormatInfo2 { format, ty, tiling, usage, flags, .. } = *kind;
        self.get_physical_device_image_format_properties(self.handle, format, ty, tiling, usage, flags).ok()
    }

    /// What the device offers to an instance of Vulkan 1.`instance_minor`.
    pub fn profile(&self, instance_minor: u32) -> Profile {
        let mut properties = vk::PhysicalDeviceProperties2 { properties: self.properties(), ..Default::default() };
        let mut profile = Profile {
            name: properties.properties.device_name_as_c_str().unwrap_or_default().to_string_lossy().into_owned(),
            minor_version: vk::api_version_minor(properties.properties.api_version).min(instance_minor),
            extensions: self.extensions().into_iter().collect(),
            ..Profile::default()
        };
        let (mut features, mut arena) = (vk::PhysicalDeviceFeatures2::default(), Arena::default());
        // SAFETY: the arena outlives both chains, whose structures hold only numbers and null pointers.
        unsafe {
            features.p_next = profile.chain_for(StructId::PhysicalDeviceFeatures2, &mut arena);
            properties.p_next = profile.chain_for(StructId::PhysicalDeviceProperties2, &mut arena);
            features.features = self.get_physical_device_features(self.handle).unwrap_or_default();
            let _ = self.get_physical_device_features2(self.handle, &mut features);
            let mut structures = vec![(StructId::PhysicalDeviceFeatures.def(), bytes_of(&mut features.features))];
            structures.extend(links(features.p_next));
            profile.features = structures.iter().flat_map(|(def, bytes)| features_on(def, bytes)).collect();

            let is_filled = self.get_physical_device_properties2(self.handle, &mut properties).is_ok();
            let mut structures = vec![(StructId::PhysicalDeviceProperties.def(), bytes_of(&mut properties.properties))];
            structures.extend(links(properties.p_next).into_iter().filter(|_| is_filled));
            for (def, bytes) in structures {
                for property in properties::of(def) {
                    let value = property.read(bytes);
                    profile
                        .properties
                        .entry(property.key)
                        .and_modify(|known| *known = known.max(value))
                        .or_insert(value);
                }
            }
        }
        let is_wide = profile.provides(StructId::FormatProperties3.def().providers);
        let known = vkreplay_formats::schema::EnumId::Format;
        let formats = IMAGE_FORMATS.iter().map(|format| format.format).filter(|format| {
            known.enumerant(format.as_raw().into()).is_some_and(|format| profile.provides(format.providers))
        });
        profile.formats = Some(formats.map(|format| (format, self.format(format, is_wide))).collect());
        profile
    }

    fn format(&self, format: vk::Format, is_wide: bool) -> FormatFeatures {
        let mut wide = vk::FormatProperties3::default();
        let mut found = vk::FormatProperties2::default().push_next(&mut wide);
        if !is_wide || self.get_physical_device_format_properties2(self.handle, format, &mut found).is_err() {
            found.format_properties =
                self.get_physical_device_format_properties(self.handle, format).unwrap_or_default();
        }
        let found = found.format_properties;
        let join =
            |narrow: vk::FormatFeatureFlags, wide| vk::FormatFeatureFlags2::from_raw(narrow.as_raw().into()) | wide;
        [
            join(found.linear_tiling_features, wide.linear_tiling_features),
            join(found.optimal_tiling_features, wide.optimal_tiling_features),
            join(found.buffer_features, wide.buffer_features),
        ]
    }
}

impl Profile {
    /// A chain of every structure that extends `base` and that the device knows.
    ///
    /// # Safety
    /// As [`prepend`].
    unsafe fn chain_for(&self, base: StructId, arena: &mut Arena) -> *mut c_void {
        let mut next = std::ptr::null();
        for def in STRUCTS.iter().filter(|def| def.extends.contains(&base) && self.provides(def.providers)) {
            // SAFETY: the bytes are not kept, and the chain is used only before the arena is reset.
            unsafe { prepend(def, &mut next, arena) };
        }
        next.cast_mut()
    }
}
