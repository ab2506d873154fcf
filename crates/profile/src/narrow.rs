//! Cuts a driver's answers down to what a target device has too.

use ash::vk;
use vkreplay_formats::StructId;
use vkreplay_formats::codec::raw;
use vkreplay_formats::schema::{ImageFormat, StructDef};

use crate::{Profile, names, properties, unsupported_usage};

/// The structures of a chain that the schema knows, each with its bytes.
///
/// # Safety
/// The chain must be valid and writable for `'a`, and not otherwise in use.
pub unsafe fn links<'a>(next: *const std::ffi::c_void) -> Vec<(&'static StructDef, &'a mut [u8])> {
    // SAFETY: a link is as large as the structure that its `sType` names. The chain is walked before any is borrowed.
    unsafe {
        let known =
            raw::chain(next).filter_map(|link| Some((StructId::chainable(raw::type_of(link).as_raw() as u32)?, link)));
        let known: Vec<_> = known.collect();
        let bytes = |id: StructId, link: *mut _| std::slice::from_raw_parts_mut(link as *mut u8, id.def().size.into());
        known.into_iter().map(|(id, link)| (id.def(), bytes(id, link))).collect()
    }
}

/// A structure as bytes.
///
/// # Safety
/// `T` must be a C structure of plain numbers, for which any bytes are valid.
pub unsafe fn bytes_of<T>(structure: &mut T) -> &mut [u8] {
    // SAFETY: any bytes are a valid `T`. Only the bytes of members are read, never padding.
    unsafe { std::slice::from_raw_parts_mut(std::ptr::from_mut(structure).cast(), size_of::<T>()) }
}

/// The features that are on in the bytes of a feature structure.
pub fn features_on(def: &'static StructDef, bytes: &[u8]) -> impl Iterator<Item = &'static str> {
    names::features_of(def).filter(|field| bytes[field.offset.into()..][..4] != [0; 4]).map(|field| field.name)
}

/// Switches off the features in the bytes of a feature structure that `keep` does not pick.
pub fn retain_features(def: &'static StructDef, bytes: &mut [u8], mut keep: impl FnMut(&'static str) -> bool) {
    names::features_of(def)
        .filter(|field| !keep(field.name))
        .for_each(|field| bytes[field.offset.into()..][..4].fill(0));
}

impl Profile {
    /// Whether a program may see this device extension. One whose features the profile does not name is held back,
    /// since programs take an extension's main feature for granted.
    pub fn shows_extension(&self, extension: &str) -> bool {
        let mut own = names::feature_structs().filter(|def| def.providers.contains(&extension)).peekable();
        let has_features =
            own.peek().is_none() || own.flat_map(names::features_of).any(|feature| self.has_feature(feature.name));
        // A replay presents by its own means, so the target need not have a swapchain.
        extension == "VK_KHR_swapchain" || (self.extensions.contains(extension) && has_features)
    }

    pub fn narrow_features(&self, features: &mut vk::PhysicalDeviceFeatures) {
        // SAFETY: the structure is a row of integers.
        let bytes = unsafe { bytes_of(features) };
        retain_features(StructId::PhysicalDeviceFeatures.def(), bytes, |name| self.has_feature(name));
    }

    /// # Safety
    /// The chain must be valid and writable.
    pub unsafe fn narrow_features2(&self, features: &mut vk::PhysicalDeviceFeatures2<'_>) {
        self.narrow_features(&mut features.features);
        // SAFETY: the driver has just filled this chain, so it is valid and writable.
        for (def, bytes) in unsafe { links(features.p_next) } {
            let is_shared = |name| self.provides(def.providers) && self.has_feature(name);
            // The capture layer provides frame boundaries, and a replay needs none.
            retain_features(def, bytes, |name| name == "frameBoundary" || is_shared(name));
        }
    }

    fn narrow_structure(&self, def: &StructDef, bytes: &mut [u8]) {
        for property in properties::of(def) {
            self.property(&property.key).inspect(|other| property.narrow(bytes, *other));
        }
    }

    pub fn narrow_properties(&self, properties: &mut vk::PhysicalDeviceProperties) {
        if vk::api_version_minor(properties.api_version) > self.minor_version {
            properties.api_version = vk::make_api_version(0, 1, self.minor_version, 0);
        }
        // SAFETY: the structure holds only numbers.
        self.narrow_structure(StructId::PhysicalDeviceProperties.def(), unsafe { bytes_of(properties) });
    }

    /// # Safety
    /// The chain must be valid and writable.
    pub unsafe fn narrow_properties2(&self, properties: &mut vk::PhysicalDeviceProperties2<'_>) {
        self.narrow_properties(&mut properties.properties);
        // SAFETY: the driver has just filled this chain, so it is valid and writable.
        unsafe { links(properties.p_next) }.into_iter().for_each(|(def, bytes)| self.narrow_structure(def, bytes));
    }

