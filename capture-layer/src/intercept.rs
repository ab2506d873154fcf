//! The general path of a call: the hooks before it, its record, the next layer, and the hooks after it.

use ash::vk::{self, Handle};
use vkreplay_formats::Command;
use vkreplay_formats::container::journal::Order;
use vkreplay_formats::dispatch::{self, returned};
use vkreplay_formats::record::kind;
use vkreplay_formats::schema::{Class, Returns};
use vkreplay_formats::typed::{Call, Native, view};

use crate::arguments::{Arguments, dispatchable};
use crate::call::Intercepted;
use crate::context::dispatch_key;
use crate::layer_data::{DeviceData, LayerData};
use crate::names::{self, Names};
use crate::process::Process;
use crate::ranges::Ranges;
use crate::shield::{self, Hold};
use crate::thread::{Lease, Target, Thread};
use crate::{
    capture_replay, creations, device_queries, frames, implied, layer_chain, memory, raw_texels, sharing, updates,
};

/// What every entry point does.
///
/// # Safety
/// `given` must be the program's arguments for the command.
pub unsafe fn intercept(command: Command, given: &[u64]) -> u64 {
    let args = dispatch::args(given);
    // SAFETY: Vulkan has the program give valid arguments, and keep their objects alive for the length of the call. The
    // data of an instance or a device that the call destroys is held until its end.
    unsafe {
        let typed = Call::native(command, &args);
        if let Call::CreateInstance(create) = typed {
            return create_instance(create);
        }
        let Some(data) = LayerData::of(dispatchable(typed)) else { return 0 };
        let capture = data.context.capture;
        // Declared first, so that the shield stays up until all else is dropped.
        let mut lease = if capture.is_absent() { None } else { Lease::take(capture) };
        let mut _held = None;
        let unregister = || _held = LayerData::unregister(dispatch_key(dispatchable(typed)));
        pass_through(typed, data, lease.as_deref_mut(), unregister)
    }
}

/// The call is recorded only once it has succeeded, as there is no context before that.
fn create_instance(create: view::CreateInstance<Native<'_>>) -> u64 {
    let process = Process::get_or_start();
    let (capture, ranges) = (process.capture, process.ranges.as_ref());
    let data = match layer_chain::create_instance(capture, create) {
        Ok(data) => data,
        Err(result) => return result,
    };
    if let Some(mut thread) = (!capture.is_absent()).then(|| Lease::take(capture)).flatten() {
        thread.target = Target::NONE;
        let call = Intercepted::new(create.into(), &data.context, &mut thread);
        let mut record = CallRecord { call, device: None, ranges, flags: None };
        capture.guard(|| record.begin().and_then(|()| record.end(0)));
    }
    0
}

#[inline]
fn pass_through(
    typed: Call<Native<'_>>,
    data: &LayerData,
    mut thread: Option<&mut Thread>,
    unregister: impl FnOnce(),
) -> u64 {
    let (command, context, device) = (typed.command(), &*data.context, data.device.as_ref());
    let capture = context.capture;
    if let Call::UpdateDescriptorSets(update) = typed
        && let Some((thread, device)) = thread.as_deref_mut().zip(device)
        && updates::record(update, context, &device.memory, thread).is_some()
    {
        return 0;
    }
    let _whole = must_be_whole(command).then(Hold::new);
    let gate_slots = thread.as_ref().and_then(|thread| thread.gate_slots);
    let ranges = gate_slots.and_then(|_| Process::current()?.ranges.as_ref());
    let entered = ranges.zip(gate_slots).and_then(|(it, slots)| capture.guard(|| Ok(it.enter(slots, context, typed))));
    if matches!(command, Command::DestroyDevice | Command::DestroyInstance) {
        unregister();
    }
    let Some(thread) = thread else {
        return match typed {
            Call::CreateDevice(create) => layer_chain::create_device(&data.context, create),
            _ => context.forward(typed),
        };
    };

    let undeferred = without_deferral(typed);
    let unpacked = capture.guard(|| Ok(raw_texels::unpack(context, typed))).flatten();
    let typed = undeferred.as_ref().or(unpacked.as_ref()).map_or(typed, |changed| changed.call());
    let caches = device.and_then(|device| device.caches.as_ref());
    let with_code = caches.and_then(|caches| capture.guard(|| caches.with_code(typed))).flatten();
    let typed = with_code.as_ref().map_or(typed, |changed| changed.call());
    let mut record = CallRecord { call: Intercepted::new(typed, context, thread), device, ranges, flags: None };
    let locks =
        device.map(|it| (capture_replay::keep_in_order(it, command), memory::keep_in_order(&it.memory, command)));
    let result = record.run(data);
    drop(locks);
    drop(entered);
    if let Some(ranges) = ranges.filter(|_| record.call.frame_end.is_some()) {
        capture.guard(|| {
            ranges.frame_ended();
            Ok(())
        });
    }
    match result {
        0 if undeferred.is_some() => returned(vk::Result::OPERATION_NOT_DEFERRED_KHR),
        result => result,
    }
}

