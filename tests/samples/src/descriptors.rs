//! Set layouts, pools, sets and writes.

use crate::{Gpu, Kind, Source};
use ash::prelude::VkResult;
use ash::vk::{self, DescriptorPoolCreateFlags as PoolFlags, DescriptorSetLayoutCreateFlags as LayoutFlags};

/// One binding, visible to all stages unless it is an input attachment.
#[derive(Clone)]
pub struct Binding {
    pub number: u32,
    pub kind: Kind,
    pub count: u32,
    pub flags: vk::DescriptorBindingFlags,
    pub immutable: Vec<vk::Sampler>,
    /// The types that a mutable binding may take.
    pub mutable: Vec<Kind>,
}

impl Binding {
    pub fn new(number: u32, kind: Kind, count: u32) -> Self {
        Self { number, kind, count, flags: Default::default(), immutable: Vec::new(), mutable: Vec::new() }
    }

    pub fn flags(self, flags: vk::DescriptorBindingFlags) -> Self {
        Self { flags, ..self }
    }

    pub fn immutable(self, samplers: &[vk::Sampler]) -> Self {
        Self { immutable: samplers.to_vec(), ..self }
    }

    pub fn mutable(number: u32, kinds: &[Kind], count: u32) -> Self {
        Self { mutable: kinds.to_vec(), ..Self::new(number, Kind::MUTABLE_EXT, count) }
    }

    pub fn raw(&self) -> vk::DescriptorSetLayoutBinding<'_> {
        let stages = if self.kind == Kind::INPUT_ATTACHMENT {
            vk::ShaderStageFlags::FRAGMENT
        } else {
            vk::ShaderStageFlags::ALL
        };
        let raw = vk::DescriptorSetLayoutBinding::default()
            .binding(self.number)
            .descriptor_type(self.kind)
            .stage_flags(stages);
        if self.immutable.is_empty() {
            raw.descriptor_count(self.count)
        } else {
            raw.immutable_samplers(&self.immutable)
        }
    }
}

#[derive(Clone)]
pub struct SetLayout {
    pub raw: vk::DescriptorSetLayout,
    pub flags: LayoutFlags,
    pub bindings: Vec<Binding>,
}

/// The arrays behind one `VkWriteDescriptorSet`.
pub struct Write {
    header: vk::WriteDescriptorSet<'static>,
    buffers: Vec<vk::DescriptorBufferInfo>,
    images: Vec<vk::DescriptorImageInfo>,
    texels: Vec<vk::BufferView>,
    structures: Vec<vk::AccelerationStructureKHR>,
    chained: vk::WriteDescriptorSetAccelerationStructureKHR<'static>,
}

impl Write {
    /// The type is that of the first source.
    pub fn new(set: vk::DescriptorSet, binding: u32, element: u32, sources: &[Source]) -> Self {
        Self {
            header: vk::WriteDescriptorSet::default()
                .dst_set(set)
                .dst_binding(binding)
                .dst_array_element(element)
                .descriptor_type(sources[0].kind)
                .descriptor_count(sources.len() as u32),
            buffers: sources.iter().map(|source| source.buffer).collect(),
            images: sources.iter().map(|source| source.image).collect(),
            texels: sources.iter().map(|source| source.texels).collect(),
            structures: sources.iter().map(|source| source.structure).collect(),
            chained: Default::default(),
        }
    }

    /// Only the array that the type selects is set.
    pub fn raw(&mut self) -> vk::WriteDescriptorSet<'_> {
        match self.header.descriptor_type {
            Kind::UNIFORM_TEXEL_BUFFER | Kind::STORAGE_TEXEL_BUFFER => self.header.texel_buffer_view(&self.texels),
            Kind::ACCELERATION_STRUCTURE_KHR => {
                self.chained.acceleration_structure_count = self.header.descriptor_count;
                self.chained.p_acceleration_structures = self.structures.as_ptr();
                vk::WriteDescriptorSet { p_next: (&raw const self.chained).cast(), ..self.header }
            }
            kind if Source::is_buffer(kind) => self.header.buffer_info(&self.buffers),
            _ => self.header.image_info(&self.images),
        }
    }
}

impl Gpu {
    pub fn set_layout(&self, bindings: &[Binding]) -> SetLayout {
        self.set_layout_with(bindings, LayoutFlags::empty())
    }