    pub fn narrow_format(&self, format: vk::Format, found: &mut vk::FormatProperties) {
        let places =
            [&mut found.linear_tiling_features, &mut found.optimal_tiling_features, &mut found.buffer_features];
        for (own, other) in places.into_iter().zip(self.format(format)) {
            *own &= vk::FormatFeatureFlags::from_raw(other.as_raw() as u32);
        }
    }

    /// # Safety
    /// The chain must be valid and writable.
    pub unsafe fn narrow_format2(&self, format: vk::Format, found: &mut vk::FormatProperties2<'_>) {
        self.narrow_format(format, &mut found.format_properties);
        // SAFETY: the chain is valid and writable, and a link of this type is this structure. It need not be aligned.
        unsafe {
            let is_wide = |link: &*mut _| raw::type_of(*link) == vk::StructureType::FORMAT_PROPERTIES_3;
            let Some(link) = raw::chain(found.p_next).find(is_wide) else { return };
            let mut wide = link.cast::<vk::FormatProperties3>().read_unaligned();
            let places =
                [&mut wide.linear_tiling_features, &mut wide.optimal_tiling_features, &mut wide.buffer_features];
            places.into_iter().zip(self.format(format)).for_each(|(own, other)| *own &= other);
            link.cast::<vk::FormatProperties3>().write_unaligned(wide);
        }
    }

    /// Narrows what the driver allows for one kind of image, or zeroes it where the target has no such image.
    pub fn narrow_image(
        &self,
        kind: &vk::PhysicalDeviceImageFormatInfo2<'_>,
        found: &mut vk::ImageFormatProperties,
    ) -> vk::Result {
        let is_linear = kind.tiling == vk::ImageTiling::LINEAR;
        let features = self.format(kind.format)[usize::from(!is_linear)];
        let through_views = kind.flags.contains(vk::ImageCreateFlags::EXTENDED_USAGE);
        if features.is_empty()
            || !(through_views || unsupported_usage(kind.usage, features).is_empty())
            || (kind.flags.contains(vk::ImageCreateFlags::SPARSE_BINDING) && !self.has_feature("sparseBinding"))
            // A profile cannot say that its device goes beyond the linear images that all must have.
            || (is_linear && kind.ty != vk::ImageType::TYPE_2D)
        {
            *found = vk::ImageFormatProperties::default();
            return vk::Result::ERROR_FORMAT_NOT_SUPPORTED;
        }
        let limit = |name: &str| self.property(name).map_or(u32::MAX, |limit| limit as u32);
        let side = limit(match kind.ty {
            _ if kind.flags.contains(vk::ImageCreateFlags::CUBE_COMPATIBLE) => "maxImageDimensionCube",
            vk::ImageType::TYPE_1D => "maxImageDimension1D",
            vk::ImageType::TYPE_2D => "maxImageDimension2D",
            _ => "maxImageDimension3D",
        });
        let extent = &mut found.max_extent;
        [&mut extent.width, &mut extent.height, &mut extent.depth].into_iter().for_each(|own| *own = side.min(*own));
        let (levels, layers) =
            if is_linear { (1, 1) } else { (32 - side.leading_zeros(), limit("maxImageArrayLayers")) };
        found.max_mip_levels = found.max_mip_levels.min(levels);
        found.max_array_layers = found.max_array_layers.min(layers);
        let counts = sample_limits(kind).fold(u32::MAX, |counts, name| counts & limit(name));
        found.sample_counts &= vk::SampleCountFlags::from_raw(counts | 1);
        vk::Result::SUCCESS
    }
}

/// The limits on the sample counts of one kind of image.
fn sample_limits(kind: &vk::PhysicalDeviceImageFormatInfo2<'_>) -> impl Iterator<Item = &'static str> {
    let (framebuffer, sampled) = match ImageFormat::of(kind.format) {
        Some(format) if format.depth_bits > 0 => ("framebufferDepthSampleCounts", "sampledImageDepthSampleCounts"),
        Some(format) if format.stencil_bits > 0 => {
            ("framebufferStencilSampleCounts", "sampledImageStencilSampleCounts")
        }
        Some(format) if format.numeric.ends_with("INT") => {
            ("framebufferIntegerColorSampleCounts", "sampledImageIntegerSampleCounts")
        }
        _ => ("framebufferColorSampleCounts", "sampledImageColorSampleCounts"),
    };
    let with = |usage, name| kind.usage.contains(usage).then_some(name);
    let by_usage =
        [with(vk::ImageUsageFlags::SAMPLED, sampled), with(vk::ImageUsageFlags::STORAGE, "storageImageSampleCounts")];
    by_usage.into_iter().flatten().chain([framebuffer])
}
