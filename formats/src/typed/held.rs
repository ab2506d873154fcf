//! Calls that are kept, to make them later.

use ash::vk;

use super::{Call, Decoded, Issuer};
use crate::codec::arena::Arena;
use crate::dispatch::Args;
use crate::{Command, Malformed};

/// A row of calls that have no outputs. The objects that they name must outlive it.
#[derive(Default)]
pub struct HeldCalls {
    calls: Vec<(Command, *mut Args)>,
    arena: Arena,
}

impl HeldCalls {
    /// Keeps a copy of the call and of all that it leads to.
    pub fn push(&mut self, call: Call<Decoded<'_>>) {
        use super::InMemory;
        self.calls.push((call.command(), call.copy_into(&mut self.arena).source().as_ptr().cast()));
    }

    pub fn len(&self) -> usize {
        self.calls.len()
    }

    pub fn is_empty(&self) -> bool {
        self.calls.is_empty()
    }

    /// The kept calls themselves. To make one twice, hand on a copy: whoever gets a call may change it.
    pub fn iter(&self) -> impl ExactSizeIterator<Item = Call<Decoded<'_>>> + DoubleEndedIterator + Clone {
        (0..self.len()).map(|index| self.at(index))
    }

    pub fn get(&self, index: usize) -> Option<Call<Decoded<'_>>> {
        (index < self.len()).then(|| self.at(index))
    }

    fn at(&self, index: usize) -> Call<Decoded<'_>> {
        let (command, args) = self.calls[index];
        // SAFETY: the slots and all that they lead to are in the arena, which only `clear` resets.
        unsafe { Call::at(command, args) }
    }

    pub fn clear(&mut self) {
        self.calls.clear();
        self.arena.reset();
    }
}

/// Keeps commands that a pass makes itself, among the program's.
impl Issuer for &mut HeldCalls {
    type Error = Malformed;

    /// Commands for a command buffer take no device.
    fn own_device(&self) -> vk::Device {
        vk::Device::null()
    }

    unsafe fn issue(self, command: Command, mut args: Args) -> Result<u64, Malformed> {
        // SAFETY: the arguments are the command's, and `push` only reads them.
        self.push(unsafe { Call::decoded(command, &mut args) });
        Ok(0)
    }

    fn malformed(cause: Malformed) -> Malformed {
        cause
    }
}
