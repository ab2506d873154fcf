//! The layouts and the sets that exist, each set with whatever a pass keeps for it.

use std::rc::Rc;
use std::sync::Arc;

use ash::vk::{self, Handle};
use rustc_hash::{FxHashMap, FxHashSet};
use vkreplay_formats::codec::raw;
use vkreplay_formats::dispatch::Args;
use vkreplay_formats::{Command, Id};
use vkreplay_model::layout::{self, Binding};

use crate::Result;
use crate::pass::{self, Below, SUCCESS};

pub struct SetLayout {
    pub handle: vk::DescriptorSetLayout,
    /// As the program made it. Its immutable samplers are all null: it matters only that they are there.
    pub model: Arc<layout::SetLayout>,
}

pub struct PipelineLayout {
    pub handle: vk::PipelineLayout,
    pub sets: Vec<Option<Rc<SetLayout>>>,
}

pub struct Set<T> {
    pub handle: vk::DescriptorSet,
    pub layout: Rc<SetLayout>,
    pub variable_count: u32,
    pub contents: T,
}

impl<T> Set<T> {
    /// The binding and the element of each descriptor of an update, which may run on into later bindings.
    pub fn places(&self, binding: u32, element: u32, count: u32) -> impl Iterator<Item = (&Binding, u32)> {
        let spans = self.layout.model.spans(binding, element, count, self.variable_count);
        spans.flat_map(|span| (span.first..span.first + span.count).map(move |element| (span.binding, element)))
    }
}

/// A layout that the program destroys goes to the driver only once nothing here refers to it.
#[derive(Default)]
pub struct Catalog<T> {
    pub set_layouts: FxHashMap<vk::DescriptorSetLayout, Rc<SetLayout>>,
    pub pipeline_layouts: FxHashMap<vk::PipelineLayout, Rc<PipelineLayout>>,
    pub sets: FxHashMap<vk::DescriptorSet, Rc<Set<T>>>,
    pools: FxHashMap<u64, FxHashSet<vk::DescriptorSet>>,
    retired: (Vec<Rc<PipelineLayout>>, Vec<Rc<SetLayout>>),
}

/// The commands to give to [`Catalog::forward`].
pub fn follows(command: Command) -> bool {
    use Command::*;
    match command {
        CreateDescriptorSetLayout | DestroyDescriptorSetLayout | CreatePipelineLayout | DestroyPipelineLayout => true,
        _ => {
            matches!(command, AllocateDescriptorSets | FreeDescriptorSets | ResetDescriptorPool | DestroyDescriptorPool)
        }
    }
}

/// The bindings in the order given, empty ones too.
///
/// # Safety
/// The create info must be as the decoder leaves it.
pub unsafe fn bindings(info: &vk::DescriptorSetLayoutCreateInfo<'_>) -> Vec<Binding> {
    // SAFETY: the caller's promise.
    unsafe {
        let flags = raw::find::<vk::DescriptorSetLayoutBindingFlagsCreateInfo>(info.p_next);
        let flags = flags.map_or(&[][..], |it| raw::slice(it.p_binding_flags, it.binding_count));
        let lists = raw::find::<vk::MutableDescriptorTypeCreateInfoEXT>(info.p_next);
        let lists =
            lists.map(|it| raw::slice(it.p_mutable_descriptor_type_lists, it.mutable_descriptor_type_list_count));
        let types = |index| {
            lists?.get(index).map(|it: &vk::MutableDescriptorTypeListEXT| {
                raw::slice(it.p_descriptor_types, it.descriptor_type_count).to_vec()
            })
        };
        let describe = |(index, binding): (usize, &vk::DescriptorSetLayoutBinding)| Binding {
            number: binding.binding,
            ty: binding.descriptor_type,
            count: binding.descriptor_count,
            stages: binding.stage_flags,
            flags: flags.get(index).copied().unwrap_or_default(),
            immutable_samplers: vec![None::<Id>; usize::from(!binding.p_immutable_samplers.is_null())],
            mutable_types: types(index).unwrap_or_default(),
        };
        raw::slice(info.p_bindings, info.binding_count).iter().enumerate().map(describe).collect()
    }
}

impl<T: Default> Catalog<T> {
    /// Creates a set layout from what `change` makes of the program's create info.
    ///
    /// # Safety
    /// The arguments must be those of `vkCreateDescriptorSetLayout`, before and after `change`.
    pub unsafe fn create_set_layout(
        &mut self,
        args: &mut Args,
        below: &mut Below<'_>,
        change: impl FnOnce(&mut vk::DescriptorSetLayoutCreateInfo<'static>, &mut Below<'_>) -> Result<()>,
    ) -> Result<u64> {
        let command = Command::CreateDescriptorSetLayout;
        // SAFETY: the caller's promise.
        unsafe {
            let info = pass::pointee::<vk::DescriptorSetLayoutCreateInfo>(args[1])?;
            let model = layout::SetLayout::new(info.flags, bindings(info));
            change(info, below)?;
            pass::check(command, below.forward_raw(command, args)?)?;
            let handle = *pass::pointee(args[3])?;
            self.set_layouts.insert(handle, Rc::new(SetLayout { handle, model }));
        }
        Ok(SUCCESS)
    }

