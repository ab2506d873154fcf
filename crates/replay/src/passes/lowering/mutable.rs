//! Turns each mutable binding into one binding for each type that it may take.
//!
//! A write goes to the binding of its type, a copy takes the bindings of all types along, and each variable of a shader
//! is pointed at the binding of its own type. All the bindings of such a layout are spread out to make room, which keeps
//! their order and so that of the dynamic offsets.

use std::rc::Rc;

use ash::vk::{self, DescriptorBindingFlags as BindingFlags, DescriptorType as Type, Handle, StructureType as Link};
use rustc_hash::FxHashMap;
use vkreplay_formats::codec::raw;
use vkreplay_formats::dispatch::Args;
use vkreplay_formats::{Command, StructId};
use vkreplay_model::layout::{Binding, SetLayout};

use super::catalog::{self, Catalog};
use super::decisions::Lowering;
use super::indexing::PARTIALLY_BOUND;
use super::{pipelines, rollover, shaders, survey};
use crate::device::DevicePlan;
use crate::pass::{self, Below, Pass};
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
    if plan.enables("VK_EXT_descriptor_buffer") && plan.fit.needs.used.contains("vkCmdBindDescriptorBuffersEXT") {
        plan.report.lack("mutableDescriptorType, for descriptor buffers");
    }
    if plan.fit.offer.has_feature(PARTIALLY_BOUND) {
        plan.enable_feature(PARTIALLY_BOUND);
    }
    let mut most_variable = 1;
    survey::scan(
        plan.trace,
        |command| command == Command::AllocateDescriptorSets,
        |_, call| {
            let counts = call.get("pAllocateInfo").chained(StructId::DescriptorSetVariableDescriptorCountAllocateInfo);
            most_variable =
                counts.get("pDescriptorCounts").iter().fold(most_variable, |most, count| count.u32().max(most));
            false
        },
    );
    let after_bind = plan.fit.needs.used.contains("VK_DESCRIPTOR_SET_LAYOUT_CREATE_UPDATE_AFTER_BIND_POOL_BIT");
    Ok(Some(Box::new(Mutable { most_variable, after_bind, ..Mutable::default() })))
}

#[derive(Default)]
struct Mutable {
    catalog: Catalog<()>,
    modules: FxHashMap<vk::ShaderModule, Rc<[u32]>>,
    /// Only one binding can have a variable count, so those that stand for one have the most that any set is given.
    most_variable: u32,
    /// A host-only set may be copied to one that is updated after it is bound, and then must be of that kind itself.
    after_bind: bool,
}

fn is_spread(layout: &SetLayout) -> bool {
    layout.bindings().iter().any(|binding| binding.ty == Type::MUTABLE_EXT)
}

/// The number of the binding that takes descriptors of this type in place of `binding`, in a layout that is spread.
fn spread(binding: &Binding, ty: Type) -> Option<u32> {
    let is_mutable = binding.ty == Type::MUTABLE_EXT;
    let index = TYPES.iter().position(|known| *known == ty).filter(|_| binding.mutable_types.contains(&ty));
    binding.number.checked_mul(TYPES.len() as u32)?.checked_add(if is_mutable { index? as u32 } else { 0 })
}

fn number(layout: &SetLayout, binding: &Binding, ty: Type) -> Option<u32> {
    if is_spread(layout) { spread(binding, ty) } else { Some(binding.number) }
}

/// The code with its variables pointed at the new bindings; `None` if none has moved.
fn repointed(code: &[u32], sets: &[Option<Rc<catalog::SetLayout>>]) -> Option<Vec<u32>> {
    let mut changed = None;
    for variable in shaders::variables(code) {
        let layout = sets.get(variable.set as usize).and_then(Option::as_ref).filter(|it| is_spread(&it.model));
        let Some(binding) = layout.and_then(|layout| layout.model.binding(variable.binding)) else { continue };
        // A sampler or an image alone can also be the half of a combined one.
        if let Some(number) = spread(binding, variable.ty).or(spread(binding, Type::COMBINED_IMAGE_SAMPLER)) {
            changed.get_or_insert_with(|| code.to_vec())[variable.binding_word] = number;
        }
    }
    changed
}

