//! The buffers, views, descriptors and pipelines of the program, as far as they decide what a draw needs.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::rc::Rc;

use ash::vk::{self, DescriptorType as Type, Handle};
use rustc_hash::FxHashMap;
use vkreplay_formats::Command;
use vkreplay_formats::codec::arena::Arena;
use vkreplay_formats::codec::{raw, template};
use vkreplay_model::set::is_buffer;

use crate::passes::lowering::catalog::{self, Catalog, PipelineLayout};
use crate::passes::lowering::indexing::Indexing;
use crate::passes::lowering::pipelines;
use crate::passes::lowering::shaders::{self, Shape};
use crate::passes::lowering::survey::Alignments;

pub struct Buffer {
    pub handle: vk::Buffer,
    pub size: u64,
    /// A set may go on holding a buffer that is gone, if no shader reaches it.
    pub alive: Cell<bool>,
    /// It is copied for a set of which shaders may reach only a part, so the program may think it idle when it is not.
    pub copied_in_case: Cell<bool>,
}

#[derive(Clone)]
pub struct Span {
    pub buffer: Rc<Buffer>,
    pub offset: u64,
    pub size: u64,
}

impl Span {
    pub fn new(buffer: &Rc<Buffer>, offset: u64, range: u64) -> Self {
        Self { buffer: buffer.clone(), offset, size: range.min(buffer.size.saturating_sub(offset)) }
    }
}

#[derive(Clone)]
pub enum Target {
    /// Nothing that this pass changes.
    Other,
    Null,
    Range(Span),
    Texels(Span, vk::Format),
}

/// One descriptor.
#[derive(Clone)]
pub struct Slot {
    pub ty: Type,
    /// Its `VkDescriptorImageInfo`, its `VkDescriptorBufferInfo` or its handle.
    pub raw: [u64; 3],
    pub target: Target,
    /// How many objects had been destroyed when it was written.
    time: u64,
}

/// By binding and element.
pub type Slots = BTreeMap<(u32, u32), Slot>;

#[derive(Default)]
pub struct Contents {
    /// Only those that [matter](Objects::matters), unless they may end up in a set that is rebuilt.
    pub slots: RefCell<Slots>,
    pub updates: Cell<u64>,
}

pub type Set = catalog::Set<Contents>;

#[derive(Clone, Copy)]
pub struct Use {
    pub shape: Shape,
    pub written: bool,
}

/// A pipeline, or one or more shaders.
#[derive(Default)]
pub struct Program {
    pub layout: Option<Rc<PipelineLayout>>,
    /// By set and binding.
    pub uses: BTreeMap<(u32, u32), Use>,
}

impl Program {
    pub fn of(code: &[u32]) -> Self {
        let mut program = Self::default();
        for variable in shaders::variables(code).into_iter().filter(|variable| variable.used) {
            let place = (variable.set, variable.binding);
            let known = program.uses.entry(place).or_insert(Use { shape: variable.shape, written: false });
            known.written |= variable.written;
            if variable.shape != Shape::default() {
                known.shape = variable.shape;
            }
        }
        program
    }

    pub fn add(&mut self, other: &Self) {
        for (place, used) in &other.uses {
            self.uses.entry(*place).or_insert(*used).written |= used.written;
        }
    }
}

pub struct Objects {
    pub alignments: Alignments,
    pub indexing: Indexing,
    pub lacks_nulls: bool,
    pub catalog: Catalog<Contents>,
    pub buffers: FxHashMap<vk::Buffer, Rc<Buffer>>,
    pub views: FxHashMap<vk::BufferView, (Span, vk::Format)>,
    pub modules: FxHashMap<vk::ShaderModule, Program>,
    pub shaders: FxHashMap<vk::ShaderEXT, Program>,
    pub pipelines: FxHashMap<vk::Pipeline, Rc<Program>>,
    /// Counts the objects that were destroyed.
    pub time: u64,
    /// When an object last had each handle, by the command that destroyed it.
    gone: FxHashMap<(Command, u64), u64>,
}

