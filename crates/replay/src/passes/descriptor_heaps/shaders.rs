//! Makes the shaders and the mappings of pipelines and shader objects fit the real heaps.

use ash::vk::{self, Handle};
use rustc_hash::FxHashMap;
use vkreplay_formats::Command;
use vkreplay_formats::typed::Decoded;
use vkreplay_spirv::heap::{self, Class, Plan, Slots, Spread, Treatment};
use vkreplay_spirv::{Capability, Module};
use vkreplay_state::heap::{Kind, Mapping, Sizes, descriptor_type};

use super::borders::Borders;
use super::layout::Layout;
use super::mappings::Remapping;
use super::raw;
use crate::pass::{self, Below, Call, SUCCESS, Structure, view};
use crate::passes::addresses::Lookups;
use crate::passes::pipelines;
use crate::{Error, Result};

/// `VK_SHADER_CREATE_DESCRIPTOR_HEAP_BIT_EXT`.
const USES_HEAPS: vk::ShaderCreateFlagsEXT = vk::ShaderCreateFlagsEXT::from_raw(1 << 10);

pub fn follows(command: Command) -> bool {
    use Command::*;
    matches!(command, CreateShaderModule | DestroyShaderModule | CreateShadersEXT) || pipelines::is_creation(command)
}

/// The code of each module, since mappings come only with a pipeline.
pub type Modules = FxHashMap<vk::ShaderModule, Box<[u32]>>;

pub struct Adapter<'a> {
    pub layouts: &'a [Layout; 2],
    pub captured: &'a Sizes,
    pub has_same_sizes: bool,
    pub has_int64: bool,
    pub lookups: &'a Lookups,
    pub borders: &'a mut Borders,
}

impl Adapter<'_> {
    fn is_spread(&self) -> bool {
        self.layouts.iter().any(|layout| layout.spread.is_some())
    }

    fn slots(&self, class: Class) -> Slots {
        let ty = descriptor_type(class);
        let spread = self.layouts[Kind::of(ty) as usize].spread.as_ref().map(|spread| Spread {
            granule: spread.granule as u32,
            stride: spread.stride as u32,
            first: spread.first(ty).unwrap_or(0) as u32,
        });
        Slots { captured_size: self.captured.in_shaders(ty) as u32, spread }
    }

    /// Changes the mappings in the chain of `shader`, and gives the code to use in place of `code`, if it needs any.
    fn adapt<'a>(
        &mut self,
        code: &[u32],
        shader: impl Structure<Source = Decoded<'a>>,
        below: &mut Below<'_>,
    ) -> Result<Option<Vec<u32>>> {
        let mappings: Vec<_> = Mapping::all_of(shader).collect();
        let mut embedded = mappings.iter().filter_map(|(_, original)| Mapping::embedded_sampler(*original));
        embedded.try_for_each(|sampler| self.borders.translate(sampler, below).map(drop))?;
        let Ok(module) = Module::parse(code) else { return Ok(None) };
        let mut remapping = Remapping::new(self.layouts, self.captured, self.lookups.keeps_addresses());
        heap::variables(module).iter().try_for_each(|variable| remapping.add(variable, &mappings))?;

        let has_built_ins = module.declares(Capability::DescriptorHeapEXT);
        let is_lowered = remapping.variables.iter().any(|(.., treatment)| !matches!(treatment, Treatment::Keep));
        let must_change = is_lowered
            || self.is_spread() && !remapping.mappings.is_empty()
            || has_built_ins && (self.is_spread() || !self.has_same_sizes);
        let (mut words, mut reads_data) = (None, remapping.reads_data);
        let data_offsets = self.layouts.each_ref().map(|layout| layout.data_offset as u32);
        if must_change || has_built_ins {
            let slots = &|class| self.slots(class);
            let plan = Plan { variables: &remapping.variables, roots: self.lookups.roots(), slots, data_offsets };
            let rewritten = heap::rewrite(module, &plan)
                .map_err(|shader| Error::lacking(format_args!("a translation of descriptor heaps for {shader}")))?;
            reads_data |= rewritten.reads_data;
            words = (must_change || rewritten.reads_data && data_offsets != [0; 2]).then_some(rewritten.words);
        }
        if reads_data && data_offsets[Kind::Resource as usize] == 0 {
            below.report.warn(
                "the device's heaps have no room for a second copy, so a shader that reads the bytes of a descriptor as \
                 plain data gets this device's bytes",
            );
        }
        let Some(words) = words else {
            for data in mappings.iter().filter_map(|(_, original)| original.heap_data()) {
                data.set_heap_offset(data.heap_offset().wrapping_add(data_offsets[Kind::Resource as usize]));
            }
            return Ok(None);
        };
        if !self.has_int64 && Module::parse(&words).is_ok_and(|module| module.declares(Capability::Int64)) {
            return Err(Error::lacking("shaderInt64, to relocate the addresses of 8-bit or 16-bit numbers"));
        }
        if let Some(info) = shader.chained::<view::ShaderDescriptorSetAndBindingMappingInfoEXT>() {
            raw::set_mappings(info, &remapping.mappings, below.arena());
        }
        below.report.count("shaders rewritten for descriptor heaps", 1);
        Ok(Some(words))
    }

    fn object(&mut self, info: view::ShaderCreateInfoEXT<Decoded<'_>>, below: &mut Below<'_>) -> Result<()> {
        if info.code_type() == vk::ShaderCodeTypeEXT::SPIRV {
            if let Some(code) = self.adapt(pipelines::shader_object_code(info), info, below)? {
                pipelines::set_shader_object_code(info, &code, below);
            }
        } else if self.is_spread() || !self.has_same_sizes {
            below.report.lack("the captured layout of heaps, for a shader that is a driver's binary");
        }
        Ok(())
    }

    pub fn call(&mut self, call: Call<'_>, modules: &mut Modules, below: &mut Below<'_>) -> Result<u64> {
        match call {
            Call::CreateShaderModule(create) => {
                let code = create.create_info().code().into();
                pass::check(call.command(), below.forward(call)?)?;
                modules.insert(create.shader_module(), code);
                return Ok(SUCCESS);
            }
            Call::DestroyShaderModule(destroy) => drop(modules.remove(&destroy.shader_module())),
            Call::CreateShadersEXT(create) => {
                let mut infos = create.create_infos().iter().filter(|info| info.flags().contains(USES_HEAPS));
                infos.try_for_each(|info| self.object(info, below))?;
            }
            _ => {
                let mut adapted = Vec::new();
                for info in pipelines::infos(call) {
                    for stage in info.stages {
                        let code =
                            pipelines::inline_code(stage).or_else(|| modules.get(&stage.module()).map(|it| &**it));
                        // Only a pipeline that uses heaps has no layout.
                        let code = code.filter(|_| info.layout.is_null());
                        adapted.push(code.map_or(Ok(None), |code| self.adapt(code, stage, below))?);
                    }
                }
                let mut adapted = adapted.into_iter();
                return pipelines::forward_with_modules(call, below, |_, _| adapted.next().flatten());
            }
        }
        below.forward(call)
    }
}
