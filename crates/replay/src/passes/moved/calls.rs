//! What calls tell the watch. They may be of any source, so that it can run over a trace too: ids then stand for handles.

use ash::vk::{self, DescriptorType as Type, Handle, ObjectType};
use vkreplay_formats::Command;
use vkreplay_formats::typed::{Call, Key, Recorded, view};
use vkreplay_state::effects::{self, Contents, Effect, Kinds};
use vkreplay_state::opaque::Request;
use vkreplay_state::ranges::sized;
use vkreplay_state::set::{self, SetCommand, Supply, Update};

use super::regions::Region;
use super::shaders;
use super::steps::{Origin, Step, binds_descriptors};
use super::watch::{HOLDS_DESCRIPTORS, Watch};
use crate::buffers::{Buffers, handle_of};

/// What a call that makes objects has told, until they exist.
pub enum Pending {
    Nothing,
    Memory { is_mappable: bool },
    View(vk::Buffer, u64, u64),
    LinearImage,
    Shaders(Vec<bool>),
}

impl Watch {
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
            || binds_descriptors(command)
            || effects::kinds(command).intersects(writes)
            // Stores by address matter only where they can lead somewhere, or while that is being found out.
            || of_shaders && !(self.checks_at_the_end && self.pointed_at.is_empty())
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
                self.allocate(handle_of(call.memory()), is_mappable);
            }
            (Call::CreateBufferView(call), Pending::View(buffer, offset, size)) => {
                self.views.insert(call.view().key(), (buffer, offset, size));
            }
            (Call::CreateImage(call), Pending::LinearImage) => _ = self.linear_images.insert(call.image().key(), 0),
            (_, Pending::Shaders(verdicts)) => self.storing.note(call, verdicts),
            _ => {}
        }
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

    /// Memory behind any sparse buffer counts as written by any work, from then on.
    fn bind_sparse<S: Recorded>(&mut self, info: view::SparseBufferMemoryBindInfo<S>) {
        let buffer = self.buffers.get(handle_of(info.buffer())).filter(|it| it.usage.intersects(HOLDS_DESCRIPTORS));
        let buffer = buffer.copied();
        for bind in info.binds() {
            let (memory, bytes): (vk::DeviceMemory, _) =
                (handle_of(bind.memory()), sized(bind.memory_offset(), bind.size()));
            match buffer.and_then(|buffer| Region::in_buffer(&buffer, bind.resource_offset(), bind.size())) {
                Some(region) if memory.is_null() => self.sparse.remove(region),
                Some(region) => self.sparse.insert(region),
                None => {}
            }
            if !memory.is_null() && !bytes.is_empty() {
                let whole = Region { memory, bytes: 0..u64::MAX };
                self.reach_of((ObjectType::DEVICE_MEMORY, memory.as_raw()), whole).bound.insert(bytes.clone());
                self.survey(Region { memory, bytes });
            }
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

    fn region(&self, buffer: impl Key, offset: u64, size: u64) -> Option<Region> {
        Region::in_buffer(self.buffers.get(handle_of(buffer))?, offset, size)
    }

    fn region_at(&self, address: u64, size: u64) -> Option<Region> {
        self.buffers.at(address).and_then(|it| Region::in_buffer(it, address - it.address, size))
    }

    /// Takes in a recorded command, and adds what it does when it runs.
    pub fn steps<S: Recorded>(&mut self, call: Call<S>, steps: &mut Vec<Step>) {
        let stores = match call {
            _ if binds_descriptors(call.command()) => return steps.push(Step::BindDescriptors),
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
                let is_sparse = self.buffers.get(handle_of(write.buffer)).is_some_and(|it| it.memory.is_null());
                steps.push(Step::Write(target, origin));
                steps.extend(is_sparse.then_some(Step::WriteUnnamed));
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
}
