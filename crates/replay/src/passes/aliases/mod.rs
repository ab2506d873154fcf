//! Makes allocations that were the same memory of the host, or of one file descriptor, the same bytes again, on any device.
//!
//! Each group of them becomes one allocation, so the lower passes see only resources that overlap, and the driver needs
//! no import. That allocation must have its whole size from the start, which is why the trace is read ahead.

mod groups;

use std::collections::BTreeMap;
use std::ops::Range;
use std::rc::Rc;

use ash::vk::{self, Handle};
use rustc_hash::FxHashMap;
use vkreplay_formats::Command;
use vkreplay_formats::schema::{Class, Field, Ty};
use vkreplay_formats::typed::{Decoded, walk};
use vkreplay_state::ranges::{RangeSet, common};

pub use self::groups::AliasGroups;
use self::groups::CallNumber;
use crate::exports::Exports;
use crate::pass::{self, Below, Call, Pass, SUCCESS, view};
use crate::{Error, Result};

/// The upper bits of a member's handle, whose lower ones are its [`CallNumber`]. No pointer has them.
const OWN_HANDLES: u64 = 0x7A12 << 48;
const ZEROS: [u8; 4096] = [0; _];

pub fn plan(groups: &Rc<AliasGroups>) -> Option<Box<dyn Pass>> {
    (!groups.members.is_empty())
        .then(|| Box::new(Aliases { groups: groups.clone(), merged: FxHashMap::default() }) as _)
}

struct Aliases {
    groups: Rc<AliasGroups>,
    /// The groups that have a live member, by their index.
    merged: FxHashMap<usize, Merged>,
}

struct Merged {
    memory: vk::DeviceMemory,
    live: BTreeMap<CallNumber, Range<u64>>,
    /// Covers every member so far. The rest is still zeros.
    used: Range<u64>,
}

fn is_memory(field: &Field) -> bool {
    field.ty == Ty::Handle(vk::ObjectType::DEVICE_MEMORY)
}

fn is_memory_offset(field: &Field) -> bool {
    field.name == "memoryOffset"
}

impl Merged {
    /// Takes in a new member. What it shares with no other starts as zeros, as any allocation does.
    fn admit(&mut self, number: CallNumber, range: Range<u64>, below: &mut Below<'_>) -> Result<()> {
        let stale = common(&range, &self.used).unwrap_or_default();
        let shared = RangeSet::from_iter(self.live.values().cloned());
        for gap in shared.gaps(&stale) {
            for start in gap.clone().step_by(ZEROS.len()) {
                below.write_memory(self.memory, start, &ZEROS[..ZEROS.len().min((gap.end - start) as usize)])?;
            }
        }
        let used = if self.used.is_empty() { &range } else { &self.used };
        self.used = used.start.min(range.start)..used.end.max(range.end);
        self.live.insert(number, range);
        Ok(())
    }
}

impl Aliases {
    /// The group of a live member, and the member's bytes in it.
    fn find(&self, handle: u64) -> Option<(vk::DeviceMemory, Range<u64>)> {
        let number = handle ^ OWN_HANDLES;
        let merged = self.merged.get(&self.groups.members.get(&number)?.group)?;
        Some((merged.memory, merged.live.get(&number)?.clone()))
    }

    /// Where the host touches so many bytes.
    fn touched(&self, memory: vk::DeviceMemory, offset: u64, size: usize) -> Result<(vk::DeviceMemory, u64)> {
        let Some((group, range)) = self.find(memory.as_raw()) else { return Ok((memory, offset)) };
        match offset.checked_add(size as u64).filter(|end| *end <= range.end - range.start) {
            Some(_) => Ok((group, range.start + offset)),
            None => Err(Error::invalid("the host touches memory past the end of its allocation")),
        }
    }