impl Mutable {
    unsafe fn create_set_layout(&mut self, args: &mut Args, below: &mut Below<'_>) -> Result<u64> {
        use vk::DescriptorSetLayoutCreateFlags as Flags;
        let (most_variable, after_bind) = (self.most_variable, self.after_bind);
        let change = |info: &mut vk::DescriptorSetLayoutCreateInfo<'static>, below: &mut Below<'_>| {
            if info.flags.contains(Flags::HOST_ONLY_POOL_EXT) {
                info.flags ^= Flags::HOST_ONLY_POOL_EXT;
                info.flags |= if after_bind { Flags::UPDATE_AFTER_BIND_POOL } else { Flags::empty() };
            }
            // SAFETY: the create info is the decoder's, and the new arrays last until the next record.
            unsafe {
                let described = catalog::bindings(info);
                raw::unlink(&mut info.p_next, |link| link == Link::MUTABLE_DESCRIPTOR_TYPE_CREATE_INFO_EXT);
                let is_mutable = |binding: &Binding| binding.ty == Type::MUTABLE_EXT;
                let is_spread = described.iter().any(|binding| is_mutable(binding) && binding.count > 0);
                let (mut bindings, mut flags) = (Vec::new(), Vec::new());
                for (given, binding) in raw::slice(info.p_bindings, info.binding_count).iter().zip(&described) {
                    let is_fixed = is_mutable(binding) && binding.is_variable();
                    let count = if is_fixed { binding.count.min(most_variable) } else { binding.count };
                    for &ty in binding.types() {
                        let number = if is_spread { spread(binding, ty) } else { Some(binding.number) };
                        let number =
                            number.ok_or_else(|| Error::lacking(format_args!("mutable descriptors of type {ty:?}")))?;
                        bindings.push(vk::DescriptorSetLayoutBinding {
                            descriptor_count: count,
                            ..given.binding(number).descriptor_type(ty)
                        });
                        let mut own = binding.flags;
                        if is_mutable(binding) {
                            // Each element is in only one of the bindings.
                            own = own & !BindingFlags::VARIABLE_DESCRIPTOR_COUNT | BindingFlags::PARTIALLY_BOUND;
                        }
                        flags.push(own);
                    }
                }
                (info.binding_count, info.p_bindings) = (bindings.len() as u32, below.arena().copy(&bindings));
                raw::unlink(&mut info.p_next, |link| link == Link::DESCRIPTOR_SET_LAYOUT_BINDING_FLAGS_CREATE_INFO);
                if flags.iter().any(|flags| !flags.is_empty()) {
                    let (p_next, binding_count, p_binding_flags) =
                        (info.p_next, flags.len() as u32, below.arena().copy(&flags));
                    let link = vk::DescriptorSetLayoutBindingFlagsCreateInfo {
                        p_next,
                        binding_count,
                        p_binding_flags,
                        ..Default::default()
                    };
                    info.p_next = below.arena().copy(&[link]).cast();
                }
            }
            Ok(())
        };
        // SAFETY: the caller gives the command's arguments, and they stay valid.
        unsafe { self.catalog.create_set_layout(args, below, change) }
    }

    unsafe fn change_pool(&self, info: &mut vk::DescriptorPoolCreateInfo<'_>, below: &mut Below<'_>) {
        use vk::DescriptorPoolCreateFlags as Flags;
        if info.flags.contains(Flags::HOST_ONLY_EXT) {
            info.flags ^= Flags::HOST_ONLY_EXT;
            info.flags |= if self.after_bind { Flags::UPDATE_AFTER_BIND } else { Flags::empty() };
        }
        // SAFETY: the create info is the decoder's.
        let given = unsafe {
            raw::unlink(&mut info.p_next, |link| link == Link::MUTABLE_DESCRIPTOR_TYPE_CREATE_INFO_EXT);
            raw::slice(info.p_pool_sizes, info.pool_size_count)
        };
        let has_rays = below.driver().has("VK_KHR_acceleration_structure");
        let types = &TYPES[..TYPES.len() - usize::from(!has_rays)];
        let mut sizes = Vec::new();
        for size in given {
            let types = if size.ty == Type::MUTABLE_EXT { types } else { std::slice::from_ref(&size.ty) };
            sizes.extend(types.iter().map(|ty| size.ty(*ty)));
        }
        (info.pool_size_count, info.p_pool_sizes) = (sizes.len() as u32, below.arena().copy(&sizes));
    }

