//! The fast path of most calls: from the words straight to the driver.

use ash::vk::ObjectType;
use vkreplay_formats::codec::hot;
use vkreplay_formats::container::Records;
use vkreplay_formats::{Call, Command, Id, dispatch};

use super::Replayer;
use super::table::Scope;
use crate::{Position, crash};

/// A command buffer and what its calls need, looked up once for a run of them.
struct Target<'a> {
    id: u32,
    handle: u64,
    objects: Scope<'a>,
    routes: &'a [u64; Command::COUNT],
    functions: &'a dispatch::Table,
}

impl Target<'_> {
    /// `None` leaves the call to the path through the passes.
    #[inline(always)]
    fn issue(&self, call: &Call<'_>) -> Option<()> {
        let (first, words) = call.words.split_first()?;
        if *first != self.id || self.routes[call.command as usize] != 0 || !call.returned {
            return None;
        }
        let function = self.functions.get(call.command)?;
        // SAFETY: the function and the objects are those of the command buffer's device.
        unsafe { hot::issue(call.command, words, &self.objects, function, self.handle) }
    }
}

impl Replayer {
    #[inline(always)]
    fn target(&self, id: u32) -> Option<Target<'_>> {
        let buffer = self.objects.get(Id(id)).filter(|object| object.ty == ObjectType::COMMAND_BUFFER)?;
        let shared = &self.chains.get(buffer.owner as usize)?.as_ref()?.shared;
        let (objects, routes, functions) = (self.objects.of(buffer.owner), &*shared.routes, &*shared.driver.table);
        Some(Target { id, handle: buffer.handle, objects, routes, functions })
    }

    #[inline(always)]
    pub(super) fn issue_directly(&self, call: &Call<'_>) -> Option<()> {
        self.target(*call.words.first()?)?.issue(call)
    }

    /// Plays those of the next records that go straight to one command buffer, quicker than [`Replayer::play`] would.
    #[inline(never)]
    pub fn play_hot_calls(&mut self, records: &mut Records) {
        let target = records.peek_argument().filter(|_| !self.balance.parallel).and_then(|id| self.target(id));
        let Some(target) = target else { return };
        let (thread, mut position) = (self.balance.current, self.position);
        records.take_plain_calls(
            #[inline(always)]
            |call| {
                position = Position { call: call.number, command: Some(call.command), ..position };
                crash::enter(position);
                call.thread == thread && target.issue(&call).is_some()
            },
        );
        self.position = position;
    }
}