/// Whether the layer acts on a call before the driver does, so that its thread must not be ended in between.
#[inline]
fn must_be_whole(command: Command) -> bool {
    matches!(command.def().class, Class::Early | Class::Destroy) || command == Command::ResetDescriptorPool
}

/// Work that is deferred would read its arguments and write its outputs after the call is recorded.
#[inline]
fn without_deferral(typed: Call<Native<'_>>) -> Option<Box<Arguments<'_>>> {
    matches!(typed, Call::CreateRayTracingPipelinesKHR(it) if !it.deferred_operation().is_null()).then(|| {
        let mut changed = Arguments::new(typed);
        changed.clear_handles(vk::ObjectType::DEFERRED_OPERATION_KHR);
        changed
    })
}

/// A call that is being recorded.
struct CallRecord<'a> {
    call: Intercepted<'a>,
    device: Option<&'a DeviceData>,
    ranges: Option<&'a Ranges>,
    /// The flags of its record, once its inputs are encoded.
    flags: Option<u32>,
}

impl CallRecord<'_> {
    #[inline]
    fn run(&mut self, data: &LayerData) -> u64 {
        let (context, device, ranges) = (self.call.context, self.device, self.ranges);
        let capture = context.capture;
        let sharing = device.filter(|device| device.shared.is_some());
        sharing.and_then(|device| capture.guard(|| sharing::before(&mut self.call, device)));
        // Mapped memory has guards of its own, as it must work whatever else fails.
        device.and_then(|device| capture.guard(|| memory::before(&device.memory, &mut self.call)));
        if self.call.command().def().class == Class::Record {
            return self.record_into_command_buffer();
        }
        self.call.thread.target = Target::NONE;
        capture.guard(|| {
            device.inspect(|device| frames::before(&mut self.call, device, ranges));
            implied::before(&mut self.call, ranges)?;
            capture_replay::before(&mut self.call, device);
            self.begin()
        });
        self.lower_shield();
        let sent = self.call.sent();
        let by_snapshot_hooks = || ranges.and_then(|it| capture.guard(|| Ok(it.hooks.call(context, sent))))?;
        let caches = device.and_then(|device| device.caches.as_ref());
        let by_caches = || caches.and_then(|caches| capture.guard(|| Ok(caches.answer(context, sent))))?;
        let result = self.call.answer.or_else(by_caches).or_else(by_snapshot_hooks).unwrap_or_else(|| match sent {
            Call::CreateDevice(create) => layer_chain::create_device(&data.context, create),
            _ => device_queries::forward(context, sent),
        });
        caches.and_then(|caches| {
            capture.guard(|| {
                caches.after(sent, result);
                Ok(())
            })
        });
        capture.guard(|| self.end(result).map(|()| frames::after(&self.call, ranges, result)));
        device.and_then(|device| capture.guard(|| memory::after(&device.memory, &mut self.call, result)));
        sharing.and_then(|device| capture.guard(|| sharing::after(&mut self.call, device, result)));
        result
    }

    /// The driver may wait for ever. But the front of a long call is in the trace already, and its rest has to follow.
    #[inline]
    fn lower_shield(&self) {
        if self.flags != Some(kind::CONTINUED) {
            shield::lower();
        }
    }

    #[inline]
    fn record_into_command_buffer(&mut self) -> u64 {
        let (context, typed) = (self.call.context, self.call.typed);
        let order = self.call.thread.record_into(context, dispatchable(typed));
        if context.capture.is_recording() {
            context.capture.guard(|| self.encode_inputs(typed).map(|()| self.stage()));
        }
        self.lower_shield();
        let result = context.forward(typed);
        if let Some(flags) = self.flags {
            self.call.thread.leave_driver();
            context.capture.guard(|| self.publish(result, order, flags));
        }
        result
    }

    /// Records the inputs, and forgets the handles that the driver is about to free.
    fn begin(&mut self) -> Result<(), String> {
        let (capture, command) = (self.call.context.capture, self.call.command());
        let class = command.def().class;
        // Mapped memory goes on needing ids once the capture has stopped.
        if capture.is_recording() || class == Class::Create {
            self.encode_inputs(self.call.typed)?;
        }
        names::forget(&mut self.call);
        if class != Class::Early {
            self.stage();
        } else if self.flags.is_some() {
            if matches!(command, Command::QueueSubmit | Command::QueueSubmit2 | Command::QueuePresentKHR) {
                capture.note_submission();
            }
            self.publish(0, Order::Step, 0)?;
            self.call.thread.producer.as_ref().inspect(|producer| producer.enter_published_call());
            // The frame may reach the screen, and the process die, before the call returns.
            if let Some(pictures) = &self.call.frame_end {
                self.call.thread.publish(kind::FRAME_END, pictures);
            }
        }
        Ok(())
    }

    /// Records the outputs, and learns about what the call made.
    fn end(&mut self, result: u64) -> Result<(), String> {
        let def = self.call.command().def();
        self.call.thread.leave_driver();
        match self.flags {
            Some(_) if def.class == Class::Early && result == 0 => {}
            Some(_) if def.class == Class::Early => self.call.thread.publish(kind::OUTCOME, &[result as u32]),
            Some(flags) => {
                let device = self.device.filter(|_| result == 0 && flags == 0);
                if let Some(with_address) = device.and_then(|device| capture_replay::with_address(&self.call, device)) {
                    self.encode_inputs(with_address.call())?;
                }
                self.publish(result, Order::Step, flags)?;
            }
            None => {}
        }
        if !self.call.thread.ended.is_empty() {
            self.call.context.capture.objects.release(&mut self.call.thread.ended);
        }
        if def.returns != Returns::Result || result as i32 >= 0 || def.outputs_survive_errors {
            creations::after(&self.call);
            implied::after(&mut self.call, self.device, self.ranges);
        }
        Ok(())
    }

    #[inline]
    fn encode_inputs(&mut self, typed: Call<Native<'_>>) -> Result<(), String> {
        debug_assert!(self.call.context.capture.settings.planted_panic != Some(typed.command()));
        self.call.thread.words.clear();
        Names::new(self.call.context, typed).encode_inputs(&mut self.call.thread.words)?;
        self.flags = Some(0);
        Ok(())
    }

    /// Adds the outputs to the inputs, and gives the call its place in the trace.
    #[inline]
    fn publish(&mut self, result: u64, order: Order, flags: u32) -> Result<(), String> {
        let Intercepted { typed, context, thread, .. } = &mut self.call;
        Names::new(context, *typed).encode_outputs(result, &mut thread.words)?;
        self.ranges.inspect(|ranges| ranges.hooks.observe(typed.command(), &thread.words));
        thread.publish_call(order, typed.command(), flags);
        Ok(())
    }

    /// Leaves the inputs where a crash inside the driver will find them.
    #[inline]
    fn stage(&mut self) {
        let (Some(flags), command) = (&mut self.flags, self.call.command()) else { return };
        self.call.thread.record(|producer, words| {
            *flags = producer.spill(words)?;
            producer.stage(kind::call(command) | *flags, words)
        });
    }
}
