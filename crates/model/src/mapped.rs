//! The shaders that read descriptor heaps: their resources, and the mappings that they were created with.

use std::rc::Rc;

use ash::vk::{self, DescriptorType as Type};
use serde::Serialize;
use vkreplay_formats::schema::EnumId;
use vkreplay_formats::typed::{Call, Structure, View, color_words, view};
use vkreplay_formats::{Id, Malformed, Value};
use vkreplay_spirv::heap::{Class, Variable, variables};
use vkreplay_spirv::{BuiltIn, Module, Op};
use vkreplay_state::heap::{Backing, Kind, Mapping, descriptor_type, mapping_of};

use crate::text::enumerant;

/// In one pipeline, with its libraries.
const MOST_STAGES: usize = 1 << 14;
/// `VK_PIPELINE_CREATE_2_DESCRIPTOR_HEAP_BIT_EXT` and `VK_SHADER_CREATE_DESCRIPTOR_HEAP_BIT_EXT`.
const PIPELINE_FLAG: u64 = 1 << 36;
const SHADER_FLAG: u32 = 1 << 10;

/// A sampler that has no object: one in a heap, or one that is embedded in a shader.
#[derive(Clone, Debug, PartialEq, Serialize)]
pub struct SamplerState {
    pub mag_filter: String,
    pub min_filter: String,
    pub mipmap_mode: String,
    /// For U, V and W.
    pub address_modes: [String; 3],
    pub mip_lod_bias: f32,
    pub min_lod: f32,
    pub max_lod: f32,
    pub max_anisotropy: Option<f32>,
    pub compare_op: Option<String>,
    pub border_color: String,
    /// The bits of its four components.
    pub custom_border_color: Option<[u32; 4]>,
    pub unnormalized_coordinates: bool,
}

impl SamplerState {
    /// About what one costs in memory.
    pub(crate) const BYTES: usize = size_of::<Self>() + 512;

    pub(crate) fn new(info: view::SamplerCreateInfo<Value>) -> Self {
        let name = |id, value: i32| enumerant(id, value).into_owned();
        let modes = [info.address_mode_u(), info.address_mode_v(), info.address_mode_w()];
        let custom = info.chained::<view::SamplerCustomBorderColorCreateInfoEXT>();
        Self {
            mag_filter: name(EnumId::Filter, info.mag_filter().as_raw()),
            min_filter: name(EnumId::Filter, info.min_filter().as_raw()),
            mipmap_mode: name(EnumId::SamplerMipmapMode, info.mipmap_mode().as_raw()),
            address_modes: modes.map(|mode| name(EnumId::SamplerAddressMode, mode.as_raw())),
            mip_lod_bias: info.mip_lod_bias(),
            min_lod: info.min_lod(),
            max_lod: info.max_lod(),
            max_anisotropy: info.anisotropy_enable().then(|| info.max_anisotropy()),
            compare_op: info.compare_enable().then(|| name(EnumId::CompareOp, info.compare_op().as_raw())),
            border_color: name(EnumId::BorderColor, info.border_color().as_raw()),
            custom_border_color: custom.map(|custom| color_words(custom.custom_border_color())),
            unnormalized_coordinates: info.unnormalized_coordinates(),
        }
    }
}

/// What a module declares.
#[derive(Default)]
pub(crate) struct Declarations {
    variables: Vec<Variable>,
    /// The heaps that it indexes by itself.
    pub built_ins: Vec<Kind>,
    /// Whether it has a buffer that it may write to.
    stores: bool,
}

impl Declarations {
    pub fn of(code: &[u32]) -> Rc<Self> {
        const BUILT_IN: u32 = 11;
        let Ok(module) = Module::parse(code) else { return Rc::default() };
        let declares = |kind: &Kind| {
            let built_in = if *kind == Kind::Sampler { BuiltIn::SamplerHeapEXT } else { BuiltIn::ResourceHeapEXT };
            let mut decorations = module.instructions().filter(|instruction| instruction.op == Some(Op::Decorate));
            decorations.any(|decoration| decoration.operands().get(1..) == Some(&[BUILT_IN, built_in as u32]))
        };
        let (variables, built_ins) = (variables(module), Vec::from_iter(Kind::ALL.into_iter().filter(declares)));
        let is_written =
            |it: &Variable| !it.is_read_only && matches!(it.class, Class::StorageBuffer | Class::StorageTexelBuffer);
        let stores = built_ins.contains(&Kind::Resource) || variables.iter().any(is_written);
        Rc::new(Self { variables, built_ins, stores })
    }
}

pub(crate) struct Stage {
    pub stage: vk::ShaderStageFlags,
    pub declarations: Rc<Declarations>,
    /// Each with its embedded sampler.
    pub mappings: Vec<(Mapping, Option<Box<SamplerState>>)>,
}