    pub fn set_layout_with(&self, bindings: &[Binding], flags: LayoutFlags) -> SetLayout {
        let mut raws: Vec<_> = bindings.iter().map(Binding::raw).collect();
        if flags.contains(LayoutFlags::DESCRIPTOR_BUFFER_EXT) {
            // lavapipe 25 writes outside its arrays for the bits of `ALL` that are no stage.
            let stages = vk::ShaderStageFlags::ALL_GRAPHICS | vk::ShaderStageFlags::COMPUTE;
            raws.iter_mut().for_each(|raw| raw.stage_flags &= stages);
        }
        let each_flags: Vec<_> = bindings.iter().map(|binding| binding.flags).collect();
        let lists: Vec<_> =
            bindings.iter().map(|b| vk::MutableDescriptorTypeListEXT::default().descriptor_types(&b.mutable)).collect();
        let mut flagged = vk::DescriptorSetLayoutBindingFlagsCreateInfo::default().binding_flags(&each_flags);
        let mut mutable = vk::MutableDescriptorTypeCreateInfoEXT::default().mutable_descriptor_type_lists(&lists);
        let mut info = vk::DescriptorSetLayoutCreateInfo::default().flags(flags).bindings(&raws);
        if each_flags.iter().any(|flags| !flags.is_empty()) {
            info = info.push_next(&mut flagged);
        }
        if bindings.iter().any(|binding| !binding.mutable.is_empty()) {
            info = info.push_next(&mut mutable);
        }
        SetLayout {
            raw: self.own(raw!(self.device.create_descriptor_set_layout(&info, None))),
            flags,
            bindings: bindings.to_vec(),
        }
    }

    /// A pool with room for exactly `sets` sets of `layout`, with the flags that the layout calls for and `flags`.
    pub fn pool(&self, layout: &SetLayout, sets: u32, mut flags: PoolFlags) -> vk::DescriptorPool {
        if layout.flags.contains(LayoutFlags::UPDATE_AFTER_BIND_POOL) {
            flags |= PoolFlags::UPDATE_AFTER_BIND;
        }
        if layout.flags.contains(LayoutFlags::HOST_ONLY_POOL_EXT) {
            flags |= PoolFlags::HOST_ONLY_EXT;
        }
        let used = || layout.bindings.iter().filter(|binding| binding.count > 0);
        let sizes: Vec<_> =
            used().map(|b| vk::DescriptorPoolSize { ty: b.kind, descriptor_count: b.count * sets }).collect();
        let blocks = used().filter(|binding| binding.kind == Kind::INLINE_UNIFORM_BLOCK).count() as u32;
        let mut inline =
            vk::DescriptorPoolInlineUniformBlockCreateInfo::default().max_inline_uniform_block_bindings(blocks * sets);
        let mut info = vk::DescriptorPoolCreateInfo::default().flags(flags).max_sets(sets).pool_sizes(&sizes);
        if blocks > 0 {
            info = info.push_next(&mut inline);
        }
        self.own(raw!(self.device.create_descriptor_pool(&info, None)))
    }

    pub fn set_from(
        &self,
        pool: vk::DescriptorPool,
        layout: &SetLayout,
        variable_count: Option<u32>,
    ) -> VkResult<vk::DescriptorSet> {
        let layouts = [layout.raw];
        let mut counts = vk::DescriptorSetVariableDescriptorCountAllocateInfo::default()
            .descriptor_counts(variable_count.as_slice());
        let mut info = vk::DescriptorSetAllocateInfo::default().descriptor_pool(pool).set_layouts(&layouts);
        if variable_count.is_some() {
            info = info.push_next(&mut counts);
        }
        raw!(self.device.allocate_descriptor_sets(&info)).map(|sets| sets[0])
    }

    /// A set in a pool of its own.
    pub fn set(&self, layout: &SetLayout) -> vk::DescriptorSet {
        self.set_from(self.pool(layout, 1, PoolFlags::empty()), layout, None).expect("allocating a set")
    }

    pub fn write(&self, set: vk::DescriptorSet, binding: u32, element: u32, sources: &[Source]) {
        raw!(self.device.update_descriptor_sets(&[Write::new(set, binding, element, sources).raw()], &[]));
    }

    /// Writes into an inline uniform block, from byte `offset`.
    pub fn write_inline(&self, set: vk::DescriptorSet, binding: u32, offset: u32, words: &[u32]) {
        let mut block = vk::WriteDescriptorSetInlineUniformBlock::default().data(crate::bytes(words));
        let write = vk::WriteDescriptorSet::default()
            .dst_set(set)
            .dst_binding(binding)
            .dst_array_element(offset)
            .descriptor_type(Kind::INLINE_UNIFORM_BLOCK)
            .descriptor_count(block.data_size)
            .push_next(&mut block);
        raw!(self.device.update_descriptor_sets(&[write], &[]));
    }

    /// Each end is a set, a binding and an element.
    pub fn copy_descriptors(&self, from: (vk::DescriptorSet, u32, u32), to: (vk::DescriptorSet, u32, u32), count: u32) {
        let copy = vk::CopyDescriptorSet::default()
            .src_set(from.0)
            .src_binding(from.1)
            .src_array_element(from.2)
            .dst_set(to.0)
            .dst_binding(to.1)
            .dst_array_element(to.2)
            .descriptor_count(count);
        raw!(self.device.update_descriptor_sets(&[], &[copy]));
    }
}
