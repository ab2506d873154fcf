//! Whether shaders fit the pipeline or the shader object that they are used in.

use std::collections::BTreeSet;
use std::sync::Arc;

use ash::vk::{self, DescriptorType as Type, ShaderStageFlags as Stages};
use spirv::{Decoration, ExecutionModel as Model, StorageClass as Class};
use vkreplay_spirv::Op;
use vkreplay_spirv::operands::DIM_BUFFER;
use vkreplay_state::layout::SetLayout;

use super::code::Stage;
use super::interface::{Interface, Variable};

/// What a pipeline gives its shaders.
#[derive(Clone, Default)]
pub(super) struct Layout {
    /// A library may leave a set to another library.
    pub sets: Vec<Option<Arc<SetLayout>>>,
    pub constants: Vec<vk::PushConstantRange>,
}

/// Each misfit with the index of its stage. `attributes` are the locations that a vertex shader may read.
pub(super) fn misfits(
    stages: &[Stage],
    layout: Option<&Layout>,
    attributes: &BTreeSet<u32>,
) -> BTreeSet<(usize, String)> {
    let interfaces = Vec::from_iter(stages.iter().map(|stage| Interface::of(&stage.code.words)));
    let mut found = BTreeSet::new();
    for (index, (stage, interface)) in stages.iter().zip(&interfaces).enumerate() {
        let is_entry = |(model, name): &(u32, String)| {
            *name == stage.entry_point && stage_of(*model).is_none_or(|it| it == stage.stage)
        };
        if !interface.entry_points.iter().any(is_entry) {
            found.insert((index, format!("it has no {} entry point {:?}", stage.name(), stage.entry_point)));
        }
        let used = interface.variables.iter().filter(|variable| variable.is_used);
        let of_layout = used.clone().filter_map(|variable| against_layout(variable, interface, stage.stage, layout?));
        found.extend(of_layout.map(|misfit| (index, misfit)));

        let earlier = EARLIER.iter().skip_while(|it| **it != stage.stage).skip(1);
        let earlier = earlier.filter_map(|wanted| stages.iter().position(|it| it.stage == *wanted)).next();
        for location in used.filter(|it| it.class == Class::Input).filter_map(|it| it.location) {
            let writes = |it: &Variable| it.class == Class::Output && it.location == Some(location);
            if stage.stage == Stages::VERTEX && !attributes.contains(&location) {
                found
                    .insert((index, format!("it reads location {location}, where no vertex attribute is known to be")));
            } else if let Some(earlier) = earlier.filter(|earlier| !interfaces[*earlier].variables.iter().any(writes)) {
                let (reader, writer) = (stage.name(), stages[earlier].name());
                let misfit =
                    format!("the {reader} shader reads location {location}, which the {writer} shader does not write");
                found.extend([(index, misfit.clone()), (earlier, misfit)]);
            }
        }
    }
    found
}

/// A stage reads the outputs of the next one here that its pipeline has.
const EARLIER: [Stages; 6] = [
    Stages::FRAGMENT,
    Stages::MESH_EXT,
    Stages::GEOMETRY,
    Stages::TESSELLATION_EVALUATION,
    Stages::TESSELLATION_CONTROL,
    Stages::VERTEX,
];

fn stage_of(model: u32) -> Option<Stages> {
    Some(match Model::from_u32(model)? {
        Model::Vertex => Stages::VERTEX,
        Model::TessellationControl => Stages::TESSELLATION_CONTROL,
        Model::TessellationEvaluation => Stages::TESSELLATION_EVALUATION,
        Model::Geometry => Stages::GEOMETRY,
        Model::Fragment => Stages::FRAGMENT,
        Model::GLCompute => Stages::COMPUTE,
        Model::TaskEXT | Model::TaskNV => Stages::TASK_EXT,
        Model::MeshEXT | Model::MeshNV => Stages::MESH_EXT,
        Model::RayGenerationKHR => Stages::RAYGEN_KHR,
        Model::IntersectionKHR => Stages::INTERSECTION_KHR,
        Model::AnyHitKHR => Stages::ANY_HIT_KHR,
        Model::ClosestHitKHR => Stages::CLOSEST_HIT_KHR,
        Model::MissKHR => Stages::MISS_KHR,
        Model::CallableKHR => Stages::CALLABLE_KHR,
        _ => return None,
    })
}

