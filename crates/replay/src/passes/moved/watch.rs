//! Which bytes of descriptor buffers and heaps the device may have written, unseen by the mirrors.
//!
//! It reads calls of any source, so that it can run over a trace too. Ids then stand for the handles.

use std::ops::Range;

use ash::vk::{self, BufferUsageFlags as Usage, DescriptorType as Type, Handle, ObjectType};
use rustc_hash::FxHashMap;
use vkreplay_formats::Command;
use vkreplay_formats::typed::{Call, Key, Recorded, view};
use vkreplay_state::effects::{self, Contents, Effect, Kinds};
use vkreplay_state::opaque::Request;
use vkreplay_state::ranges::{RangeIndex, RangeSet, common, sized};
use vkreplay_state::set::{self, SetCommand, Supply, Update};

use super::mirror::{DESCRIPTOR_USAGE, Place};
use super::regions::{Region, Regions};
use super::shaders::{self, Storing};
use super::steps::{Origin, Step};
use crate::buffers::{Buffer, Buffers, Event, handle_of};

pub const HOLDS_DESCRIPTORS: Usage =
    Usage::from_raw(DESCRIPTOR_USAGE.as_raw() | vkreplay_state::heap::BUFFER_USAGE.as_raw());

type Resource = (ObjectType, u64);

/// How shaders can write the memory of one resource.
struct Reach {
    extent: Region,
    /// Storage descriptors and transform feedback have these bytes of the memory.
    bound: RangeSet<u64>,
    is_pointed_at: bool,
}

#[derive(Default)]
struct Allocation {
    is_mappable: bool,
    /// The buffers that hold descriptors.
    holders: RangeIndex<vk::Buffer>,
    /// The resources that have a [`Reach`].
    reached: RangeIndex<Resource>,
}

/// What a call that makes objects has told, until they exist.
pub enum Pending {
    Nothing,
    Memory { is_mappable: bool },
    View(vk::Buffer, u64, u64),
    LinearImage,
    Shaders(Vec<bool>),
}

#[derive(Default)]
pub struct Watch {
    pub buffers: Buffers,
    /// For each captured memory type.
    mappable: Vec<bool>,
    /// The addresses that the trace hands to the device as data.
    pointed_at: RangeSet<u64>,
    /// Each new buffer of descriptors is read once, so that a last look can tell whether shaders have changed it.
    pub checks_at_the_end: bool,
    allocations: FxHashMap<vk::DeviceMemory, Allocation>,
    views: FxHashMap<u64, (vk::Buffer, u64, u64)>,
    /// With their sizes.
    linear_images: FxHashMap<u64, u64>,
    reach: FxHashMap<Resource, Reach>,
    storing: Storing,
    /// All the bytes of buffers that hold descriptors.
    watched: Regions,
    /// Those of them that shaders can write through descriptors, and by address.
    exposed: Regions,
    addressed: Regions,
    /// The bound parts of the sparse ones. Anything may write those through another resource, the host too.
    sparse: Regions,
    /// What the device may have written since the host did, outside what the mirrors follow.
    written: Regions,
    /// The watched bytes that are to be read back before they are used.
    unread: Regions,
    pub has_stored_by_address: bool,
    /// The addresses at which a store would change descriptors, now or on their way.
    pub sensitive: RangeSet<u64>,
    /// The buffers on that way whose addresses have been noted.
    sources: Regions,
    /// Whether any address was known to be sensitive only some time after the program could have handed it out.
    pub has_late_addresses: bool,
}

impl Watch {
    pub fn new(mappable: Vec<bool>, pointed_at: RangeSet<u64>, checks_at_the_end: bool) -> Self {
        Self { mappable, pointed_at, checks_at_the_end, ..Self::default() }
    }

