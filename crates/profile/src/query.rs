//! Asks a live device what it offers.

use std::ffi::c_void;

use ash::vk::{self, Handle};
use vkreplay_formats::codec::arena::Arena;
use vkreplay_formats::dispatch::{Table, args, pointer_mut};
use vkreplay_formats::schema::{IMAGE_FORMATS, STRUCTS, StructDef};
use vkreplay_formats::{Command, StructId};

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
    handle: u64,
}

impl<'a> PhysicalDevice<'a> {
    /// # Safety
    /// `handle` must stay a device of the instance that `table` was loaded for, and the table must hold the
    /// `vkGetPhysicalDevice…2` functions only if that instance may call them.
    pub unsafe fn new(table: &'a Table, handle: vk::PhysicalDevice) -> Self {
        Self { table, handle: handle.as_raw() }
    }

    /// # Safety
    /// `rest` must be valid arguments for the command, after the device.
    unsafe fn ask(&self, command: Command, rest: &[u64]) -> Option<u64> {
        // SAFETY: the promises of `new` and of the caller.
        unsafe { self.table.call(command, &args(&[&[self.handle], rest].concat())) }
    }

    /// # Safety
    /// The command must take `before`, a count and an array of `T`.
    unsafe fn list<T: Default + Clone>(&self, command: Command, before: &[u64]) -> Vec<T> {
        let mut count = 0u32;
        // SAFETY: the caller's promise; the array has as many elements as the count says.
        unsafe {
            self.ask(command, &[before, &[pointer_mut(&raw mut count), 0]].concat());
            let mut items = vec![T::default(); count as usize];
            self.ask(command, &[before, &[pointer_mut(&raw mut count), pointer_mut(items.as_mut_ptr())]].concat());
            items.truncate(count as usize);
            items
        }
    }

    pub fn properties(&self) -> vk::PhysicalDeviceProperties {
        let mut properties = vk::PhysicalDeviceProperties::default();
        // SAFETY: that is the command's one output.
        unsafe { self.ask(Command::GetPhysicalDeviceProperties, &[pointer_mut(&raw mut properties)]) };
        properties
    }

    pub fn queue_families(&self) -> Vec<vk::QueueFamilyProperties> {
        // SAFETY: that is the command's element type.
        unsafe { self.list(Command::GetPhysicalDeviceQueueFamilyProperties, &[]) }
    }

    /// What the device allows for a kind of image; `None` if it has no such image.
    pub fn image_limits(&self, kind: &vk::PhysicalDeviceImageFormatInfo2<'_>) -> Option<vk::ImageFormatProperties> {
        let mut found = vk::ImageFormatProperties::default();
        let enums = [kind.format.as_raw(), kind.ty.as_raw(), kind.tiling.as_raw()].map(|raw| u64::from(raw as u32));
        let rest = [kind.usage.as_raw().into(), kind.flags.as_raw().into(), pointer_mut(&raw mut found)];
        // SAFETY: the arguments are in the order of the prototype.
        let result = unsafe { self.ask(Command::GetPhysicalDeviceImageFormatProperties, &[enums, rest].concat()) };
        (result == Some(0)).then_some(found)
    }

    /// What the device offers to an instance of Vulkan 1.`instance_minor`.
    pub fn profile(&self, instance_minor: u32) -> Profile {
        let mut properties = vk::PhysicalDeviceProperties2 { properties: self.properties(), ..Default::default() };
        // SAFETY: the command takes a layer's name, which is null here, and lists this type.
        let extensions: Vec<vk::ExtensionProperties> =
            unsafe { self.list(Command::EnumerateDeviceExtensionProperties, &[0]) };
        let extensions = extensions.iter().filter_map(|extension| extension.extension_name_as_c_str().ok());
        let mut profile = Profile {
            name: properties.properties.device_name_as_c_str().unwrap_or_default().to_string_lossy().into_owned(),
            minor_version: vk::api_version_minor(properties.properties.api_version).min(instance_minor),
            extensions: extensions.map(|name| name.to_string_lossy().into_owned()).collect(),
            ..Profile::default()
        };
        let (mut features, mut arena) = (vk::PhysicalDeviceFeatures2::default(), Arena::default());
        // SAFETY: each command gets the structure that it fills, with a chain of zeroed structures that the device
        // knows. The arena outlives both chains, and the structures hold only numbers and null pointers.
        unsafe {
            features.p_next = profile.chain_for(StructId::PhysicalDeviceFeatures2, &mut arena);
            properties.p_next = profile.chain_for(StructId::PhysicalDeviceProperties2, &mut arena);
            self.ask(Command::GetPhysicalDeviceFeatures, &[pointer_mut(&raw mut features.features)]);
            self.ask(Command::GetPhysicalDeviceFeatures2, &[pointer_mut(&raw mut features)]);
            let mut structures = vec![(StructId::PhysicalDeviceFeatures.def(), bytes_of(&mut features.features))];
            structures.extend(links(features.p_next));
            profile.features = structures.iter().flat_map(|(def, bytes)| features_on(def, bytes)).collect();

            let is_filled =
                self.ask(Command::GetPhysicalDeviceProperties2, &[pointer_mut(&raw mut properties)]).is_some();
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
        let (format, mut wide) = (u64::from(format.as_raw() as u32), vk::FormatProperties3::default());
        let mut found = vk::FormatProperties2::default().push_next(&mut wide);
        // SAFETY: each command gets the structure that it fills, and the device knows the chained one.
        unsafe {
            if !is_wide
                || self
                    .ask(Command::GetPhysicalDeviceFormatProperties2, &[format, pointer_mut(&raw mut found)])
                    .is_none()
            {
                self.ask(
                    Command::GetPhysicalDeviceFormatProperties,
                    &[format, pointer_mut(&raw mut found.format_properties)],
                );
            }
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
            // SAFETY: the caller's promise.
            unsafe { prepend(def, &mut next, arena) };
        }
        next.cast_mut()
    }
}
