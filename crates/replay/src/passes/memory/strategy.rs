//! What the memory pass will do, which higher passes must know when they are planned.

use ash::vk;

use crate::setup::{DevicePlan, Lowered};

#[derive(Clone, Copy)]
pub struct Strategy {
    /// The program's allocations go to the driver as they are.
    pub keeps_allocations: bool,
    /// Sparse resources become ordinary ones, so no queue needs sparse binding.
    pub lowers_sparse_binding: bool,
}

impl Strategy {
    pub fn decide(plan: &mut DevicePlan<'_>) -> Self {
        let truly_sparse = [
            "VK_BUFFER_CREATE_SPARSE_RESIDENCY_BIT",
            "VK_IMAGE_CREATE_SPARSE_RESIDENCY_BIT",
            "VK_IMAGE_CREATE_SPARSE_ALIASED_BIT",
        ];
        let keeps_allocations = keeps_allocations(plan);
        let lowers_sparse_binding =
            !keeps_allocations && !truly_sparse.iter().any(|name| plan.fit.needs.used.contains(name));
        if lowers_sparse_binding {
            plan.lower(Lowered::Feature("sparseBinding"));
            plan.lower(Lowered::Feature("sparseResidencyAliased"));
        }
        Self { keeps_allocations, lowers_sparse_binding }
    }
}

fn keeps_allocations(plan: &DevicePlan<'_>) -> bool {
    let types = |memory: &vk::PhysicalDeviceMemoryProperties| -> Vec<_> {
        memory.memory_types_as_slice().iter().map(|ty| ty.property_flags).collect()
    };
    let (captured, real) = (&plan.captured.properties.limits, &plan.real.properties.limits);
    let alike = types(&plan.captured.memory) == types(&plan.real.memory)
        && real.buffer_image_granularity <= captured.buffer_image_granularity;
    plan.captured.memory.memory_type_count == 0 || alike && (plan.is_same_device() || plan.options.strict)
}