    /// The commands for [`observe`](Self::observe) and [`steps`](Self::steps).
    pub fn follows(&self, command: Command) -> bool {
        use Command::*;
        let writes = Kinds::WRITES_BUFFER | Kinds::WRITES_ADDRESS | Kinds::WRITES_IMAGE | Kinds::EXECUTES;
        let of_shaders = shaders::follows(command)
            || matches!(command, CmdBindPipeline | CmdBindShadersEXT | CmdExecuteGeneratedCommandsEXT);
        Buffers::follows(command)
            || matches!(command, AllocateMemory | GetBufferDeviceAddress | CreateBufferView | QueueBindSparse)
            || matches!(command, CreateImage | DestroyImage | BindImageMemory | BindImageMemory2)
            || matches!(command, GetImageMemoryRequirements | GetImageMemoryRequirements2)
            || matches!(command, UpdateDescriptorSets | UpdateDescriptorSetWithTemplate)
            || matches!(command, CmdPushDescriptorSet | CmdPushDescriptorSet2)
            || matches!(command, CmdPushDescriptorSetWithTemplate | CmdPushDescriptorSetWithTemplate2)
            || matches!(command, GetDescriptorEXT | WriteResourceDescriptorsEXT)
            || matches!(command, CmdBindDescriptorBuffersEXT | CmdBindResourceHeapEXT | CmdBindSamplerHeapEXT)
            || effects::kinds(command).intersects(writes)
            // Stores by address matter only where they can lead somewhere, or while that is being found out.
            || of_shaders && !(self.checks_at_the_end && self.pointed_at.is_empty())
    }

    pub fn has_storing_shaders(&self) -> bool {
        !self.storing.is_empty()
    }

    /// Takes in a call outside command buffers that has its outputs, and `result` as its return value.
    pub fn observe<S: Recorded>(&mut self, call: Call<S>, result: u64) {
        match call {
            Call::GetBufferDeviceAddress(call) => self.note_address(handle_of(call.info().buffer()), result),
            _ if Buffers::follows(call.command()) => {
                let freed = if let Call::FreeMemory(call) = call { Some(handle_of(call.memory())) } else { None };
                let events = self.buffers.observe(call);
                self.note_buffers(events, freed);
            }
            _ => {
                let pending = self.before(call);
                self.after(call, pending);
            }
        }
    }

    /// Takes in the inputs of a call that is about no buffer's life or address, and the answers that were captured.
    pub fn before<S: Recorded>(&mut self, call: Call<S>) -> Pending {
        match call {
            Call::AllocateMemory(call) => {
                let index = call.allocate_info().memory_type_index() as usize;
                return Pending::Memory { is_mappable: self.mappable.get(index) == Some(&true) };
            }
            Call::CreateBufferView(call) => {
                let info = call.create_info();
                return Pending::View(handle_of(info.buffer()), info.offset(), info.range());
            }
            Call::CreateImage(call) if call.create_info().tiling() == vk::ImageTiling::LINEAR => {
                return Pending::LinearImage;
            }
            _ if shaders::follows(call.command()) => return Pending::Shaders(self.storing.judge(call)),
            Call::GetImageMemoryRequirements(it) => self.note_size(it.image(), it.memory_requirements()),
            Call::GetImageMemoryRequirements2(it) => {
                self.note_size(it.info().image(), it.memory_requirements().memory_requirements());
            }
            Call::BindImageMemory(it) => self.bind_image(it.image(), it.memory(), it.memory_offset()),
            Call::BindImageMemory2(call) => {
                call.bind_infos().iter().for_each(|it| self.bind_image(it.image(), it.memory(), it.memory_offset()));
            }
            Call::DestroyImage(call) => {
                if self.linear_images.remove(&call.image().key()).is_some() {
                    self.end_reach((ObjectType::IMAGE, call.image().key()));
                }
            }
            Call::QueueBindSparse(call) => {
                call.bind_info().iter().flat_map(|info| info.buffer_binds()).for_each(|it| self.bind_sparse(it));
            }
            Call::GetDescriptorEXT(call) => {
                let info = call.descriptor_info();
                if matches!(info.ty(), Type::STORAGE_BUFFER | Type::STORAGE_TEXEL_BUFFER) {
                    let request = Request::parse(info);
                    self.expose_address(request.address, request.range);
                }
            }
            Call::WriteResourceDescriptorsEXT(call) => {
                let writable = call.resources().iter().filter(|it| set::is_writable(it.ty()));
                let ranges =
                    writable.filter_map(|it| it.address_range().or(it.texel_buffer().map(|it| it.address_range())));
                ranges.for_each(|range| self.expose_address(range.address(), range.size()));
            }
            _ => set::updates(call).for_each(|update| {
                if let Update::Write(_, write) = update {
                    self.expose_written(write);
                }
            }),
        }
        Pending::Nothing
    }