impl Objects {
    pub fn new(alignments: Alignments, indexing: Indexing, lacks_nulls: bool) -> Self {
        let (catalog, buffers, views, modules, shaders, pipelines, gone) = Default::default();
        Self { alignments, indexing, lacks_nulls, catalog, buffers, views, modules, shaders, pipelines, time: 0, gone }
    }

    pub fn destroy(&mut self, command: Command, handle: u64) {
        match command {
            Command::DestroyBuffer => {
                self.buffers.remove(&Handle::from_raw(handle)).iter().for_each(|it| it.alive.set(false))
            }
            Command::DestroyBufferView => drop(self.views.remove(&Handle::from_raw(handle))),
            _ => {}
        }
        self.time += 1;
        if handle != 0 && (self.indexing.is_lowered() || self.indexing.rebuilds_all) {
            self.gone.insert((command, handle), self.time);
        }
    }

    /// Whether a descriptor of a set that is rebuilt holds an object that is gone.
    pub fn is_stale(&self, slot: &Slot) -> bool {
        let is_gone =
            |command, word: usize| self.gone.get(&(command, slot.raw[word])).is_some_and(|time| *time > slot.time);
        match &slot.target {
            Target::Range(span) => !span.buffer.alive.get(),
            Target::Texels(span, _) => !span.buffer.alive.get() || is_gone(Command::DestroyBufferView, 0),
            _ => is_gone(Command::DestroySampler, 0) || is_gone(Command::DestroyImageView, 1),
        }
    }

    /// # Safety
    /// The create info must be as the decoder leaves it.
    pub unsafe fn program(&self, info: &pipelines::Info<'_>) -> Program {
        let mut program =
            Program { layout: self.catalog.pipeline_layouts.get(&info.layout).cloned(), ..Program::default() };
        for stage in info.stages.iter() {
            // SAFETY: the caller's promise.
            let inline = unsafe { raw::find(stage.p_next).map(|inline| Program::of(pipelines::code(inline))) };
            self.modules.get(&stage.module).or(inline.as_ref()).into_iter().for_each(|module| program.add(module));
        }
        for library in info.libraries.iter().filter_map(|library| self.pipelines.get(library)) {
            program.add(library);
            program.layout = program.layout.take().or_else(|| library.layout.clone());
        }
        program
    }

    /// The descriptors of a write. None for an inline uniform block.
    ///
    /// # Safety
    /// The write must be as the decoder leaves it.
    pub unsafe fn slots(&self, write: &vk::WriteDescriptorSet<'_>) -> impl Iterator<Item = Slot> {
        let ty = write.descriptor_type;
        // SAFETY: the caller's promise.
        let elements =
            unsafe { template::elements(write) }.filter(|_| ty != Type::INLINE_UNIFORM_BLOCK).unwrap_or_default();
        elements.chunks((elements.len() / write.descriptor_count.max(1) as usize).max(1)).map(move |element| {
            let mut raw = [0; 3];
            raw.iter_mut().zip(element.as_chunks().0).for_each(|(word, bytes)| *word = u64::from_ne_bytes(*bytes));
            // What follows the layout of an image is padding.
            raw[2] &= if is_buffer(ty) { u64::MAX } else { u32::MAX.into() };
            Slot { ty, raw, target: self.target(ty, raw), time: self.time }
        })
    }

    fn target(&self, ty: Type, [first, second, third]: [u64; 3]) -> Target {
        let null = if self.lacks_nulls { Target::Null } else { Target::Other };
        match ty {
            Type::UNIFORM_TEXEL_BUFFER | Type::STORAGE_TEXEL_BUFFER => match self.views.get(&Handle::from_raw(first)) {
                Some((span, format)) => Target::Texels(span.clone(), *format),
                None if first == 0 => null,
                None => Target::Other,
            },
            Type::COMBINED_IMAGE_SAMPLER | Type::SAMPLED_IMAGE | Type::STORAGE_IMAGE if second == 0 => null,
            _ if is_buffer(ty) => match self.buffers.get(&Handle::from_raw(first)) {
                Some(buffer) => Target::Range(Span::new(buffer, second, third)),
                None if first == 0 => null,
                None => Target::Other,
            },
            _ => Target::Other,
        }
    }

