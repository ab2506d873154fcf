//! Reads one word through any descriptor of any layout.

use crate::{Binding, Buffer, Commands, Gpu, Kind, Memory, SetLayout, Source, Usage};
use ash::vk::{self, DescriptorSetLayoutCreateFlags as LayoutFlags};
use std::collections::HashMap;
use std::sync::Mutex;

/// A set, a binding and an element. In an inline uniform block, which must have 64 bytes, the element counts words.
pub type Slot = (u32, u32, u32);

/// Owns set 0 of its pipeline layout; the sets under test follow from 1.
pub struct Probe<'a> {
    gpu: &'a Gpu,
    pub layout: vk::PipelineLayout,
    /// All the set layouts, the probe's own first.
    pub sets: Vec<SetLayout>,
    /// Word `n` is what the `n`th slot read.
    pub results: Buffer,
    /// The descriptors of set 0. With descriptor buffers, the caller places and binds them.
    pub own: [Source; 2],
    own_set: Option<vk::DescriptorSet>,
    pipelines: Mutex<HashMap<(Slot, Kind), vk::Pipeline>>,
}

impl<'a> Probe<'a> {
    pub fn new(gpu: &'a Gpu, tested: &[&SetLayout]) -> Self {
        let flags = tested[0].flags & LayoutFlags::DESCRIPTOR_BUFFER_EXT;
        let usage = if flags.is_empty() { Usage::empty() } else { Usage::SHADER_DEVICE_ADDRESS };
        let results = gpu.buffer_for(256, Memory::Device, usage);
        let own = [Source::range(Kind::STORAGE_BUFFER, &results, 0, results.size), gpu.source(Kind::SAMPLED_IMAGE, 0)];
        let own_layout =
            gpu.set_layout_with(&[Binding::new(0, own[0].kind, 1), Binding::new(1, own[1].kind, 1)], flags);
        let own_set = flags.is_empty().then(|| gpu.set(&own_layout));
        if let Some(set) = own_set {
            gpu.write(set, 0, 0, &own[..1]);
            gpu.write(set, 1, 0, &own[1..]);
        }
        let sets: Vec<_> = [&own_layout].iter().chain(tested).map(|&set| set.clone()).collect();
        let layout = gpu.pipeline_layout(&sets.iter().map(|set| set.raw).collect::<Vec<_>>());
        Self { gpu, layout, sets, results, own, own_set, pipelines: Mutex::default() }
    }

    /// Every element of every binding of `set`, in order.
    pub fn slots(&self, set: u32) -> Vec<Slot> {
        let elements = |b: &Binding| if b.kind == Kind::INLINE_UNIFORM_BLOCK { b.count / 4 } else { b.count };
        let bindings = self.sets[set as usize].bindings.iter();
        bindings.flat_map(|binding| (0..elements(binding)).map(move |element| (set, binding.number, element))).collect()
    }

    /// Binds `sets` from set 1, reads `slots` and waits.
    pub fn run(&self, sets: &[vk::DescriptorSet], offsets: &[u32], slots: &[Slot]) {
        self.gpu.run(|commands| {
            commands.bind_sets(self.layout, 1, sets, offsets);
            self.read(commands, slots);
        });
    }

    /// Reads `slots` of whatever is bound, with one dispatch each.
    pub fn read(&self, commands: Commands, slots: &[Slot]) {
        for (&slot, result) in slots.iter().zip(0..) {
            self.read_as(commands, slot, self.binding(slot).kind, result);
        }
    }

    /// Reads one slot into word `result`. For a mutable descriptor, `kind` is its active type.
    pub fn read_as(&self, commands: Commands, slot: Slot, kind: Kind, result: u32) {
        if let Some(set) = self.own_set {
            commands.bind_sets(self.layout, 0, &[set], &[]);
        }
        commands.push(self.layout, &[result, slot.2]);
        commands.dispatch(self.pipeline(slot, kind), 1);
    }

    /// The pipeline for a slot, made on first use.
    pub fn pipeline(&self, (set, binding, element): Slot, kind: Kind) -> vk::Pipeline {
        let slot = (set, binding, if kind == Kind::INLINE_UNIFORM_BLOCK { 0 } else { element });
        let flags =
            if self.own_set.is_some() { Default::default() } else { vk::PipelineCreateFlags::DESCRIPTOR_BUFFER_EXT };
        let binding = self.binding(slot);
        let variable = binding.flags.contains(vk::DescriptorBindingFlags::VARIABLE_DESCRIPTOR_COUNT);
        let count = if variable { element + 1 } else { binding.count };
        let mut pipelines = self.pipelines.lock().unwrap();
        *pipelines
            .entry((slot, kind))
            .or_insert_with(|| self.gpu.compute(&Self::code(kind, slot, count), self.layout, flags))
    }

    fn binding(&self, (set, number, _): Slot) -> &Binding {
        self.sets[set as usize].bindings.iter().find(|binding| binding.number == number).expect("no such binding")
    }

    /// `shaders/probe.comp` with its placeholders filled in. The binding has `count` elements.
    pub fn code(kind: Kind, (set, binding, element): Slot, count: u32) -> Vec<u32> {
        const OP_CONSTANT: u32 = 43;
        const OP_DECORATE: u32 = 71;
        const BINDING: u32 = 33;
        const DESCRIPTOR_SET: u32 = 34;
        const HEADER_WORDS: usize = 5;
        let mut code = match kind {
            Kind::STORAGE_BUFFER | Kind::STORAGE_BUFFER_DYNAMIC => shader!("probe.comp.STORAGE").to_vec(),
            Kind::UNIFORM_BUFFER | Kind::UNIFORM_BUFFER_DYNAMIC => shader!("probe.comp.UNIFORM").to_vec(),
            Kind::INLINE_UNIFORM_BLOCK => shader!("probe.comp.INLINE").to_vec(),
            Kind::UNIFORM_TEXEL_BUFFER => shader!("probe.comp.UNIFORM_TEXEL").to_vec(),
            Kind::STORAGE_TEXEL_BUFFER => shader!("probe.comp.STORAGE_TEXEL").to_vec(),
            Kind::SAMPLED_IMAGE => shader!("probe.comp.SAMPLED").to_vec(),
            Kind::STORAGE_IMAGE => shader!("probe.comp.STORAGE_IMAGE").to_vec(),
            Kind::COMBINED_IMAGE_SAMPLER => shader!("probe.comp.COMBINED").to_vec(),
            Kind::SAMPLER => shader!("probe.comp.SAMPLER").to_vec(),
            _ => panic!("a probe cannot read {kind:?}"),
        };
        let mut at = HEADER_WORDS;
        while at < code.len() {
            let (opcode, end) = (code[at] & 0xffff, at + (code[at] >> 16) as usize);
            match (opcode, &mut code[at + 1..end]) {
                (OP_DECORATE, [_, DESCRIPTOR_SET, value @ 31]) => *value = set,
                (OP_DECORATE, [_, BINDING, value @ 31]) => *value = binding,
                (OP_CONSTANT, [_, _, value @ 7777]) => *value = count,
                (OP_CONSTANT, [_, _, value @ 7776]) => *value = element,
                _ => {}
            }
            at = end;
        }
        code
    }
}