    /// Takes in the objects that such a call has made.
    pub fn after<S: Recorded>(&mut self, call: Call<S>, pending: Pending) {
        match (call, pending) {
            (Call::AllocateMemory(call), Pending::Memory { is_mappable }) => {
                self.allocations.insert(handle_of(call.memory()), Allocation { is_mappable, ..Default::default() });
            }
            (Call::CreateBufferView(call), Pending::View(buffer, offset, size)) => {
                self.views.insert(call.view().key(), (buffer, offset, size));
            }
            (Call::CreateImage(call), Pending::LinearImage) => _ = self.linear_images.insert(call.image().key(), 0),
            (_, Pending::Shaders(verdicts)) => self.storing.note(call, verdicts),
            _ => {}
        }
    }

    pub fn note_buffers(&mut self, events: Vec<Event>, freed: Option<vk::DeviceMemory>) {
        for event in events {
            match event {
                Event::Usable(buffer) if buffer.usage.intersects(HOLDS_DESCRIPTORS) => self.start_watching(&buffer),
                Event::Usable(_) => {}
                Event::Gone(buffer) => {
                    self.end_reach((ObjectType::BUFFER, buffer.handle.as_raw()));
                    self.stop_watching(&buffer);
                    if buffer.memory.is_null() {
                        self.free(Place::of(&buffer).memory);
                    }
                }
            }
        }
        freed.into_iter().for_each(|memory| self.free(memory));
    }

    fn free(&mut self, memory: vk::DeviceMemory) {
        self.allocations.remove(&memory);
        let Self { watched, exposed, addressed, sparse, written, unread, sources, .. } = self;
        [watched, exposed, addressed, sparse, written, unread, sources]
            .into_iter()
            .for_each(|it| it.remove_memory(memory));
    }

    fn start_watching(&mut self, buffer: &Buffer) {
        let Some(region) = Region::of(buffer) else { return };
        self.allocations.entry(region.memory).or_default().holders.insert(buffer.handle, region.bytes.clone());
        self.watched.insert(region.clone());
        match self.checks_at_the_end && !buffer.memory.is_null() {
            true => self.unread.insert(region.clone()),
            false => self.written.within(&region).for_each(|part| self.unread.insert(part)),
        }
        self.survey(region);
    }

    fn stop_watching(&mut self, buffer: &Buffer) {
        let Some(region) = Region::of(buffer).filter(|_| buffer.usage.intersects(HOLDS_DESCRIPTORS)) else { return };
        let Some(allocation) = self.allocations.get_mut(&region.memory) else { return };
        allocation.holders.remove(buffer.handle);
        let others = RangeSet::from_iter(allocation.holders.overlapping(region.bytes.clone()).map(|(_, bytes)| bytes));
        for part in others.gaps(&region.bytes).map(|bytes| Region { memory: region.memory, bytes }) {
            self.unread.within(&part).for_each(|unread| self.written.insert(unread));
            let Self { watched, exposed, addressed, unread, .. } = self;
            [watched, exposed, addressed, unread].into_iter().for_each(|it| it.remove(part.clone()));
        }
    }

    /// Works out anew which of the watched bytes in a region shaders can write.
    fn survey(&mut self, region: Region) {
        for part in Vec::from_iter(self.watched.within(&region)) {
            self.exposed.remove(part.clone());
            self.addressed.remove(part.clone());
            for (bytes, is_by_address) in self.reachable(&part) {
                let regions = if is_by_address { &mut self.addressed } else { &mut self.exposed };
                regions.insert(Region { memory: part.memory, bytes });
            }
        }
    }

    /// The parts of a region that shaders can write, each with whether they need an address for that.
    fn reachable(&self, Region { memory, bytes }: &Region) -> Vec<(Range<u64>, bool)> {
        let mut parts = Vec::new();
        for (resource, extent) in
            self.allocations.get(memory).iter().flat_map(|it| it.reached.overlapping(bytes.clone()))
        {
            let Some(reach) = self.reach.get(&resource) else { continue };
            parts.extend(reach.bound.overlapping(bytes).filter_map(|it| Some((common(it, bytes)?, false))));
            parts.extend(common(&extent, bytes).filter(|_| reach.is_pointed_at).map(|it| (it, true)));
        }
        parts
    }

