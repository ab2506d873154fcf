//! The general path of a call: the hooks before it, its record, the next layer, and the hooks after it.

use ash::vk::{self, Handle, ObjectType};
use vkreplay_formats::codec::arena::Arena;
use vkreplay_formats::codec::encode;
use vkreplay_formats::container::journal::Order;
use vkreplay_formats::dispatch::{self, Args, returned};
use vkreplay_formats::record::kind;
use vkreplay_formats::schema::{Class, Returns};
use vkreplay_formats::{Command, Id, Malformed};

use crate::hot::Target;
use crate::names::{self, Names};
use crate::owner::{Owner, key_of};
use crate::shield::Hold;
use crate::thread::{Lease, Thread};
use crate::{details, frames, implied, loader, memory, offer, pinning, updates};

/// A call on its way through the layer.
pub struct Call<'a> {
    pub command: Command,
    /// As the trace has them.
    pub args: &'a Args,
    pub owner: &'a Owner,
    pub thread: &'a mut Thread,
    /// What the next layer gets instead of `args`, with room for what it leads to.
    pub changed: Option<Box<(Args, Arena)>>,
    /// The return value, if a hook has carried the call out and the next layer is not to get it.
    pub answer: Option<u64>,
    /// The words that end the frame, if this call ends one.
    pub frame_end: Option<Vec<u32>>,
    /// The flags of its record, once its inputs are encoded.
    flags: Option<u32>,
}

/// Calls the next layer.
///
/// # Safety
/// `args` must be valid for the command, and its first an object of `owner`.
#[inline]
pub unsafe fn call_next(owner: &Owner, command: Command, args: &Args) -> u64 {
    // SAFETY: the caller's promise.
    unsafe {
        match command {
            Command::CreateDevice => loader::create_device(owner, args),
            _ => owner.table.call(command, args).unwrap_or(returned(vk::Result::ERROR_EXTENSION_NOT_PRESENT)),
        }
    }
}

/// What every entry point does.
///
/// # Safety
/// `given` must be the program's arguments for the command.
pub unsafe fn intercept(command: Command, given: &[u64]) -> u64 {
    let mut args = dispatch::args(given);
    // SAFETY: the caller's promise. An owner that is being destroyed is held until the call's end.
    unsafe {
        if command == Command::CreateInstance {
            return loader::create_instance(&args);
        }
        let Some(owner) = Owner::of(args[0]) else { return 0 };
        let capture = owner.capture;
        // Declared first, so that the shield stays up until all else is dropped.
        let mut lease = if capture.is_absent() { None } else { Lease::take(capture) };
        if command == Command::UpdateDescriptorSets
            && let Some(thread) = lease.as_deref_mut()
            && updates::record(&mut Call::new(command, &args, owner, thread)).is_some()
        {
            return 0;
        }
        let _whole = must_be_whole(command).then(Hold::new);
        let ranges = capture.ranges.as_ref().zip(lease.as_ref().and_then(|thread| thread.seats));
        let admission =
            ranges.and_then(|(ranges, seats)| capture.guard(|| Ok(ranges.admit(seats, owner, command, &args))));
        let ends_owner = matches!(command, Command::DestroyDevice | Command::DestroyInstance);
        let _held = ends_owner.then(|| Owner::unregister(key_of(args[0])));
        let Some(thread) = lease.as_deref_mut() else { return call_next(owner, command, &args) };

        // Work that is deferred would read its arguments and write its outputs after the call is recorded.
        let was_deferred = command == Command::CreateRayTracingPipelinesKHR && std::mem::take(&mut args[1]) != 0;
        let _texels = capture.guard(|| Ok(crate::raw_texels::unpack(owner, command, &mut args)));
        let mut call = Call::new(command, &args, owner, thread);
        let locks = (pinning::lock(owner, command), memory::keep_in_order(owner, command));
        let result = call.run();
        drop(locks);
        drop(admission);
        if let Some((ranges, _)) = ranges.filter(|_| call.frame_end.is_some()) {
            capture.guard(|| {
                ranges.frame_ended(capture);
                Ok(())
            });
        }
        match result {
            0 if was_deferred => returned(vk::Result::OPERATION_NOT_DEFERRED_KHR),
            result => result,
        }
    }
}