/// A resource of a shader, and the mapping that it falls under.
pub(crate) struct Mapped<'a> {
    pub variable: Variable,
    /// Of its descriptors; for a combined image and sampler, of the image's.
    pub ty: Type,
    /// What its binding adds to the index of an element.
    pub first_element: u32,
    pub backing: Backing,
    pub embedded_sampler: Option<&'a SamplerState>,
}

impl Stage {
    /// The resources that have a mapping.
    pub fn mapped(&self) -> impl Iterator<Item = Mapped<'_>> {
        self.declarations.variables.iter().filter_map(|&variable| {
            let (index, first_element) = mapping_of(&variable, self.mappings.iter().map(|(mapping, _)| mapping))?;
            let ((mapping, sampler), ty) = (&self.mappings[index], descriptor_type(variable.class));
            Some(Mapped { variable, ty, first_element, backing: mapping.backing, embedded_sampler: sampler.as_deref() })
        })
    }
}

/// A shader object's code as words. Its view gives bytes.
pub(crate) fn code_of(info: view::ShaderCreateInfoEXT<Value<'_>>) -> &[u32] {
    info.value().get("pCode").words()
}

/// A pipeline or a shader object that was created for heaps.
pub(crate) struct HeapShaders {
    /// Its own, and then those of its libraries.
    pub stages: Vec<Rc<Stage>>,
    pub own_count: usize,
    /// Whether a shader may write to a buffer at all, and whether to one that an address leads to.
    pub stores: bool,
    pub stores_by_address: bool,
}

/// Finds the objects that a create info names.
pub(crate) trait Parts {
    fn module(&self, id: Id) -> Option<&Rc<Declarations>>;
    fn library(&self, id: Id) -> Option<&HeapShaders>;
}

fn stage<'a>(
    stage: vk::ShaderStageFlags,
    declarations: Rc<Declarations>,
    info: impl Structure<Source = Value<'a>>,
) -> Rc<Stage> {
    let embedded = |view| Mapping::embedded_sampler(view).map(|info| Box::new(SamplerState::new(info)));
    let mappings = Mapping::all_of(info).map(|(mapping, view)| (mapping, embedded(view))).collect();
    Rc::new(Stage { stage, declarations, mappings })
}

impl HeapShaders {
    /// Of the object at `index` among those that a call creates. `None` unless it is for heaps.
    pub fn new(call: Call<Value>, index: usize, parts: &impl Parts) -> Result<Option<Self>, Malformed> {
        let of_pipeline = |info: view::PipelineShaderStageCreateInfo<Value>| {
            let chained = info.chained::<view::ShaderModuleCreateInfo>().map(|module| Declarations::of(module.code()));
            stage(info.stage(), parts.module(info.module()).cloned().or(chained).unwrap_or_default(), info)
        };
        macro_rules! pipeline {
            ($call:ident, $info:ident => $stages:expr, $libraries:expr) => {{
                let $info = $call.create_infos().at(index);
                let flags = $info.chained::<view::PipelineCreateFlags2CreateInfo>().map_or(0, |it| it.flags().as_raw());
                if flags & PIPELINE_FLAG == 0 {
                    return Ok(None);
                }
                (Vec::from_iter($stages.into_iter().map(of_pipeline)), $libraries)
            }};
        }
        let (mut stages, libraries): (_, Option<view::PipelineLibraryCreateInfoKHR<Value>>) = match call {
            Call::CreateComputePipelines(call) => pipeline!(call, info => [info.stage()], None),
            Call::CreateGraphicsPipelines(call) => {
                pipeline!(call, info => info.stages(), info.chained::<view::PipelineLibraryCreateInfoKHR>())
            }
            Call::CreateRayTracingPipelinesKHR(call) => pipeline!(call, info => info.stages(), info.library_info()),
            Call::CreateShadersEXT(call) if call.create_infos().at(index).flags().as_raw() & SHADER_FLAG != 0 => {
                let info = call.create_infos().at(index);
                (vec![stage(info.stage(), Declarations::of(code_of(info)), info)], None)
            }
            _ => return Ok(None),
        };
        let own_count = stages.len();
        let libraries = libraries.into_iter().flat_map(|info| info.libraries()).filter_map(|id| parts.library(id));
        stages.extend(libraries.flat_map(|library| library.stages.iter().cloned()).take(MOST_STAGES + 1));
        if stages.len() > MOST_STAGES {
            return Err(Malformed::Limit("the stages of a pipeline"));
        }
        let mut storing = stages.iter().filter(|stage| stage.declarations.stores);
        let stores = storing.clone().next().is_some();
        let stores_by_address = storing.any(|stage| {
            let is_addressed =
                |it: &Mapped| matches!(it.backing, Backing::Address(_) | Backing::IndirectAddress { .. });
            stage.mapped().any(|it| is_addressed(&it) && it.ty == Type::STORAGE_BUFFER && !it.variable.is_read_only)
        });
        Ok(Some(Self { stages, own_count, stores, stores_by_address }))
    }
}