fn against_layout(variable: &Variable, interface: &Interface, stage: Stages, layout: &Layout) -> Option<String> {
    if variable.class == Class::PushConstant {
        let offsets = (0..interface.ty(variable.ty).1.len() as u32)
            .filter_map(|member| interface.decoration(variable.ty, Some(member), Decoration::Offset));
        let ranges = layout.constants.iter().filter(|range| range.stage_flags.contains(stage));
        let end = ranges.map(|range| range.offset.saturating_add(range.size)).max().unwrap_or(0);
        let past = offsets.filter(|offset| *offset >= end).min()?;
        return Some(format!(
            "it has push constants at byte {past}, and the pipeline layout gives its stage {end} bytes"
        ));
    }
    let (set, number) = variable.binding?;
    let place = format!("set {set}, binding {number}");
    let binding = match layout.sets.get(set as usize) {
        Some(None) => return None,
        Some(Some(set)) => set.binding(number).filter(|binding| binding.stages.intersects(stage)),
        None => None,
    };
    let Some(binding) = binding else {
        return Some(format!("it uses {place}, which the pipeline layout does not give its stage"));
    };
    let fitting = descriptor_types(variable, interface);
    if !fitting.is_empty() && !binding.types().iter().any(|ty| fitting.contains(ty)) {
        return Some(format!(
            "it uses {place} as {:?}, and the pipeline layout has {:?} there",
            fitting[0], binding.ty
        ));
    }
    let (Op::TypeArray, &[_, length]) = interface.ty(variable.ty) else { return None };
    let length = interface.constant(length).filter(|length| *length > binding.count)?;
    Some(format!("it has {length} descriptors at {place}, and the pipeline layout has {}", binding.count))
}

/// Empty where any will do.
fn descriptor_types(variable: &Variable, interface: &Interface) -> &'static [Type] {
    const SUBPASS_DATA: u32 = spirv::Dim::DimSubpassData as u32;
    const STORAGE: &[Type] = &[Type::STORAGE_BUFFER, Type::STORAGE_BUFFER_DYNAMIC];
    let element = interface.element(variable);
    match (variable.class, interface.ty(element)) {
        (Class::StorageBuffer, _) => STORAGE,
        (Class::Uniform, _) if interface.decoration(element, None, Decoration::BufferBlock).is_some() => STORAGE,
        (Class::Uniform, _) => &[Type::UNIFORM_BUFFER, Type::UNIFORM_BUFFER_DYNAMIC, Type::INLINE_UNIFORM_BLOCK],
        (_, (Op::TypeSampler, _)) => &[Type::SAMPLER, Type::COMBINED_IMAGE_SAMPLER],
        (_, (Op::TypeSampledImage, _)) => &[Type::COMBINED_IMAGE_SAMPLER, Type::UNIFORM_TEXEL_BUFFER],
        (_, (Op::TypeImage, [_, SUBPASS_DATA, ..])) => &[Type::INPUT_ATTACHMENT],
        (_, (Op::TypeImage, [_, DIM_BUFFER, _, _, _, 2, ..])) => &[Type::STORAGE_TEXEL_BUFFER],
        (_, (Op::TypeImage, [_, DIM_BUFFER, ..])) => &[Type::UNIFORM_TEXEL_BUFFER],
        (_, (Op::TypeImage, [_, _, _, _, _, 2, ..])) => &[Type::STORAGE_IMAGE],
        (_, (Op::TypeImage, _)) => &[Type::SAMPLED_IMAGE, Type::COMBINED_IMAGE_SAMPLER],
        _ => &[],
    }
}
