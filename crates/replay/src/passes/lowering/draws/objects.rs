//! The program's buffers, views and descriptors, as far as they decide what a draw needs.

use std::cell::{Cell, RefCell};
use std::rc::Rc;

use ash::vk::{self, DescriptorType as Type, Handle, ObjectType};
use rustc_hash::FxHashMap;
use vkreplay_formats::codec::arena::Arena;
use vkreplay_formats::schema::ImageFormat;
use vkreplay_formats::typed::Decoded;
use vkreplay_state::layout::by_handle;
use vkreplay_state::set::{Slots, contents};

use crate::Result;
use crate::pass::{Below, Outgoing, Structure, view};
use crate::passes::lowering::alignments::Alignments;
use crate::passes::lowering::catalog::{self, Catalog, Definition};
use crate::passes::lowering::indexing::Indexing;
use crate::passes::lowering::writes::{Content, Write};

pub struct Buffer {
    pub handle: vk::Buffer,
    pub size: u64,
    /// A set may go on holding a destroyed buffer, if no shader accesses it.
    pub alive: Cell<bool>,
    /// It is copied for a set of which shaders may access only a part, so the program may think it idle when it is not.
    pub may_be_in_use: Cell<bool>,
}

#[derive(Clone)]
pub struct BufferRange {
    pub buffer: Rc<Buffer>,
    pub offset: u64,
    pub size: u64,
}

impl BufferRange {
    pub fn new(buffer: &Rc<Buffer>, offset: u64, range: u64) -> Self {
        Self { buffer: buffer.clone(), offset, size: range.min(buffer.size.saturating_sub(offset)) }
    }
}

#[derive(Clone)]
pub enum Target {
    /// Nothing that this pass changes.
    Other,
    Null,
    Range(BufferRange),
    Texels(BufferRange, vk::Format),
}

#[derive(Clone)]
pub struct Descriptor {
    pub ty: Type,
    pub content: Content,
    pub target: Target,
    /// How many objects had been destroyed when it was written.
    time: u64,
}

#[derive(Default)]
pub struct SetContents {
    /// Only those that [matter](Objects::matters), unless they may end up in a set that is rebuilt.
    pub descriptors: RefCell<Slots<Descriptor>>,
    pub updates: Cell<u64>,
}

pub type Set = catalog::Set<SetContents>;

pub struct Objects {
    pub alignments: Alignments,
    pub indexing: Indexing,
    pub lacks_nulls: bool,
    pub catalog: Catalog<SetContents>,
    buffers: FxHashMap<vk::Buffer, Rc<Buffer>>,
    views: FxHashMap<vk::BufferView, (BufferRange, vk::Format)>,
    /// Counts the objects that were destroyed.
    pub time: u64,
    /// When an object with each handle was last destroyed.
    destroyed: FxHashMap<(ObjectType, u64), u64>,
}

impl Objects {
    pub fn new(alignments: Alignments, indexing: Indexing, lacks_nulls: bool) -> Self {
        let (catalog, buffers, views, destroyed) = Default::default();
        Self { alignments, indexing, lacks_nulls, catalog, buffers, views, time: 0, destroyed }
    }

    /// Any buffer may have to be copied from or to.
    pub fn create_buffer(&mut self, call: view::CreateBuffer<Decoded<'_>>, below: &mut Below<'_>) -> Result<u64> {
        use vk::{BufferUsageFlags as Usage, BufferUsageFlags2KHR as WideUsage};
        let info = call.create_info();
        match info.chained::<view::BufferUsageFlags2CreateInfo>() {
            Some(wide) => wide.edit(|wide| wide.usage |= WideUsage::TRANSFER_SRC | WideUsage::TRANSFER_DST),
            None => info.edit(|info| info.usage |= Usage::TRANSFER_SRC | Usage::TRANSFER_DST),
        }
        let (size, returned) = (info.size(), below.forward(call)?);
        let buffer = Buffer { handle: call.buffer(), size, alive: Cell::new(true), may_be_in_use: Cell::new(false) };
        self.buffers.insert(buffer.handle, Rc::new(buffer));
        Ok(returned)
    }

    pub fn create_view(&mut self, call: view::CreateBufferView<Decoded<'_>>, below: &mut Below<'_>) -> Result<u64> {
        let info = call.create_info();
        let vk::BufferViewCreateInfo { buffer, format, offset, range, .. } = info.raw();
        // No descriptor of this view reaches the driver, so any legal range will do.
        if !offset.is_multiple_of(self.alignments.texel) {
            let texel = ImageFormat::of(format).map_or(1, |it| it.block_bytes.into());
            info.edit(|info| (info.offset, info.range) = (0, texel));
        }
        let returned = below.forward(call)?;
        if let Some(buffer) = self.buffers.get(&buffer) {
            self.views.insert(call.view(), (BufferRange::new(buffer, offset, range), format));
        }
        Ok(returned)
    }

    pub fn forget_buffer(&mut self, handle: vk::Buffer, below: &mut Below<'_>) -> Result<()> {
        self.forget(handle);
        let Some(buffer) = self.buffers.remove(&handle) else { return Ok(()) };
        buffer.alive.set(false);
        if buffer.may_be_in_use.get() { below.device_wait_idle() } else { Ok(()) }
    }

    pub fn forget_view(&mut self, view: vk::BufferView) {
        self.forget(view);
        self.views.remove(&view);
    }

    /// Notes that an object which descriptors can hold is destroyed.
    pub fn forget<H: Handle>(&mut self, handle: H) {
        self.time += 1;
        if self.indexing.rebuilds_any() {
            self.destroyed.insert((H::TYPE, handle.as_raw()), self.time);
        }
    }

