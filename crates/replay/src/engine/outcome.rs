//! What became of a decoded call in capture.

use ash::vk::{self, ObjectType};
use vkreplay_formats::codec::native::{HandleSlot, NativeCall};
use vkreplay_formats::schema::{Level, Returns};

/// Whether a call had no effect in capture. One that lost the device is made again, to lose it again.
pub fn failed(call: &NativeCall) -> bool {
    let (def, result) = (call.command.def(), call.captured_result());
    if def.returns != Returns::Result || result == vk::Result::SUCCESS {
        false
    } else if def.outputs_survive_errors {
        call.outputs.is_empty()
    } else {
        result.as_raw() < 0 && (result != vk::Result::ERROR_DEVICE_LOST || def.level == Level::Instance)
    }
}

/// Whether a query that never returned can be made again as it was: its objects are the driver's own, and the trace
/// gives it room for its answer.
pub fn can_ask_again(call: &NativeCall) -> bool {
    let made_by_passes =
        [ObjectType::SURFACE_KHR, ObjectType::SWAPCHAIN_KHR, ObjectType::DEVICE_MEMORY, ObjectType::QUEUE];
    !call.command.def().outputs.is_empty() && !call.inputs.iter().any(|slot| made_by_passes.contains(&slot.ty))
}

/// The objects that a call ends.
pub fn destroyed(call: &NativeCall) -> impl Iterator<Item = &HandleSlot> {
    let field = call.command.def().destroyed();
    field.into_iter().flat_map(|field| call.inputs.iter().filter(move |slot| std::ptr::eq(slot.field, field)))
}