    fn allocate(&mut self, call: view::AllocateMemory<Decoded<'_>>, below: &mut Below<'_>) -> Result<u64> {
        let number = below.position.call;
        let Some(member) = self.groups.members.get(&number).filter(|_| below.captured.is_some()) else {
            return below.forward(call);
        };
        if !self.merged.contains_key(&member.group) {
            let (group, index) = (&self.groups.groups[member.group], call.allocate_info().memory_type_index());
            let mut flags = vk::MemoryAllocateFlagsInfo::default().flags(vk::MemoryAllocateFlags::DEVICE_ADDRESS);
            let info = vk::MemoryAllocateInfo::default().allocation_size(group.size).memory_type_index(index);
            let mut export = vk::ExportMemoryAllocateInfo::default().handle_types(Exports::KIND);
            let info = if group.is_shared { info.push_next(&mut export) } else { info };
            call.set_allocate_info(below.arena(), &if group.addressable { info.push_next(&mut flags) } else { info });
            pass::check(Command::AllocateMemory, below.forward(call)?)?;
            let memory = call.memory();
            if let Some(placement) = below.placement() {
                placement.keep_together(memory);
                if let Some(across) = &group.across {
                    let exports = across.borrow().upgrade().unwrap_or_default();
                    across.replace(Rc::downgrade(&exports));
                    placement.share(memory, exports);
                }
            }
            self.merged.insert(member.group, Merged { memory, live: BTreeMap::new(), used: 0..0 });
        }
        let merged = self.merged.get_mut(&member.group).expect("it was made above");
        // Host addresses lay them out without contradiction, unless the program has moved a mapping meanwhile.
        let met = merged.live.iter().filter(|(_, other)| common(other, &member.range).is_some());
        let met = met.map(|(number, other)| (*number, i128::from(member.range.start) - i128::from(other.start)));
        if !met.eq(member.overlaps.iter().copied()) {
            return Err(Error::failed("allocations that share memory of the host cannot be laid out in one"));
        }
        merged.admit(number, member.range.clone(), below)?;
        call.set_memory(vk::DeviceMemory::from_raw(OWN_HANDLES | number));
        Ok(SUCCESS)
    }

    /// The memory to free along with an allocation, if any.
    fn free(&mut self, handle: vk::DeviceMemory) -> Option<vk::DeviceMemory> {
        let number = handle.as_raw() ^ OWN_HANDLES;
        let Some(member) = self.groups.members.get(&number) else { return Some(handle) };
        let merged = self.merged.get_mut(&member.group)?;
        merged.live.remove(&number);
        merged.live.is_empty().then(|| self.merged.remove(&member.group))?.map(|merged| merged.memory)
    }
}

/// Moves whatever names a member to the allocation of its group, in the commands of any extension.
struct Redirect<'a> {
    aliases: &'a Aliases,
    /// Where the member that was named last starts. Each `memoryOffset` directly follows its memory.
    start: u64,
}

impl walk::Visitor for Redirect<'_> {
    fn longs(&mut self, field: &'static Field, longs: &mut [u64]) {
        for long in longs {
            let start = std::mem::take(&mut self.start);
            if is_memory_offset(field) {
                *long = long.saturating_add(start);
            } else if is_memory(field)
                && let Some((memory, range)) = self.aliases.find(*long)
            {
                (*long, self.start) = (memory.as_raw(), range.start);
            }
        }
    }
}

impl Pass for Aliases {
    fn claims(&self, command: Command) -> bool {
        command == Command::AllocateMemory || command.def().class != Class::Query && walk::can_hold(command, &is_memory)
    }

    fn call(&mut self, call: Call<'_>, below: &mut Below<'_>) -> Result<u64> {
        match call {
            Call::AllocateMemory(call) => return self.allocate(call, below),
            Call::FreeMemory(call) => match self.free(call.memory()) {
                Some(memory) => call.set_memory(memory),
                None => return Ok(SUCCESS),
            },
            _ => walk::inputs(call, &mut Redirect { aliases: self, start: 0 }),
        }
        below.forward(call)
    }

    fn write_memory(
        &mut self,
        memory: vk::DeviceMemory,
        offset: u64,
        bytes: &[u8],
        below: &mut Below<'_>,
    ) -> Result<()> {
        let (memory, offset) = self.touched(memory, offset, bytes.len())?;
        below.write_memory(memory, offset, bytes)
    }

    fn read_memory(
        &mut self,
        memory: vk::DeviceMemory,
        offset: u64,
        bytes: &mut [u8],
        below: &mut Below<'_>,
    ) -> Result<()> {
        let (memory, offset) = self.touched(memory, offset, bytes.len())?;
        below.read_memory(memory, offset, bytes)
    }

    fn is_cached(&mut self, memory: vk::DeviceMemory, below: &mut Below<'_>) -> bool {
        below.is_cached(self.find(memory.as_raw()).map_or(memory, |(group, _)| group))
    }
}

#[cfg(test)]
mod tests {
    use vkreplay_formats::schema::{COMMANDS, STRUCTS};

    use super::*;

    #[test]
    fn each_memory_offset_directly_follows_its_memory() {
        let lists = STRUCTS.iter().map(|def| def.fields).chain(COMMANDS.iter().map(|def| def.inputs));
        let pairs = lists.flat_map(|fields| fields.windows(2)).filter(|pair| is_memory_offset(&pair[1]));
        let before: Vec<&Field> = pairs.map(|pair| &pair[0]).collect();
        assert!(before.len() >= 6 && before.into_iter().all(is_memory));
    }
}
