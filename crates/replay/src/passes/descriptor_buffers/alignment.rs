//! Whether the captured buffer descriptors are aligned well enough for this device.

use std::collections::BTreeSet;

use ash::vk::DescriptorType as Type;
use vkreplay_formats::Command;

use crate::device::DevicePlan;
use crate::passes::lowering::alignments::Alignments;
use crate::passes::prescan;

const KINDS: [(Type, &str); 4] = [
    (Type::UNIFORM_BUFFER, "pUniformBuffer"),
    (Type::STORAGE_BUFFER, "pStorageBuffer"),
    (Type::UNIFORM_TEXEL_BUFFER, "pUniformTexelBuffer"),
    (Type::STORAGE_TEXEL_BUFFER, "pStorageTexelBuffer"),
];

/// Reads the trace ahead if this device asks for more than the captured one did. Only plain sets can be mended.
pub fn is_too_fine(plan: &DevicePlan<'_>) -> bool {
    let alignments = Alignments::new(plan);
    if KINDS.iter().all(|(ty, _)| alignments.of(*ty) == 1) {
        return false;
    }
    let (mut starts, mut is_too_fine) = (BTreeSet::new(), false);
    let wanted = |command| matches!(command, Command::GetBufferDeviceAddress | Command::GetDescriptorEXT);
    prescan::any(plan.trace, wanted, |call| {
        let (command, call) = (call.command(), call.value());
        if command == Command::GetBufferDeviceAddress {
            starts.insert(call.result().u64());
            return false;
        }
        let info = call.get("pDescriptorInfo");
        let Some((ty, member)) = KINDS.iter().find(|(ty, _)| ty.as_raw() == info.get("type").i32()) else {
            return false;
        };
        // Its buffer may move to any aligned address, or keep its place in its memory.
        let address = info.get(member).get("address").u64();
        let start = starts.range(..=address).next_back().copied().unwrap_or(0);
        is_too_fine = !(address | start).is_multiple_of(alignments.of(*ty));
        is_too_fine
    });
    is_too_fine
}
