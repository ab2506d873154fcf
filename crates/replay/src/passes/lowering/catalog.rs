//! The driver's layouts and sets, each set with whatever a pass keeps for it.

use std::rc::Rc;
use std::sync::Arc;

use ash::vk;
use rustc_hash::{FxHashMap, FxHashSet};
use vkreplay_formats::Command;
use vkreplay_formats::typed::{Decoded, Source};
use vkreplay_state::layout::{self, Span};
use vkreplay_state::set::allocations;

use crate::Result;
use crate::pass::{self, Below, Call, Issuer, SUCCESS, view};

/// A set layout as the program defined it.
pub type Definition = layout::SetLayout<u64>;
pub type Binding = layout::Binding<u64>;

/// Its immutable samplers are all null: it matters only that they are there.
pub fn define<S: Source>(info: view::DescriptorSetLayoutCreateInfo<S>) -> Arc<Definition> {
    Definition::parse(info, |_, _| None)
}

pub struct SetLayout {
    pub handle: vk::DescriptorSetLayout,
    pub definition: Arc<Definition>,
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
    /// See [`layout::SetLayout::spans`].
    pub fn spans(&self, binding: u32, element: u32, count: u32) -> impl Iterator<Item = Span<'_, u64>> {
        self.layout.definition.spans(binding, element, count, self.variable_count)
    }
}

#[derive(Default)]
pub struct Catalog<T> {
    pub set_layouts: FxHashMap<vk::DescriptorSetLayout, Rc<SetLayout>>,
    pub pipeline_layouts: FxHashMap<vk::PipelineLayout, Rc<PipelineLayout>>,
    pub sets: FxHashMap<vk::DescriptorSet, Rc<Set<T>>>,
    pools: FxHashMap<vk::DescriptorPool, FxHashSet<vk::DescriptorSet>>,
    /// The program has destroyed these. The driver keeps each until nothing here refers to it.
    retired_set_layouts: Vec<Rc<SetLayout>>,
    retired_pipeline_layouts: Vec<Rc<PipelineLayout>>,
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

fn forward_checked<'a>(call: impl Into<Call<'a>>, below: &mut Below<'_>) -> Result<()> {
    let call = call.into();
    pass::check(call.command(), below.forward(call)?)
}

impl<T: Default> Catalog<T> {
    /// Creates a set layout from what `change` makes of the program's create info.
    pub fn create_set_layout<'a>(
        &mut self,
        call: view::CreateDescriptorSetLayout<Decoded<'a>>,
        below: &mut Below<'_>,
        change: impl FnOnce(view::DescriptorSetLayoutCreateInfo<Decoded<'a>>, &mut Below<'_>) -> Result<()>,
    ) -> Result<u64> {
        let definition = define(call.create_info());
        change(call.create_info(), below)?;
        forward_checked(call, below)?;
        let handle = call.set_layout();
        self.set_layouts.insert(handle, Rc::new(SetLayout { handle, definition }));
        Ok(SUCCESS)
    }

    pub fn forward(&mut self, call: Call<'_>, below: &mut Below<'_>) -> Result<u64> {
        match call {
            Call::CreateDescriptorSetLayout(call) => return self.create_set_layout(call, below, |_, _| Ok(())),
            Call::AllocateDescriptorSets(call) => return self.allocate(call, below),
            Call::CreatePipelineLayout(call) => {
                let sets = self.layouts_of(call.create_info().set_layouts());
                forward_checked(call, below)?;
                let handle = call.pipeline_layout();
                self.pipeline_layouts.insert(handle, Rc::new(PipelineLayout { handle, sets }));
                return Ok(SUCCESS);
            }
            Call::DestroyDescriptorSetLayout(call) => {
                if let Some(layout) = self.set_layouts.remove(&call.descriptor_set_layout()) {
                    self.retired_set_layouts.push(layout);
                    return Ok(SUCCESS);
                }
            }
            Call::DestroyPipelineLayout(call) => {
                if let Some(layout) = self.pipeline_layouts.remove(&call.pipeline_layout()) {
                    self.retired_pipeline_layouts.push(layout);
                    return Ok(SUCCESS);
                }
            }
            Call::FreeDescriptorSets(call) => {
                for set in call.descriptor_sets() {
                    self.sets.remove(&set);
                    self.pools.entry(call.descriptor_pool()).or_default().remove(&set);
                }
            }
            Call::ResetDescriptorPool(call) => self.forget_pool(call.descriptor_pool()),
            Call::DestroyDescriptorPool(call) => self.forget_pool(call.descriptor_pool()),
            _ => {}
        }
        below.forward(call)
    }

    pub fn layouts_of(&self, handles: impl IntoIterator<Item = vk::DescriptorSetLayout>) -> Vec<Option<Rc<SetLayout>>> {
        handles.into_iter().map(|handle| self.set_layouts.get(&handle).cloned()).collect()
    }

    fn forget_pool(&mut self, pool: vk::DescriptorPool) {
        self.pools.remove(&pool).into_iter().flatten().for_each(|set| drop(self.sets.remove(&set)));
    }

    fn allocate(&mut self, call: view::AllocateDescriptorSets<Decoded<'_>>, below: &mut Below<'_>) -> Result<u64> {
        let (pool, asked) = (call.allocate_info().descriptor_pool(), Vec::from_iter(allocations(call)));
        forward_checked(call, below)?;
        for (handle, asked) in call.descriptor_sets().iter().zip(asked) {
            let Some(layout) = self.set_layouts.get(&asked.layout).cloned() else { continue };
            let set = Set { handle, layout, variable_count: asked.variable_count, contents: T::default() };
            self.sets.insert(handle, Rc::new(set));
            self.pools.entry(pool).or_default().insert(handle);
        }
        Ok(SUCCESS)
    }

    /// Destroys the layouts that the program has destroyed and nothing refers to, or all that it has destroyed.
    pub fn destroy_retired(&mut self, all: bool, below: &mut Below<'_>) -> Result<()> {
        for layout in self.retired_pipeline_layouts.extract_if(.., |layout| all || Rc::strong_count(layout) == 1) {
            below.destroy(layout.handle)?;
        }
        for layout in self.retired_set_layouts.extract_if(.., |layout| all || Rc::strong_count(layout) == 1) {
            below.destroy(layout.handle)?;
        }
        Ok(())
    }
}