    fn reach_of(&mut self, resource: Resource, extent: Region) -> &mut Reach {
        self.reach.entry(resource).or_insert_with(|| {
            self.allocations.entry(extent.memory).or_default().reached.insert(resource, extent.bytes.clone());
            Reach { extent, bound: RangeSet::new(), is_pointed_at: false }
        })
    }

    /// What shaders wrote through a resource outlasts it.
    fn end_reach(&mut self, resource: Resource) {
        let Some(Reach { extent, bound, .. }) = self.reach.remove(&resource) else { return };
        let Some(allocation) = self.allocations.get_mut(&extent.memory) else { return };
        allocation.reached.remove(resource);
        bound.into_iter().for_each(|bytes| self.written.insert(Region { memory: extent.memory, bytes }));
        self.survey(extent);
    }

    pub fn note_address(&mut self, handle: vk::Buffer, address: u64) {
        if self.buffers.get(handle).is_none_or(|buffer| buffer.address == address) {
            return;
        }
        let Some(buffer) = self.buffers.set_address(handle, address) else { return };
        let Some(extent) = Region::of(&buffer).filter(|_| !buffer.addresses().is_empty()) else { return };
        for part in Vec::from_iter(self.watched.within(&extent)) {
            self.note_sensitive(&buffer, &part);
        }
        if buffer.usage.intersects(HOLDS_DESCRIPTORS) {
            self.has_late_addresses |= self.note_aliases_of(&extent);
        }
        if self.pointed_at.overlaps(&buffer.addresses()) {
            self.reach_of((ObjectType::BUFFER, handle.as_raw()), extent.clone()).is_pointed_at = true;
            self.survey(extent);
        }
    }

    /// Says whether those addresses are news.
    fn note_sensitive(&mut self, buffer: &Buffer, region: &Region) -> bool {
        let Some(bytes) = common(&buffer.extent(), &region.bytes).filter(|_| buffer.address != 0) else { return false };
        let addresses = sized(buffer.address.saturating_add(bytes.start - buffer.offset), bytes.end - bytes.start);
        let is_new = self.sensitive.gaps(&addresses).next().is_some();
        self.sensitive.extend(is_new.then_some(addresses));
        is_new
    }

    fn note_aliases_of(&mut self, region: &Region) -> bool {
        let aliases = Vec::from_iter(self.buffers.in_memory(region.memory).copied());
        aliases.iter().fold(false, |is_new, alias| self.note_sensitive(alias, region) | is_new)
    }

    fn note_size(&mut self, image: impl Key, needs: vk::MemoryRequirements) {
        self.linear_images.entry(image.key()).and_modify(|size| *size = needs.size.max(*size));
    }

    /// A linear image counts as written by any work, since a buffer over it sees its texels.
    fn bind_image(&mut self, image: impl Key, memory: impl Key, offset: u64) {
        let Some(&size) = self.linear_images.get(&image.key()) else { return };
        let extent =
            Region { memory: handle_of(memory), bytes: sized(offset, if size == 0 { u64::MAX } else { size }) };
        if !extent.bytes.is_empty() {
            self.reach_of((ObjectType::IMAGE, image.key()), extent.clone()).bound.insert(extent.bytes.clone());
            self.survey(extent);
        }
    }

    fn bind_sparse<S: Recorded>(&mut self, info: view::SparseBufferMemoryBindInfo<S>) {
        let buffer = self.buffers.get(handle_of(info.buffer())).filter(|it| it.usage.intersects(HOLDS_DESCRIPTORS));
        for bind in info.binds() {
            match buffer.and_then(|buffer| Region::in_buffer(buffer, bind.resource_offset(), bind.size())) {
                Some(region) if bind.memory().key() == 0 => self.sparse.remove(region),
                Some(region) => self.sparse.insert(region),
                None => {}
            }
        }
    }

