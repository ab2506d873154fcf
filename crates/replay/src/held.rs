//! Calls that a pass keeps, to send them down later.

use vkreplay_formats::Command;
use vkreplay_formats::codec::arena::Arena;
use vkreplay_formats::dispatch::Args;

use crate::walk::{self, Visitor};

struct Copier<'a>(&'a mut Arena);

impl Visitor for Copier<'_> {
    unsafe fn pointer(&mut self, target: *mut u8, bytes: usize) -> *mut u8 {
        // SAFETY: the walk's promise.
        self.0.copy(unsafe { std::slice::from_raw_parts(target, bytes) })
    }
}

/// A copy of a call's inputs and of all that they lead to, which lasts as long as the arena's other contents.
///
/// # Safety
/// As [`walk::inputs`].
pub unsafe fn deep_copy(command: Command, args: &Args, arena: &mut Arena) -> Args {
    let mut copy = *args;
    // SAFETY: the caller's promise. Each pointer is replaced before it is followed, so the original is only read.
    unsafe { walk::inputs(command, &mut copy, &mut Copier(arena)) };
    copy
}

/// A row of calls that have no outputs. The objects that they name must outlive it.
#[derive(Default)]
pub struct HeldCalls {
    calls: Vec<(Command, Args)>,
    arena: Arena,
}

impl HeldCalls {
    /// # Safety
    /// As [`walk::inputs`].
    pub unsafe fn push(&mut self, command: Command, args: &Args) {
        // SAFETY: the caller's promise.
        self.calls.push((command, unsafe { deep_copy(command, args, &mut self.arena) }));
    }

    /// A lower pass may change what the arguments lead to: to send a call down twice, send a [`deep_copy`].
    pub fn calls(&self) -> &[(Command, Args)] {
        &self.calls
    }

    pub fn clear(&mut self) {
        self.calls.clear();
        self.arena.reset();
    }
}
