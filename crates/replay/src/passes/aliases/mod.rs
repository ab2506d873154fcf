//! Makes allocations that were the same memory of the host the same bytes again, on any device.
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
use vkreplay_formats::dispatch::{Args, pointer_mut};
use vkreplay_formats::schema::{Class, Field, StructDef, Ty};
use vkreplay_state::ranges::{RangeSet, common};

pub use self::groups::AliasGroups;
use self::groups::CallNumber;
use super::memory;
use crate::device::DevicePlan;
use crate::pass::{self, Below, Pass, SUCCESS};
use crate::{Error, Result, walk};

/// The upper bits of a member's handle, whose lower ones are its [`CallNumber`]. No pointer has them.
const OWN_HANDLES: u64 = 0x7A12 << 48;
const ZEROS: [u8; 4096] = [0; _];

pub fn plan(plan: &mut DevicePlan<'_>) -> Result<Option<Box<dyn Pass>>> {
    let groups = plan.fit.alias_groups.clone();
    Ok((!groups.members.is_empty())
        .then(|| Box::new(Aliases { groups, merged: FxHashMap::default() }) as Box<dyn Pass>))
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

    /// # Safety
    /// The arguments must be those of `vkAllocateMemory`.
    unsafe fn allocate(&mut self, args: &mut Args, below: &mut Below<'_>) -> Result<u64> {
        let number = below.position.call;
        let Some(member) = self.groups.members.get(&number).filter(|_| below.captured.is_some()) else {
            // SAFETY: the arguments are as they came.
            return unsafe { below.forward_raw(Command::AllocateMemory, args) };
        };
        let handle = args[3];
        if !self.merged.contains_key(&member.group) {
            let group = &self.groups.groups[member.group];
            let mut flags = vk::MemoryAllocateFlagsInfo::default().flags(vk::MemoryAllocateFlags::DEVICE_ADDRESS);
            // SAFETY: the second argument leads to the program's info and the fourth to a handle. The info that takes
            // the place of the first outlives the call.
            let memory = unsafe {
                let index = pass::pointee::<vk::MemoryAllocateInfo>(args[1])?.memory_type_index;
                let info = vk::MemoryAllocateInfo::default().allocation_size(group.size).memory_type_index(index);
                let mut info = if group.addressable { info.push_next(&mut flags) } else { info };
                args[1] = pointer_mut(&mut info);
                pass::check(Command::AllocateMemory, below.forward_raw(Command::AllocateMemory, args)?)?;
                *pass::pointee(handle)?
            };
            memory::with(below, |pass| pass.keep_together(memory));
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
        // SAFETY: this was the fourth argument, which leads to a handle.
        *unsafe { pass::pointee(handle) }? = OWN_HANDLES | number;
        Ok(SUCCESS)
    }

    /// The memory to free along with an allocation, if any.
    fn free(&mut self, handle: u64) -> Option<u64> {
        let number = handle ^ OWN_HANDLES;
        let Some(member) = self.groups.members.get(&number) else { return Some(handle) };
        let merged = self.merged.get_mut(&member.group)?;
        merged.live.remove(&number);
        merged.live.is_empty().then(|| self.merged.remove(&member.group))?.map(|merged| merged.memory.as_raw())
    }
}

/// Moves whatever names a member to its group.
impl walk::Visitor for Aliases {
    unsafe fn structure(&mut self, def: &'static StructDef, base: *mut u8) {
        let place = |field: &Field| base.wrapping_add(field.offset.into()).cast::<u64>();
        let memory = def.fields.iter().find(|field| is_memory(field));
        if let Some((memory, offset)) = memory.zip(def.fields.iter().find(|field| field.name == "memoryOffset")) {
            // SAFETY: both are 64-bit members of the writable structure at `base`.
            let (memory, offset) = unsafe { (*place(memory), &mut *place(offset)) };
            *offset = offset.saturating_add(self.find(memory).map_or(0, |(_, range)| range.start));
        }
    }

    unsafe fn scalars(&mut self, field: &'static Field, first: *mut u8, count: usize) {
        if is_memory(field) {
            // SAFETY: the walk gives so many writable elements, and a handle has 64 bits.
            for handle in unsafe { std::slice::from_raw_parts_mut(first.cast::<u64>(), count) } {
                *handle = self.find(*handle).map_or(*handle, |(group, _)| group.as_raw());
            }
        }
    }
}

impl Pass for Aliases {
    fn claims(&self, command: Command) -> bool {
        command == Command::AllocateMemory || command.def().class != Class::Query && walk::can_hold(command, &is_memory)
    }

    unsafe fn call_raw(&mut self, command: Command, args: &mut Args, below: &mut Below<'_>) -> Result<u64> {
        // SAFETY: each arm reads the arguments as its command has them, and the decoder leaves ignored pointers null.
        unsafe {
            match command {
                Command::AllocateMemory => return self.allocate(args, below),
                Command::FreeMemory => match self.free(args[1]) {
                    Some(memory) => args[1] = memory,
                    None => return Ok(SUCCESS),
                },
                Command::BindBufferMemory | Command::BindImageMemory => {
                    if let Some((group, range)) = self.find(args[2]) {
                        (args[2], args[3]) = (group.as_raw(), args[3].saturating_add(range.start));
                    }
                }
                _ => walk::inputs(command, args, self),
            }
            below.forward_raw(command, args)
        }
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