    /// # Safety
    /// As [`Pass::call`](pass::Pass::call).
    pub unsafe fn forward(&mut self, command: Command, args: &mut Args, below: &mut Below<'_>) -> Result<u64> {
        // SAFETY: the arguments are this command's.
        unsafe {
            match command {
                Command::CreateDescriptorSetLayout => return self.create_set_layout(args, below, |_, _| Ok(())),
                Command::AllocateDescriptorSets => return self.allocate(args, below),
                Command::CreatePipelineLayout => {
                    let info = pass::pointee::<vk::PipelineLayoutCreateInfo>(args[1])?;
                    let sets = raw::slice(info.p_set_layouts, info.set_layout_count).iter();
                    let sets = sets.map(|layout| self.set_layouts.get(layout).cloned()).collect();
                    pass::check(command, below.forward_raw(command, args)?)?;
                    let handle = *pass::pointee(args[3])?;
                    self.pipeline_layouts.insert(handle, Rc::new(PipelineLayout { handle, sets }));
                    return Ok(SUCCESS);
                }
                Command::DestroyDescriptorSetLayout => {
                    if let Some(layout) = self.set_layouts.remove(&Handle::from_raw(args[1])) {
                        self.retired.1.push(layout);
                        return Ok(SUCCESS);
                    }
                }
                Command::DestroyPipelineLayout => {
                    if let Some(layout) = self.pipeline_layouts.remove(&Handle::from_raw(args[1])) {
                        self.retired.0.push(layout);
                        return Ok(SUCCESS);
                    }
                }
                Command::FreeDescriptorSets => {
                    for set in raw::slice(args[3] as *const vk::DescriptorSet, args[2] as u32) {
                        self.sets.remove(set);
                        self.pools.entry(args[1]).or_default().remove(set);
                    }
                }
                _ => self.pools.remove(&args[1]).into_iter().flatten().for_each(|set| drop(self.sets.remove(&set))),
            }
            below.forward_raw(command, args)
        }
    }

    unsafe fn allocate(&mut self, args: &mut Args, below: &mut Below<'_>) -> Result<u64> {
        // SAFETY: the arguments are those of `vkAllocateDescriptorSets`.
        unsafe {
            let info = *pass::pointee::<vk::DescriptorSetAllocateInfo>(args[1])?;
            let counts = raw::find::<vk::DescriptorSetVariableDescriptorCountAllocateInfo>(info.p_next);
            let counts =
                counts.map_or(Vec::new(), |it| raw::slice(it.p_descriptor_counts, it.descriptor_set_count).to_vec());
            let layouts = raw::slice(info.p_set_layouts, info.descriptor_set_count).iter();
            let layouts: Vec<_> = layouts.map(|layout| self.set_layouts.get(layout).cloned()).collect();
            let handles = args[2] as *const vk::DescriptorSet;
            pass::check(Command::AllocateDescriptorSets, below.forward_raw(Command::AllocateDescriptorSets, args)?)?;
            for (index, (&handle, layout)) in
                raw::slice(handles, info.descriptor_set_count).iter().zip(layouts).enumerate()
            {
                let Some(layout) = layout else { continue };
                let variable_count = counts.get(index).copied().unwrap_or(0);
                self.sets.insert(handle, Rc::new(Set { handle, layout, variable_count, contents: T::default() }));
                self.pools.entry(info.descriptor_pool.as_raw()).or_default().insert(handle);
            }
        }
        Ok(SUCCESS)
    }

    /// Destroys the layouts that the program has destroyed and nothing refers to, or all of those.
    pub fn sweep(&mut self, all: bool, below: &mut Below<'_>) -> Result<()> {
        // SAFETY: the program is done with each, and so is this pass.
        unsafe {
            for layout in self.retired.0.extract_if(.., |layout| all || Rc::strong_count(layout) == 1) {
                below.destroy_raw(Command::DestroyPipelineLayout, layout.handle)?;
            }
            for layout in self.retired.1.extract_if(.., |layout| all || Rc::strong_count(layout) == 1) {
                below.destroy_raw(Command::DestroyDescriptorSetLayout, layout.handle)?;
            }
        }
        Ok(())
    }
}
