//! Reads a trace ahead to find which allocations share bytes, and lays each set of them out in one.

use std::cell::RefCell;
use std::ops::Range;
use std::rc::Weak;

use ash::vk;
use rustc_hash::{FxHashMap, FxHashSet};
use vkreplay_formats::typed::{Call, Structure, view};
use vkreplay_formats::{Command, Decoder, Id, MemoryAlias, Record, Trace, Value};
use vkreplay_state::sharing::is_shared_memory;

use crate::exports::Exports;
use crate::{Error, Result};

/// No process has more host memory than this.
const MOST_BYTES: u64 = 1 << 48;

const FOLLOWED: [Command; 6] = {
    use Command::*;
    [AllocateMemory, FreeMemory, BindBufferMemory, BindBufferMemory2, BindImageMemory, BindImageMemory2]
};

/// The number of the `vkAllocateMemory` that made an allocation. Ids are used again.
pub type CallNumber = u64;

/// One allocation in place of all those that overlap, directly or by way of others.
#[derive(Default)]
pub struct Group {
    pub size: u64,
    pub addressable: bool,
    /// Its members were shared by file descriptor.
    pub is_shared: bool,
    /// Set if several devices have resources in it: the real memory behind it, while any device has that.
    pub across: Option<RefCell<Weak<Exports>>>,
}

pub struct Member {
    pub group: usize,
    /// Its bytes in the group.
    pub range: Range<u64>,
    /// The older members that it overlaps, in order, each with where this one starts from that one's start.
    pub overlaps: Vec<(CallNumber, i128)>,
}

#[derive(Clone, Copy)]
enum Fault {
    Impossible,
    TwoDevices,
}

#[derive(Default)]
pub struct AliasGroups {
    pub groups: Vec<Group>,
    pub members: FxHashMap<CallNumber, Member>,
    /// The first alias that cannot be replayed, by the call before it.
    fault: Option<(u64, Fault)>,
}

#[derive(Clone, Copy)]
struct Allocation {
    number: CallNumber,
    device: Id,
    size: u64,
    addressable: bool,
    is_shared: bool,
}

/// The allocations that have an alias, each with its neighbours and where it starts from their starts.
type Graph = FxHashMap<CallNumber, (Allocation, Vec<(CallNumber, i128)>)>;

impl Allocation {
    fn new(number: CallNumber, call: view::AllocateMemory<Value<'_>>) -> Self {
        let info = call.allocate_info();
        let flags = info.chained::<view::MemoryAllocateFlagsInfo>().map(|info| info.flags());
        let addressable = flags.unwrap_or_default().contains(vk::MemoryAllocateFlags::DEVICE_ADDRESS);
        Self {
            number,
            device: call.device(),
            size: info.allocation_size(),
            addressable,
            is_shared: is_shared_memory(info),
        }
    }

    fn holds(&self, offset: u64, size: u64) -> bool {
        size > 0 && self.size <= MOST_BYTES && offset.checked_add(size).is_some_and(|end| end <= self.size)
    }
}

fn link(graph: &mut Graph, live: &FxHashMap<Id, Allocation>, alias: MemoryAlias) -> Result<(), Fault> {
    let (&new, &old) = live.get(&alias.memory).zip(live.get(&alias.other)).ok_or(Fault::Impossible)?;
    if new.number <= old.number || !new.holds(alias.offset, alias.size) || !old.holds(alias.other_offset, alias.size) {
        return Err(Fault::Impossible);
    }
    if new.device != old.device && !(new.is_shared && old.is_shared) {
        return Err(Fault::TwoDevices);
    }
    let shift = i128::from(alias.other_offset) - i128::from(alias.offset);
    graph.entry(new.number).or_insert((new, Vec::new())).1.push((old.number, shift));
    graph.entry(old.number).or_insert((old, Vec::new())).1.push((new.number, -shift));
    Ok(())
}