    fn expose(&mut self, buffer: vk::Buffer, offset: u64, size: u64) {
        let Some(buffer) = self.buffers.get(buffer) else { return };
        let Some((extent, part)) = Region::of(buffer).zip(Region::in_buffer(buffer, offset, size)) else { return };
        let bound = &mut self.reach_of((ObjectType::BUFFER, buffer.handle.as_raw()), extent).bound;
        if bound.get(&part.bytes.start).is_none_or(|known| known.end < part.bytes.end) {
            bound.insert(part.bytes.clone());
            self.survey(part);
        }
    }

    fn expose_address(&mut self, address: u64, size: u64) {
        if let Some(buffer) = self.buffers.at(address) {
            self.expose(buffer.handle, address - buffer.address, size);
        }
    }

    fn expose_written<S: Recorded>(&mut self, write: view::WriteDescriptorSet<S>) {
        match write.descriptor_type() {
            Type::STORAGE_BUFFER => {
                write.buffer_info().iter().for_each(|it| self.expose(handle_of(it.buffer()), it.offset(), it.range()));
            }
            Type::STORAGE_BUFFER_DYNAMIC => {
                write.buffer_info().iter().for_each(|it| self.expose(handle_of(it.buffer()), it.offset(), u64::MAX));
            }
            Type::STORAGE_TEXEL_BUFFER => {
                for view in write.texel_buffer_view() {
                    if let Some(&(buffer, offset, size)) = self.views.get(&view.key()) {
                        self.expose(buffer, offset, size);
                    }
                }
            }
            _ => {}
        }
    }

    pub fn note_host_write(&mut self, memory: vk::DeviceMemory, offset: u64, size: u64) {
        self.written.remove(Region { memory, bytes: sized(offset, size) });
    }

    fn region(&self, buffer: impl Key, offset: u64, size: u64) -> Option<Region> {
        Region::in_buffer(self.buffers.get(handle_of(buffer))?, offset, size)
    }

    fn region_at(&self, address: u64, size: u64) -> Option<Region> {
        self.buffers.at(address).and_then(|it| Region::in_buffer(it, address - it.address, size))
    }

    /// Takes in a recorded command, and adds what it does when it runs.
    pub fn steps<S: Recorded>(&mut self, call: Call<S>, steps: &mut Vec<Step>) {
        let stores = match call {
            Call::CmdBindDescriptorBuffersEXT(_) | Call::CmdBindResourceHeapEXT(_) | Call::CmdBindSamplerHeapEXT(_) => {
                return steps.push(Step::BindDescriptors);
            }
            Call::CmdBindPipeline(call) => self.storing.has(ObjectType::PIPELINE, call.pipeline()),
            Call::CmdBindShadersEXT(call) => {
                call.shaders().iter().any(|it| self.storing.has(ObjectType::SHADER_EXT, it))
            }
            Call::CmdExecuteGeneratedCommandsEXT(_) => self.has_storing_shaders(),
            Call::CmdCopyMemoryIndirectKHR(_) => return steps.extend([Step::BindStoringShader, Step::WriteUnnamed]),
            _ => false,
        };
        steps.extend(stores.then_some(Step::BindStoringShader));
        if let Some(SetCommand { supply: Supply::Push(writes), .. }) = SetCommand::of(call) {
            writes.iter().for_each(|write| self.expose_written(write));
        }
        effects::each(call, |effect| match effect {
            Effect::WriteBuffer(write) => {
                let Some(target) = self.region(write.buffer, write.offset, write.size) else { return };
                let origin = match write.contents {
                    Contents::Feedback => return self.expose(handle_of(write.buffer), write.offset, write.size),
                    Contents::Bytes(_) | Contents::Word(_) => Origin::Host,
                    Contents::Buffer(source, offset) => {
                        self.region(source, offset, write.size).map_or(Origin::Device, Origin::Copy)
                    }
                    _ => Origin::Device,
                };
                steps.push(Step::Write(target, origin));
            }
            Effect::WriteAddress(write) => {
                let origin = match write.contents {
                    Contents::Feedback => return self.expose_address(write.address, write.size),
                    Contents::Bytes(_) | Contents::Word(_) => Origin::Host,
                    Contents::Address(source) => {
                        self.region_at(source, write.size).map_or(Origin::Device, Origin::Copy)
                    }
                    _ => Origin::Device,
                };
                steps.extend(self.region_at(write.address, write.size).map(|target| Step::Write(target, origin)));
            }
            Effect::WriteFromAddress(address) => {
                steps.extend(self.region_at(address, u64::MAX).map(|target| Step::Write(target, Origin::Device)));
            }
            Effect::WriteImage(image, _) if self.linear_images.contains_key(&image.key()) => {
                steps.push(Step::WriteUnnamed);
            }
            Effect::Execute(secondary) => steps.push(Step::Execute(handle_of(secondary))),
            _ => {}
        });
    }

