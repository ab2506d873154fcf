//! Memory, semaphores and fences that are shared by file descriptor.
//!
//! The program's calls reach the driver as they are. The trace gets what a replay needs in place of the outside:
//!
//! - An import of a descriptor that this process exported is a memory alias ([`objects`]).
//! - Before a submission, what others can have written is read and stored: the bytes of buffers, and the texels of
//!   images as implied host copies ([`plan`], [`reading`]). If the submission waits for a signal from outside, so does
//!   the reading.
//! - A timeline value from outside is an implied `vkSignalSemaphore`. Replay drops any other wait that nothing signals.
//! - Wherever the outside may have waited for a device, an implied `vkDeviceWaitIdle` has replay do so ([`signals`]).
//!   That also orders two devices of this process, so semaphores and fences need no identity.

mod objects;
mod plan;
mod reading;
mod shared;
mod signals;

use std::sync::atomic::Ordering;

use vkreplay_formats::typed::Call;
use vkreplay_state::order::Submission;

use self::shared::Shared;
pub use self::shared::is_any_waiting;
use crate::call::Intercepted;
use crate::layer_data::DeviceData;

/// Comes before the hooks of mapped memory, and before the call is recorded.
#[inline]
pub fn before(call: &mut Intercepted<'_>, device: &DeviceData) -> Result<(), String> {
    let Some(objects) = &device.shared else { return Ok(()) };
    let shared = Shared { context: call.context, memory: &device.memory, objects };
    if let Some(commands) = call.typed.command_buffer() {
        if objects.has_images.load(Ordering::Acquire) {
            shared.note_command(commands, call.typed);
        }
        return Ok(());
    }
    match call.typed {
        Call::CreateBuffer(_) | Call::CreateImage(_) => shared.make_readable(call),
        Call::AllocateMemory(it) => call.imported = shared.file_of_import(it),
        _ if !objects.is_in_use() => {}
        Call::SignalSemaphore(_) | Call::SetEvent(_) => shared.before_host_signal(call.thread, call.typed),
        typed => match Submission::of(typed) {
            Some(submission) => return shared.before_submission(call.thread, submission),
            None => shared.before_destruction(call.thread, typed),
        },
    }
    Ok(())
}

/// For a call that has returned `result` and been recorded. It is not called for the commands of a command buffer.
#[inline]
pub fn after(call: &mut Intercepted<'_>, device: &DeviceData, result: u64) -> Result<(), String> {
    let Some(objects) = device.shared.as_ref().filter(|_| result as i32 >= 0) else { return Ok(()) };
    let shared = Shared { context: call.context, memory: &device.memory, objects };
    shared.note_object(call);
    shared.note_signals(call.thread, call.typed, result == 0)
}
