//! The alignments that this device demands of descriptors, where they are stricter than in capture.

use ash::vk;

use crate::setup::DevicePlan;

/// What this device demands of the offsets of descriptors. 1 where the capturing device demanded as much.
#[derive(Clone, Copy)]
pub struct Alignments {
    uniform: u64,
    storage: u64,
    pub texel: u64,
}

impl Alignments {
    pub fn new(plan: &DevicePlan<'_>) -> Self {
        let (captured, real) = (&plan.captured.properties.limits, &plan.real.properties.limits);
        let stricter = |captured: u64, real: u64| if real > captured && captured > 0 { real } else { 1 };
        // With this feature the program may have gone below its device's limit, by rules that differ between devices.
        let finer = plan.fit.needs.enabled_features.contains("texelBufferAlignment") && !plan.is_same_device();
        let texel = if finer { 1 } else { captured.min_texel_buffer_offset_alignment };
        Self {
            uniform: stricter(captured.min_uniform_buffer_offset_alignment, real.min_uniform_buffer_offset_alignment),
            storage: stricter(captured.min_storage_buffer_offset_alignment, real.min_storage_buffer_offset_alignment),
            texel: stricter(texel, real.min_texel_buffer_offset_alignment),
        }
    }

    /// What suits both uniform and storage buffers.
    pub fn of_any_buffer(self) -> u64 {
        self.uniform.max(self.storage)
    }

    pub fn of(self, ty: vk::DescriptorType) -> u64 {
        use vk::DescriptorType as Type;
        match ty {
            Type::UNIFORM_BUFFER | Type::UNIFORM_BUFFER_DYNAMIC => self.uniform,
            Type::STORAGE_BUFFER | Type::STORAGE_BUFFER_DYNAMIC => self.storage,
            _ => self.texel,
        }
    }
}