    /// Whether the driver must never see this descriptor.
    pub fn is_withheld(&self, slot: &Slot) -> bool {
        match &slot.target {
            Target::Other => false,
            Target::Null => true,
            Target::Range(span) | Target::Texels(span, _) => !span.offset.is_multiple_of(self.alignments.of(slot.ty)),
        }
    }

    /// Whether a draw may have to replace the descriptor, or know where it writes.
    fn matters(&self, slot: &Slot) -> bool {
        let only_reads = matches!(slot.ty, Type::UNIFORM_BUFFER | Type::UNIFORM_TEXEL_BUFFER);
        self.is_withheld(slot) || !only_reads && !matches!(slot.target, Target::Other)
    }

    /// Notes a write, and gives the parts of it that the driver gets.
    ///
    /// # Safety
    /// The write must be as the decoder leaves it.
    pub unsafe fn write(
        &self,
        write: &vk::WriteDescriptorSet<'static>,
        arena: &mut Arena,
    ) -> Vec<vk::WriteDescriptorSet<'static>> {
        let Some(set) = self.catalog.sets.get(&write.dst_set) else { return vec![*write] };
        set.contents.updates.set(set.contents.updates.get() + 1);
        let places = set.places(write.dst_binding, write.dst_array_element, write.descriptor_count);
        // SAFETY: the caller's promise.
        let slots: Vec<_> =
            places.map(|(binding, element)| (binding.number, element)).zip(unsafe { self.slots(write) }).collect();
        let mut parts = vec![*write];
        if slots.iter().any(|(_, slot)| self.is_withheld(slot)) {
            let given = slots.iter().filter(|(_, slot)| !self.is_withheld(slot));
            parts = given.map(|(place, slot)| write_of(set.handle, *place, slot.ty, slot.raw, arena)).collect();
        }
        let keeps_all = self.indexing.rebuilds_all || self.indexing.is_lowered();
        let mut held = set.contents.slots.borrow_mut();
        for (place, slot) in slots {
            match keeps_all || self.matters(&slot) {
                true => held.insert(place, slot),
                false => held.remove(&place),
            };
        }
        parts
    }

    pub fn copy(&self, copy: &vk::CopyDescriptorSet<'_>) {
        let Some(target) = self.catalog.sets.get(&copy.dst_set) else { return };
        target.contents.updates.set(target.contents.updates.get() + 1);
        let mut copied = Vec::new();
        if let Some(source) = self.catalog.sets.get(&copy.src_set) {
            let (slots, model) = (source.contents.slots.borrow(), &source.layout.model);
            for span in
                model.spans(copy.src_binding, copy.src_array_element, copy.descriptor_count, source.variable_count)
            {
                let held =
                    slots.range((span.binding.number, span.first)..(span.binding.number, span.first + span.count));
                copied.extend(held.map(|((_, element), slot)| (span.done + (element - span.first), slot.clone())));
            }
        }
        let (mut slots, model) = (target.contents.slots.borrow_mut(), &target.layout.model);
        for span in model.spans(copy.dst_binding, copy.dst_array_element, copy.descriptor_count, target.variable_count)
        {
            let number = span.binding.number;
            let old: Vec<_> =
                slots.range((number, span.first)..(number, span.first + span.count)).map(|it| *it.0).collect();
            old.iter().for_each(|place| drop(slots.remove(place)));
            let new = copied.iter().filter(|(index, _)| (span.done..span.done + span.count).contains(index));
            slots.extend(new.map(|(index, slot)| ((number, span.first + (index - span.done)), slot.clone())));
        }
    }
}

pub fn write_of(
    set: vk::DescriptorSet,
    (binding, element): (u32, u32),
    ty: Type,
    raw: [u64; 3],
    arena: &mut Arena,
) -> vk::WriteDescriptorSet<'static> {
    template::write_of(ty, 1, arena.copy(&raw).cast(), arena)
        .dst_set(set)
        .dst_binding(binding)
        .dst_array_element(element)
}
