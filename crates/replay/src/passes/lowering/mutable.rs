//! Turns each mutable binding into one binding for each type that it may take.
//!
//! A write goes to the binding of its type, a copy takes the bindings of all types along, and each variable of a shader
//! is pointed at the binding of its own type. All the bindings of such a layout are spread out to make room, which keeps
//! their order and so that of the dynamic offsets.

use std::rc::Rc;

use ash::vk::{self, DescriptorBindingFlags as BindingFlags, DescriptorType as Type};
use rustc_hash::FxHashMap;
use vkreplay_formats::Command;
use vkreplay_formats::typed::{self, Decoded};
use vkreplay_state::set::allocations;

use super::catalog::{self, Binding, Catalog, Definition, SetLayout};
use super::decisions::Lowering;
use super::indexing::PARTIALLY_BOUND;
use super::{rollover, shaders};
use crate::pass::{Below, Call, Pass, SUCCESS, Structure, view};
use crate::passes::pipelines;
use crate::passes::prescan;
use crate::setup::DevicePlan;
use crate::{Error, Result};

/// The types that a mutable descriptor can have. A binding's new number is its old one times their count, plus an index.
const TYPES: [Type; 10] = [
    Type::SAMPLER,
    Type::COMBINED_IMAGE_SAMPLER,
    Type::SAMPLED_IMAGE,
    Type::STORAGE_IMAGE,
    Type::UNIFORM_TEXEL_BUFFER,
    Type::STORAGE_TEXEL_BUFFER,
    Type::UNIFORM_BUFFER,
    Type::STORAGE_BUFFER,
    Type::INPUT_ATTACHMENT,
    Type::ACCELERATION_STRUCTURE_KHR,
];

pub fn plan(plan: &mut DevicePlan<'_>, lowering: &Lowering) -> Result<Option<Box<dyn Pass>>> {
    if !lowering.mutable_descriptors {
        return Ok(None);
    }
    plan.report.adapt("mutable descriptors: each binding is replaced by one for each of its types");
    if plan.enables("VK_EXT_descriptor_buffer") && plan.fit.needs.uses(Command::CmdBindDescriptorBuffersEXT) {
        plan.report.lack_offer("mutableDescriptorType, for descriptor buffers");
    }
    if plan.fit.offer.has_feature(PARTIALLY_BOUND) {
        plan.enable_feature(PARTIALLY_BOUND);
    }
    let mut largest_variable_count = 1;
    let wanted = |command| command == Command::AllocateDescriptorSets;
    prescan::any(plan.trace, wanted, |call| {
        if let typed::Call::AllocateDescriptorSets(call) = call {
            largest_variable_count =
                allocations(call).map(|set| set.variable_count).fold(largest_variable_count, u32::max);
        }
        false
    });
    let after_bind = plan.fit.needs.used.contains("VK_DESCRIPTOR_SET_LAYOUT_CREATE_UPDATE_AFTER_BIND_POOL_BIT");
    Ok(Some(Box::new(Mutable { largest_variable_count, after_bind, ..Mutable::default() })))
}

#[derive(Default)]
struct Mutable {
    catalog: Catalog<()>,
    modules: FxHashMap<vk::ShaderModule, Vec<u32>>,
    /// Only one binding can have a variable count, so those that stand for one have the most that any set is given.
    largest_variable_count: u32,
    /// A host-only set may be copied to one that is updated after it is bound, and then must be of that kind itself.
    after_bind: bool,
}

fn is_mutable(binding: &Binding) -> bool {
    binding.ty == Type::MUTABLE_EXT
}

fn is_spread(layout: &Definition) -> bool {
    layout.bindings().iter().any(is_mutable)
}

/// The number of the binding that takes descriptors of this type in place of `binding`, in a layout that is spread.
fn spread(binding: &Binding, ty: Type) -> Option<u32> {
    let index = TYPES.iter().position(|known| *known == ty).filter(|_| binding.mutable_types.contains(&ty));
    binding.number.checked_mul(TYPES.len() as u32)?.checked_add(if is_mutable(binding) { index? as u32 } else { 0 })
}

fn number(layout: &Definition, binding: &Binding, ty: Type) -> Option<u32> {
    if is_spread(layout) { spread(binding, ty) } else { Some(binding.number) }
}

/// The code with its variables pointed at the new bindings; `None` if none has moved.
fn renumbered(code: &[u32], sets: &[Option<Rc<SetLayout>>]) -> Option<Vec<u32>> {
    let mut changed = None;
    for variable in shaders::variables(code) {
        let layout = sets.get(variable.set as usize).and_then(Option::as_ref).filter(|it| is_spread(&it.definition));
        let Some(binding) = layout.and_then(|layout| layout.definition.binding(variable.binding)) else { continue };
        // A sampler or an image alone can also be the half of a combined one.
        if let Some(number) = spread(binding, variable.ty).or(spread(binding, Type::COMBINED_IMAGE_SAMPLER)) {
            changed.get_or_insert_with(|| code.to_vec())[variable.binding_word] = number;
        }
    }
    changed
}