/// Whether the layer acts on a call before the driver does, so that its thread must not be ended in between.
#[inline]
fn must_be_whole(command: Command) -> bool {
    matches!(command.def().class, Class::Early | Class::Destroy) || command == Command::ResetDescriptorPool
}

pub fn past_limit(command: Command, limit: Malformed) -> String {
    format!("a call of {} cannot be recorded: {limit}", command.name())
}

/// Every unsafe method needs `args` to be valid for the command.
impl<'a> Call<'a> {
    pub fn new(command: Command, args: &'a Args, owner: &'a Owner, thread: &'a mut Thread) -> Self {
        Self { command, args, owner, thread, changed: None, answer: None, frame_end: None, flags: None }
    }

    /// The arguments for the next layer, to change them.
    pub fn change(&mut self) -> &mut (Args, Arena) {
        self.changed.get_or_insert_with(|| Box::new((*self.args, Arena::default())))
    }

    /// The structure that an argument points to.
    ///
    /// # Safety
    /// It must be a `T`, and not null.
    #[inline]
    pub unsafe fn pointee<T>(&self, index: usize) -> &'a T {
        // SAFETY: the caller's promise.
        unsafe { &*(self.args[index] as *const T) }
    }

    /// The array whose count and pointer are the argument at `index` and the next.
    ///
    /// # Safety
    /// They must be that, for elements of type `T`.
    #[inline]
    pub unsafe fn array<T>(&self, index: usize) -> &'a [T] {
        // SAFETY: the caller's promise.
        unsafe { vkreplay_formats::codec::raw::slice(self.args[index + 1] as *const T, self.args[index] as u32) }
    }

    #[inline]
    pub fn handle<H: Handle>(&self, index: usize) -> H {
        H::from_raw(self.args[index])
    }

    #[inline]
    unsafe fn run(&mut self) -> u64 {
        let (capture, class) = (self.owner.capture, self.command.def().class);
        // SAFETY: the caller's promise. Mapped memory has guards of its own, as it must work whatever else fails.
        unsafe {
            capture.guard(|| memory::before(self));
            if class == Class::Record {
                return self.record_into_command_buffer();
            }
            self.thread.target = Target::NONE;
            capture.guard(|| {
                frames::before(self)?;
                implied::before(self)?;
                pinning::before(self);
                self.begin()
            });
            self.lower_shield();
            let args = self.changed.as_ref().map_or(self.args, |changed| &changed.0);
            let escorted = || {
                let escort = &capture.ranges.as_ref()?.escort;
                capture.guard(|| Ok(escort.call(self.owner, self.command, args)))?
            };
            let result = self.answer.or_else(escorted).unwrap_or_else(|| offer::call(self.owner, self.command, args));
            capture.guard(|| self.end(result).map(|()| frames::after(self, result)));
            capture.guard(|| memory::after(self, result));
            result
        }
    }

    /// The driver may wait for ever. But the front of a long call is in the trace already, and its rest has to follow.
    #[inline]
    fn lower_shield(&self) {
        if self.flags != Some(kind::CONTINUED) {
            crate::shield::lower();
        }
    }

    #[inline]
    unsafe fn record_into_command_buffer(&mut self) -> u64 {
        let capture = self.owner.capture;
        let order = self.thread.aim_at(self.owner, self.args[0]);
        // SAFETY: the caller's promise.
        unsafe {
            if capture.is_recording() {
                capture.guard(|| self.encode_inputs().map(|()| self.stage()));
            }
            self.lower_shield();
            let result = call_next(self.owner, self.command, self.args);
            if let Some(flags) = self.flags {
                self.thread.leave_driver();
                capture.guard(|| {
                    self.encode_outputs(result)?;
                    self.thread.publish_call(order, self.command, flags);
                    Ok(())
                });
            }
            result
        }
    }

    /// Records the inputs, and forgets the handles that the driver is about to free.
    pub unsafe fn begin(&mut self) -> Result<(), String> {
        let class = self.command.def().class;
        // SAFETY: the caller's promise.
        unsafe {
            // Mapped memory goes on needing ids once the capture has stopped.
            if self.owner.capture.is_recording() || class == Class::Create {
                self.encode_inputs()?;
            }
            names::forget(self);
            if class != Class::Early {
                self.stage();
            } else if self.flags.is_some() {
                self.encode_outputs(0)?;
                if matches!(self.command, Command::QueueSubmit | Command::QueueSubmit2 | Command::QueuePresentKHR) {
                    self.owner.capture.note_submission();
                }
                self.thread.publish_call(Order::Step, self.command, 0);
                self.thread.producer.as_ref().inspect(|producer| producer.enter_published_call());
                // The frame may reach the screen, and the process die, before the call returns.
                if let Some(pictures) = &self.frame_end {
                    self.thread.publish(kind::FRAME_END, pictures);
                }
            }
        }
        Ok(())
    }

    /// Records the outputs, and learns about what the call made.
    pub unsafe fn end(&mut self, result: u64) -> Result<(), String> {
        let def = self.command.def();
        self.thread.leave_driver();
        // SAFETY: the caller's promise, and the call has returned.
        unsafe {
            match self.flags {
                Some(_) if def.class == Class::Early && result == 0 => {}
                Some(_) if def.class == Class::Early => self.thread.publish(kind::OUTCOME, &[result as u32]),
                Some(flags) => {
                    if let Some(described) = (result == 0 && flags == 0).then(|| pinning::described(self)).flatten() {
                        self.encode(&described)?;
                    }
                    self.encode_outputs(result)?;
                    self.thread.publish_call(Order::Step, self.command, flags);
                }
                None => {}
            }
            if !self.thread.ended.is_empty() {
                self.owner.capture.objects.release(&mut self.thread.ended);
            }
            if def.returns != Returns::Result || result as i32 >= 0 || def.outputs_survive_errors {
                details::learn(self);
                implied::after(self)?;
            }
        }
        Ok(())
    }

    #[inline]
    unsafe fn encode_inputs(&mut self) -> Result<(), String> {
        debug_assert!(self.owner.capture.settings.planted_panic != Some(self.command));
        // SAFETY: the caller's promise.
        unsafe { self.encode(self.args) }
    }

    #[inline]
    unsafe fn encode(&mut self, args: &Args) -> Result<(), String> {
        self.thread.words.clear();
        let mut names = Names::new(self.owner, self.command);
        // SAFETY: the caller's promise.
        unsafe { encode::inputs(self.command, args, &mut names, &mut self.thread.words) }
            .map_err(|limit| past_limit(self.command, limit))?;
        self.flags = Some(0);
        Ok(())
    }

    #[inline]
    unsafe fn encode_outputs(&mut self, result: u64) -> Result<(), String> {
        let mut names = Names::new(self.owner, self.command);
        // SAFETY: the caller's promise.
        unsafe {
            names.adopt(self.args, result);
            encode::outputs(self.command, self.args, result, &mut names, &mut self.thread.words)
        }
        .map_err(|limit| past_limit(self.command, limit))?;
        if names.ran_out {
            Err(format!("the program has more than {} objects", vkreplay_formats::limits::MAX_ID))
        } else {
            Ok(())
        }
    }

    /// Leaves the inputs where a crash inside the driver will find them.
    #[inline]
    fn stage(&mut self) {
        let (Some(flags), command) = (&mut self.flags, self.command) else { return };
        self.thread.record(|producer, words| {
            *flags = producer.spill(words)?;
            producer.stage(kind::call(command) | *flags, words)
        });
    }

    /// The id of the object of this type that an argument holds.
    pub fn id(&self, ty: ObjectType, index: usize) -> Id {
        self.owner.capture.objects.id(self.owner.scope, ty, self.args[index])
    }
}