    unsafe fn create_pipelines(&mut self, command: Command, args: &mut Args, below: &mut Below<'_>) -> Result<u64> {
        let mut modules: Vec<vk::ShaderModule> = Vec::new();
        // SAFETY: the arguments are this command's, and a module is not needed once its pipeline is made.
        unsafe {
            let mut create = || {
                for info in pipelines::infos(command, args) {
                    let Some(layout) = self.catalog.pipeline_layouts.get(&info.layout) else { continue };
                    for stage in info.stages {
                        let inline = raw::find(stage.p_next).map(|inline| pipelines::code(inline));
                        let code = self.modules.get(&stage.module).map(|code| &code[..]).or(inline);
                        let Some(code) = code.and_then(|code| repointed(code, &layout.sets)) else { continue };
                        stage.module = below
                            .create(Command::CreateShaderModule, vk::ShaderModuleCreateInfo::default().code(&code))?;
                        modules.push(stage.module);
                        raw::unlink(&mut stage.p_next, |link| link == Link::SHADER_MODULE_CREATE_INFO);
                    }
                }
                below.forward_raw(command, args)
            };
            let returned = create();
            modules.into_iter().try_for_each(|module| below.destroy_raw(Command::DestroyShaderModule, module))?;
            returned
        }
    }

    unsafe fn change_shader(&self, info: &mut vk::ShaderCreateInfoEXT<'_>, below: &mut Below<'_>) {
        // SAFETY: the create info is the decoder's, which aligns the code.
        let (layouts, code) = unsafe {
            (
                raw::slice(info.p_set_layouts, info.set_layout_count),
                raw::slice(info.p_code.cast(), (info.code_size / 4) as u32),
            )
        };
        let sets: Vec<_> = layouts.iter().map(|layout| self.catalog.set_layouts.get(layout).cloned()).collect();
        if let Some(code) = repointed(code, &sets) {
            info.p_code = below.arena().copy(&code).cast();
        }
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

    unsafe fn call_raw(&mut self, command: Command, args: &mut Args, below: &mut Below<'_>) -> Result<u64> {
        // SAFETY: the arguments are this command's.
        unsafe {
            match command {
                Command::CreateDescriptorSetLayout => return self.create_set_layout(args, below),
                Command::CreateDescriptorPool => self.change_pool(pass::pointee(args[1])?, below),
                Command::UpdateDescriptorSets => {
                    return rollover::update(&self.catalog, number, args, below).map(|_| pass::SUCCESS);
                }
                Command::CreateShaderModule => {
                    let code = pipelines::code(pass::pointee(args[1])?).into();
                    let returned = below.forward_raw(command, args)?;
                    self.modules.insert(*pass::pointee(args[3])?, code);
                    return Ok(returned);
                }
                Command::DestroyShaderModule => drop(self.modules.remove(&Handle::from_raw(args[1]))),
                Command::CreateShadersEXT => {
                    let infos = raw::slice_mut(args[2] as *const _, args[1] as u32);
                    infos.iter_mut().for_each(|info| self.change_shader(info, below));
                }
                _ if pipelines::is_creation(command) => return self.create_pipelines(command, args, below),
                _ => return self.catalog.forward(command, args, below),
            }
            below.forward_raw(command, args)
        }
    }

    fn frame_end(&mut self, below: &mut Below<'_>) -> Result<()> {
        self.catalog.sweep(false, below)
    }

    fn teardown(&mut self, below: &mut Below<'_>) -> Result<()> {
        self.catalog.sweep(true, below)
    }
}