impl Mutable {
    fn create_set_layout(
        &mut self,
        call: view::CreateDescriptorSetLayout<Decoded<'_>>,
        below: &mut Below<'_>,
    ) -> Result<u64> {
        use vk::DescriptorSetLayoutCreateFlags as Flags;
        self.catalog.create_set_layout(call, below, |info, below| {
            let described = Binding::parse_all(info, |_, _| None);
            let is_spread = described.iter().any(|binding| is_mutable(binding) && binding.count > 0);
            let (mut bindings, mut flags) = (Vec::new(), Vec::new());
            for (given, binding) in info.bindings().to_raw().into_iter().zip(&described) {
                let (mut count, mut own_flags) = (binding.count, binding.flags);
                if is_mutable(binding) {
                    count = if binding.is_variable() { count.min(self.largest_variable_count) } else { count };
                    // Each element is in only one of the bindings.
                    own_flags = own_flags & !BindingFlags::VARIABLE_DESCRIPTOR_COUNT | BindingFlags::PARTIALLY_BOUND;
                }
                for &ty in binding.types() {
                    let number = if is_spread { spread(binding, ty) } else { Some(binding.number) };
                    let number =
                        number.ok_or_else(|| Error::lacking(format_args!("mutable descriptors of type {ty:?}")))?;
                    bindings.push(given.binding(number).descriptor_type(ty).descriptor_count(count));
                    flags.push(own_flags);
                }
            }
            info.edit(|info| {
                (info.binding_count, info.p_bindings) = (bindings.len() as u32, below.arena().copy(&bindings));
                if info.flags.contains(Flags::HOST_ONLY_POOL_EXT) {
                    info.flags ^= Flags::HOST_ONLY_POOL_EXT;
                    info.flags |= if self.after_bind { Flags::UPDATE_AFTER_BIND_POOL } else { Flags::empty() };
                }
            });
            info.take::<view::MutableDescriptorTypeCreateInfoEXT>();
            info.take::<view::DescriptorSetLayoutBindingFlagsCreateInfo>();
            if flags.iter().any(|flags| !flags.is_empty()) {
                info.link(
                    below.arena(),
                    &vk::DescriptorSetLayoutBindingFlagsCreateInfo::default().binding_flags(&flags),
                );
            }
            Ok(())
        })
    }

    fn change_pool(&self, info: view::DescriptorPoolCreateInfo<Decoded<'_>>, below: &mut Below<'_>) {
        use vk::DescriptorPoolCreateFlags as Flags;
        let has_structures = below.driver().has("VK_KHR_acceleration_structure");
        let (types, mut sizes) = (&TYPES[..TYPES.len() - usize::from(!has_structures)], Vec::new());
        for size in info.pool_sizes() {
            let types = if size.ty == Type::MUTABLE_EXT { types } else { std::slice::from_ref(&size.ty) };
            sizes.extend(types.iter().map(|ty| size.ty(*ty)));
        }
        info.take::<view::MutableDescriptorTypeCreateInfoEXT>();
        info.edit(|info| {
            (info.pool_size_count, info.p_pool_sizes) = (sizes.len() as u32, below.arena().copy(&sizes));
            if info.flags.contains(Flags::HOST_ONLY_EXT) {
                info.flags ^= Flags::HOST_ONLY_EXT;
                info.flags |= if self.after_bind { Flags::UPDATE_AFTER_BIND } else { Flags::empty() };
            }
        });
    }
}

impl Pass for Mutable {
    fn claims(&self, command: Command) -> bool {
        use Command::*;
        matches!(
            command,
            CreateDescriptorPool | UpdateDescriptorSets | CreateShaderModule | DestroyShaderModule | CreateShadersEXT
        ) || catalog::follows(command)
            || pipelines::is_creation(command)
    }

    fn call(&mut self, call: Call<'_>, below: &mut Below<'_>) -> Result<u64> {
        match call {
            Call::CreateDescriptorSetLayout(call) => return self.create_set_layout(call, below),
            Call::CreateDescriptorPool(call) => self.change_pool(call.create_info(), below),
            Call::UpdateDescriptorSets(call) => {
                return rollover::update(&self.catalog, number, call, below).map(|_| SUCCESS);
            }
            Call::CreateShaderModule(call) => {
                let (code, returned) = (call.create_info().code().to_vec(), below.forward(call)?);
                self.modules.insert(call.shader_module(), code);
                return Ok(returned);
            }
            Call::DestroyShaderModule(call) => drop(self.modules.remove(&call.shader_module())),
            Call::CreateShadersEXT(call) => {
                for info in call.create_infos() {
                    let sets = self.catalog.layouts_of(info.set_layouts());
                    if let Some(code) = renumbered(pipelines::shader_object_code(info), &sets) {
                        pipelines::set_shader_object_code(info, &code, below);
                    }
                }
            }
            _ if pipelines::is_creation(call.command()) => {
                return pipelines::forward_with_modules(call, below, |layout, stage| {
                    let code = self.modules.get(&stage.module()).map(Vec::as_slice).or(pipelines::inline_code(stage));
                    renumbered(code?, &self.catalog.pipeline_layouts.get(&layout)?.sets)
                });
            }
            _ => return self.catalog.forward(call, below),
        }
        below.forward(call)
    }

    fn frame_end(&mut self, below: &mut Below<'_>) -> Result<()> {
        self.catalog.destroy_retired(false, below)
    }

    fn teardown(&mut self, below: &mut Below<'_>) -> Result<()> {
        self.catalog.destroy_retired(true, below)
    }
}