    /// Whether a descriptor of a set that is rebuilt holds a destroyed object.
    pub fn is_stale(&self, descriptor: &Descriptor) -> bool {
        let is_gone = |ty, handle: Option<u64>| {
            handle.and_then(|handle| self.destroyed.get(&(ty, handle))).is_some_and(|time| *time > descriptor.time)
        };
        match (&descriptor.target, descriptor.content) {
            (Target::Range(range), _) => !range.buffer.alive.get(),
            (Target::Texels(range, _), Content::Object(view)) => {
                !range.buffer.alive.get() || is_gone(ObjectType::BUFFER_VIEW, view)
            }
            (_, Content::Image { sampler, view, .. }) => {
                is_gone(ObjectType::SAMPLER, sampler) || is_gone(ObjectType::IMAGE_VIEW, view)
            }
            _ => false,
        }
    }

    /// The descriptors of a write, each after its binding and element. An inline uniform block has none.
    pub fn descriptors(
        &self,
        write: view::WriteDescriptorSet<Decoded<'_>>,
        layout: &Definition,
        variable_count: u32,
    ) -> impl Iterator<Item = (u32, u32, Descriptor)> {
        let ty = write.descriptor_type();
        let count = if ty == Type::INLINE_UNIFORM_BLOCK { 0 } else { write.descriptor_count() };
        let places = layout.places(write.dst_binding(), write.dst_array_element(), count, variable_count);
        places.zip(contents(write, by_handle)).map(move |((binding, element), content)| {
            (binding.number, element, Descriptor { ty, content, target: self.target(ty, content), time: self.time })
        })
    }

    fn target(&self, ty: Type, content: Content) -> Target {
        let null = self.lacks_nulls.then_some(Target::Null);
        let target = match (ty, content) {
            (Type::UNIFORM_TEXEL_BUFFER | Type::STORAGE_TEXEL_BUFFER, Content::Object(view)) => match view {
                Some(view) => self.views.get(&Handle::from_raw(view)).map(|it| Target::Texels(it.0.clone(), it.1)),
                None => null,
            },
            (
                Type::COMBINED_IMAGE_SAMPLER | Type::SAMPLED_IMAGE | Type::STORAGE_IMAGE,
                Content::Image { view: None, .. },
            ) => null,
            (_, Content::Buffer { buffer: Some(buffer), offset, range }) => {
                self.buffers.get(&Handle::from_raw(buffer)).map(|it| Target::Range(BufferRange::new(it, offset, range)))
            }
            (_, Content::Buffer { buffer: None, .. }) => null,
            _ => None,
        };
        target.unwrap_or(Target::Other)
    }

    /// Whether the driver must never see this descriptor.
    pub fn is_unsupported(&self, descriptor: &Descriptor) -> bool {
        match &descriptor.target {
            Target::Other => false,
            Target::Null => true,
            Target::Range(range) | Target::Texels(range, _) => {
                !range.offset.is_multiple_of(self.alignments.of(descriptor.ty))
            }
        }
    }

    /// Whether a draw may have to replace the descriptor, or know where it writes.
    fn matters(&self, descriptor: &Descriptor) -> bool {
        let only_reads = matches!(descriptor.ty, Type::UNIFORM_BUFFER | Type::UNIFORM_TEXEL_BUFFER);
        self.is_unsupported(descriptor) || !only_reads && !matches!(descriptor.target, Target::Other)
    }

    /// Notes an update, and takes out of it the descriptors that the driver must not see.
    pub fn update(&self, call: view::UpdateDescriptorSets<Decoded<'_>>, arena: &mut Arena) {
        let (mut writes, mut is_changed) = (Vec::new(), false);
        for write in call.descriptor_writes() {
            match self.write(write) {
                None => writes.push(write.raw()),
                Some(supported) => {
                    writes.extend(supported.into_iter().map(|one| one.to_set(write.dst_set(), arena)));
                    is_changed = true;
                }
            }
        }
        call.descriptor_copies().iter().for_each(|copy| self.copy(copy));
        if is_changed {
            call.set_descriptor_writes(arena, &writes);
        }
    }

    /// Notes a write. If the driver cannot take all of its descriptors, gives those that it can.
    fn write(&self, write: view::WriteDescriptorSet<Decoded<'_>>) -> Option<Vec<Write>> {
        let set = self.catalog.sets.get(&write.dst_set())?;
        set.contents.updates.update(|updates| updates + 1);
        let (mut held, mut supported, mut has_others) = (set.contents.descriptors.borrow_mut(), Vec::new(), false);
        for (binding, element, descriptor) in self.descriptors(write, &set.layout.definition, set.variable_count) {
            match self.is_unsupported(&descriptor) {
                true => has_others = true,
                false => supported.push(Write { binding, element, ty: descriptor.ty, content: descriptor.content }),
            }
            held.set(binding, element, Some(descriptor).filter(|it| self.indexing.rebuilds_any() || self.matters(it)));
        }
        has_others.then_some(supported)
    }

    fn copy(&self, copy: view::CopyDescriptorSet<Decoded<'_>>) {
        let (Some(target), count) = (self.catalog.sets.get(&copy.dst_set()), copy.descriptor_count()) else { return };
        target.contents.updates.update(|updates| updates + 1);
        let copied = self.catalog.sets.get(&copy.src_set()).map_or(Vec::new(), |source| {
            source.contents.descriptors.borrow().copy_out(source.spans(
                copy.src_binding(),
                copy.src_array_element(),
                count,
            ))
        });
        let spans = target.spans(copy.dst_binding(), copy.dst_array_element(), count);
        target.contents.descriptors.borrow_mut().copy_in(spans, copied);
    }
}
