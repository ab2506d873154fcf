//! Whether the captured buffer descriptors are aligned well enough for this device.

use std::collections::BTreeSet;

use ash::vk::DescriptorType as Type;
use vkreplay_formats::Command;
use vkreplay_formats::typed::Call;
use vkreplay_state::opaque::Request;

use crate::passes::lowering::alignments::Alignments;
use crate::passes::prescan;
use crate::setup::DevicePlan;

const TYPES: [Type; 4] =
    [Type::UNIFORM_BUFFER, Type::STORAGE_BUFFER, Type::UNIFORM_TEXEL_BUFFER, Type::STORAGE_TEXEL_BUFFER];

/// Reads the trace ahead if this device asks for more than the captured one did. Only plain sets can be realigned.
pub fn has_misaligned_descriptor(plan: &DevicePlan<'_>) -> bool {
    let alignments = Alignments::new(plan);
    if TYPES.iter().all(|ty| alignments.of(*ty) == 1) {
        return false;
    }
    let mut starts = BTreeSet::new();
    let wanted = |command| matches!(command, Command::GetBufferDeviceAddress | Command::GetDescriptorEXT);
    prescan::any(plan.trace, wanted, |call| {
        let Call::GetDescriptorEXT(call) = call else {
            starts.insert(call.value().result().u64());
            return false;
        };
        let Request { ty, address, .. } = Request::parse(call.descriptor_info());
        // Its buffer may move to any aligned address, or keep its place in its memory.
        let start = starts.range(..=address).next_back().copied().unwrap_or(0);
        TYPES.contains(&ty) && !(address | start).is_multiple_of(alignments.of(ty))
    })
}