impl AliasGroups {
    /// Reads nothing of a trace that is known to have no aliases. Damage is left for the replay to report.
    pub fn of(trace: &Trace) -> Self {
        let imports = ["VkImportMemoryHostPointerInfoEXT", "VkImportMemoryFdInfoKHR"];
        let has_imports =
            trace.index().is_none_or(|it| imports.iter().any(|name| it.usage.members.contains_key(*name)));
        if !trace.may_alias_memory() || !has_imports {
            return Self { fault: Some((0, Fault::Impossible)), ..Self::default() };
        }
        let (mut records, mut decoder) = (trace.records(), Decoder::default());
        let (mut found, mut graph, mut live) = (Self::default(), Graph::default(), FxHashMap::default());
        let mut bound = FxHashSet::default();
        while let (None, Ok(Some(record))) = (found.fault, records.next()) {
            match record {
                Record::Call(call) if call.returned && FOLLOWED.contains(&call.command) => {
                    let Ok(typed) = decoder.typed(&call) else { break };
                    let mut bind = |memory| bound.extend(live.get(&memory).map(|it: &Allocation| it.number));
                    match typed {
                        Call::BindBufferMemory(it) => bind(it.memory()),
                        Call::BindImageMemory(it) => bind(it.memory()),
                        Call::BindBufferMemory2(it) => it.bind_infos().iter().for_each(|it| bind(it.memory())),
                        Call::BindImageMemory2(it) => it.bind_infos().iter().for_each(|it| bind(it.memory())),
                        Call::FreeMemory(free) => _ = live.remove(&free.memory()),
                        Call::AllocateMemory(allocate) if !typed.value().failed() => {
                            live.insert(allocate.memory(), Allocation::new(call.number, allocate));
                        }
                        _ => {}
                    }
                }
                Record::MemoryAlias(alias) => {
                    found.fault = link(&mut graph, &live, alias).err().map(|fault| (records.calls(), fault));
                }
                _ => {}
            }
        }
        for first in graph.keys() {
            if !found.members.contains_key(first) {
                found.lay_out(*first, &graph, &bound);
            }
        }
        found
    }

    fn lay_out(&mut self, first: CallNumber, graph: &Graph, bound: &FxHashSet<CallNumber>) {
        let (mut starts, mut open) = (FxHashMap::from_iter([(first, 0i128)]), vec![first]);
        while let Some(number) = open.pop() {
            let start = starts[&number];
            for (other, shift) in &graph[&number].1 {
                starts.entry(*other).or_insert_with(|| {
                    open.push(*other);
                    start - shift
                });
            }
        }
        let (lowest, mut group) = (starts.values().copied().min().unwrap_or(0), Group::default());
        let users = FxHashSet::from_iter(starts.keys().filter(|it| bound.contains(it)).map(|it| graph[it].0.device));
        group.across = (users.len() > 1).then(RefCell::default);
        for (number, start) in starts {
            let (allocation, neighbours) = &graph[&number];
            let start = (start - lowest).min(MOST_BYTES.into()) as u64;
            let is_older = |other: &CallNumber| *other < number && graph[other].0.device == allocation.device;
            let mut overlaps: Vec<_> = neighbours.iter().copied().filter(|(other, _)| is_older(other)).collect();
            overlaps.sort_unstable();
            overlaps.dedup();
            group.size = group.size.max(start + allocation.size);
            group.addressable |= allocation.addressable;
            group.is_shared |= allocation.is_shared;
            self.members
                .insert(number, Member { group: self.groups.len(), range: start..start + allocation.size, overlaps });
        }
        self.groups.push(group);
    }

    /// Whether two devices use the same bytes.
    pub fn join_devices(&self) -> bool {
        self.groups.iter().any(|group| group.across.is_some())
    }

    /// Whether the alias that follows this call has been allowed for.
    pub fn admit(&self, call: u64) -> Result<()> {
        match self.fault.filter(|(after, _)| *after <= call) {
            None => Ok(()),
            Some((_, Fault::Impossible)) => Err(Error::invalid("a memory alias is not of a new and a live allocation")),
            Some((_, Fault::TwoDevices)) => {
                Err(Error::failed("two devices share memory of the host, which replay can do only within one device"))
            }
        }
    }
}