    pub fn is_watched(&self, region: &Region) -> bool {
        self.watched.overlaps(region)
    }

    pub fn begin_batch(&mut self) {
        self.unread.add(&self.sparse);
    }

    /// Shaders have run. Says whether they may have written descriptors.
    pub fn run_shaders(&mut self, stores_by_address: bool) -> bool {
        self.has_stored_by_address |= stores_by_address;
        self.unread.add(&self.exposed);
        if stores_by_address {
            self.unread.add(&self.addressed);
        }
        !self.exposed.is_empty() || stores_by_address && !self.addressed.is_empty()
    }

    /// A command has written these bytes. Says whether it left descriptors that have to be read back.
    pub fn write(&mut self, target: &Region, origin: &Origin) -> bool {
        let is_watched = self.watched.overlaps(target);
        let is_followed = is_watched
            && match origin {
                Origin::Host => true,
                Origin::Copy(source) => self.is_known(source),
                Origin::Device => false,
            };
        if !(is_followed && self.watched.covers(target)) {
            self.written.insert(target.clone());
        }
        if !is_followed {
            self.watched.within(target).for_each(|part| self.unread.insert(part));
        }
        is_watched && !is_followed
    }

    /// Whether a mirror can tell, when work is submitted, what that work finds in these bytes.
    fn is_known(&mut self, source: &Region) -> bool {
        if self.watched.covers(source) {
            return !self.unread.overlaps(source);
        }
        let is_reached = |(_, is_by_address): &(_, bool)| !is_by_address || self.has_stored_by_address;
        let is_the_hosts = self.allocations.get(&source.memory).is_some_and(|it| it.is_mappable)
            && !self.written.overlaps(source)
            && !self.reachable(source).iter().any(is_reached);
        if is_the_hosts && self.has_storing_shaders() && !self.sources.covers(source) {
            // A pointer may lead to the start of the buffer, and the shader go on from there.
            let holders =
                self.buffers.in_memory(source.memory).filter(|it| common(&it.extent(), &source.bytes).is_some());
            let smallest = holders.min_by_key(|it| it.size).and_then(Region::of);
            if let Some(whole) = smallest {
                self.has_late_addresses |= self.note_aliases_of(&whole);
                self.sources.insert(whole);
            }
        }
        is_the_hosts
    }

    pub fn has_unread(&self) -> bool {
        !self.unread.is_empty()
    }

    /// The bytes to read back now.
    pub fn take_unread(&mut self) -> Regions {
        std::mem::take(&mut self.unread)
    }

    /// The bytes of a buffer of descriptors that the mirrors are taken to have right.
    pub fn trusted(&self, buffer: &Buffer) -> Regions {
        let mut trusted = Regions::default();
        let has_them = buffer.usage.intersects(HOLDS_DESCRIPTORS) && !buffer.memory.is_null();
        if let Some(region) = Region::of(buffer).filter(|_| has_them) {
            trusted.insert(region.clone());
            self.unread.within(&region).for_each(|part| trusted.remove(part));
        }
        trusted
    }

    /// A buffer to read each part of a region through, with the part and its offset in the buffer.
    pub fn holders_of(&self, Region { memory, mut bytes }: Region) -> Vec<(vk::Buffer, u64, Region)> {
        let mut parts = Vec::new();
        while let Some(holder) = self.allocations.get(&memory).and_then(|it| it.holders.furthest(bytes.start))
            && !bytes.is_empty()
        {
            let end = bytes.end.min(bytes.start + holder.room);
            parts.push((holder.key, holder.offset, Region { memory, bytes: bytes.start..end }));
            bytes.start = end;
        }
        parts
    }
}
