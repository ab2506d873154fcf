//! Turns a depth bias in other units into one in those of the depth format.
//!
//! The unit of a floating-point format depends on the depth. It is taken as that between a half and one, where a
//! perspective puts most of a scene.

use ash::vk::{self, DepthBiasRepresentationEXT as Representation};
use rustc_hash::{FxHashMap, FxHashSet};
use vkreplay_formats::Command::{self, *};
use vkreplay_formats::schema::ImageFormat;
use vkreplay_formats::typed::Decoded;

use crate::Result;
use crate::pass::{Below, Call, Outgoing, Pass, SUCCESS, Structure, view};
use crate::setup::DevicePlan;

const EXTENSION: &str = "VK_EXT_depth_bias_control";
const FEATURES: [&str; 4] =
    ["depthBiasControl", "depthBiasExact", "floatRepresentation", "leastRepresentableValueForceUnormRepresentation"];
const LOSS: &str = "depth bias is given in the depth format's own units, so surfaces that nearly meet may swap";
/// The bits of a format that no call names.
const USUAL_BITS: u8 = 24;

pub fn plan(plan: &mut DevicePlan<'_>) -> Option<Box<dyn Pass>> {
    let (needs, offer) = (&plan.fit.needs, &plan.fit.offer);
    let lacks = |feature: &&str| needs.mentions(feature) && !offer.has_feature(feature);
    if !needs.mentions(EXTENSION) || offer.has(EXTENSION) && !FEATURES.iter().any(lacks) {
        return None;
    }
    let rescales = needs.used.contains("VK_DEPTH_BIAS_REPRESENTATION_FLOAT_EXT");
    plan.disable(EXTENSION);
    plan.report.detail("depth bias is set by the older command");
    Some(Box::new(DepthBias { rescales, latest_bits: USUAL_BITS, ..DepthBias::default() }))
}

#[derive(Default)]
struct DepthBias {
    /// Whether any bias is in depth itself, so that the format of the attachment must be followed.
    rescales: bool,
    /// The bits of depth in each view and render pass that has any.
    views: FxHashMap<vk::ImageView, u8>,
    passes: FxHashMap<vk::RenderPass, u8>,
    /// Those of the latest view, for a pipeline library that does not know its attachments.
    latest_bits: u8,
    /// The pipelines whose bias is dynamic. Binding any other ends the bias that was set.
    dynamic: FxHashSet<vk::Pipeline>,
    recordings: FxHashMap<vk::CommandBuffer, Recording>,
}

#[derive(Clone, Copy, Default)]
struct Recording {
    bits: Option<u8>,
    /// The constant, the clamp and the slope of a bias in depth itself, while that is the bias in force.
    absolute: Option<[f32; 3]>,
}

fn bits_of(format: vk::Format) -> Option<u8> {
    // A float between a half and one has steps of 2^-24 too.
    ImageFormat::of(format).map(|format| format.depth_bits.min(24)).filter(|bits| *bits != 0)
}

fn in_units(depth: f32, bits: u8) -> f32 {
    depth * (1u32 << bits) as f32
}

/// Takes the representation out of a chain, and says whether the constant is in depth itself.
fn take_representation<'a>(info: impl Structure<Source = Decoded<'a>>, constant: f32, below: &mut Below<'_>) -> bool {
    let Some(given) = info.take::<view::DepthBiasRepresentationInfoEXT>() else { return false };
    let representation = given.depth_bias_representation();
    if constant != 0.0
        && (given.depth_bias_exact() || representation != Representation::LEAST_REPRESENTABLE_VALUE_FORMAT)
    {
        below.report.approximate(LOSS);
    }
    representation == Representation::FLOAT
}

impl DepthBias {
    fn set(&self, commands: vk::CommandBuffer, recording: Recording, below: &mut Below<'_>) -> Result<()> {
        let Some([constant, clamp, slope]) = recording.absolute else { return Ok(()) };
        below.cmd_set_depth_bias(commands, in_units(constant, recording.bits.unwrap_or(USUAL_BITS)), clamp, slope)
    }

    /// The bias outlasts a render pass, so it is set again for one with another format.
    fn attach(&mut self, commands: vk::CommandBuffer, bits: Option<u8>, below: &mut Below<'_>) -> Result<()> {
        let recording = self.recordings.entry(commands).or_default();
        if bits.is_none() || recording.bits == bits {
            return Ok(());
        }
        recording.bits = bits;
        let recording = *recording;
        self.set(commands, recording, below)
    }

    fn create_pipelines(
        &mut self,
        call: view::CreateGraphicsPipelines<Decoded<'_>>,
        below: &mut Below<'_>,
    ) -> Result<u64> {
        let mut are_dynamic = Vec::new();
        for info in call.create_infos() {
            let mut libraries =
                info.chained::<view::PipelineLibraryCreateInfoKHR>().into_iter().flat_map(|it| it.libraries());
            let mut states = info.dynamic_state().into_iter().flat_map(|it| it.dynamic_states());
            are_dynamic.push(
                states.any(|state| state == vk::DynamicState::DEPTH_BIAS)
                    || libraries.any(|it| self.dynamic.contains(&it)),
            );
            let Some(state) = info.rasterization_state() else { continue };
            if take_representation(state, state.depth_bias_constant_factor(), below) {
                let format = info.chained::<view::PipelineRenderingCreateInfo>().map(|it| it.depth_attachment_format());
                let bits = self.passes.get(&info.render_pass()).copied().or(format.and_then(bits_of));
                let constant = in_units(state.depth_bias_constant_factor(), bits.unwrap_or(self.latest_bits));
                state.edit(|state| state.depth_bias_constant_factor = constant);
            }
        }
        let returned = below.forward(call)?;
        self.dynamic.extend(call.pipelines().iter().zip(are_dynamic).filter(|it| it.1 && self.rescales).map(|it| it.0));
        Ok(returned)
    }

    /// Follows the format of each command buffer's depth attachment.
    fn follow(&mut self, call: Call<'_>, below: &mut Below<'_>) -> Result<u64> {
        let mut made_bits = None;
        match call {
            Call::CreateImageView(it) => made_bits = bits_of(it.create_info().format()),
            Call::CreateRenderPass(it) => {
                made_bits = it.create_info().attachments().iter().find_map(|it| bits_of(it.format));
            }
            Call::CreateRenderPass2(it) => {
                made_bits = it.create_info().attachments().iter().find_map(|it| bits_of(it.format()));
            }
            Call::DestroyImageView(it) => _ = self.views.remove(&it.image_view()),
            Call::DestroyRenderPass(it) => _ = self.passes.remove(&it.render_pass()),
            Call::DestroyPipeline(it) => _ = self.dynamic.remove(&it.pipeline()),
            Call::BeginCommandBuffer(it) => {
                let bits = it.begin_info().inheritance_info().and_then(|inherited| {
                    let rendering = inherited.chained::<view::CommandBufferInheritanceRenderingInfo>();
                    let format = rendering.map(|it| it.depth_attachment_format());
                    self.passes.get(&inherited.render_pass()).copied().or(format.and_then(bits_of))
                });
                self.recordings.insert(it.command_buffer(), Recording { bits, absolute: None });
            }
            Call::EndCommandBuffer(it) => _ = self.recordings.remove(&it.command_buffer()),
            Call::CmdBeginRendering(it) => {
                let view = it.rendering_info().depth_attachment().map(|it| it.image_view());
                self.attach(it.command_buffer(), view.and_then(|view| self.views.get(&view).copied()), below)?;
            }
            Call::CmdBeginRenderPass(it) => {
                self.attach(
                    it.command_buffer(),
                    self.passes.get(&it.render_pass_begin().render_pass()).copied(),
                    below,
                )?;
            }
            Call::CmdBeginRenderPass2(it) => {
                self.attach(
                    it.command_buffer(),
                    self.passes.get(&it.render_pass_begin().render_pass()).copied(),
                    below,
                )?;
            }
            Call::CmdBindPipeline(it)
                if it.pipeline_bind_point() == vk::PipelineBindPoint::GRAPHICS
                    && !self.dynamic.contains(&it.pipeline()) =>
            {
                self.recordings.entry(it.command_buffer()).or_default().absolute = None;
            }
            Call::CmdSetDepthBias(it) => self.recordings.entry(it.command_buffer()).or_default().absolute = None,
            _ => {}
        }
        let returned = below.forward(call)?;
        match (call, made_bits) {
            (Call::CreateImageView(it), Some(bits)) => {
                self.latest_bits = bits;
                self.views.insert(it.view(), bits);
            }
            (Call::CreateRenderPass(it), Some(bits)) => _ = self.passes.insert(it.render_pass(), bits),
            (Call::CreateRenderPass2(it), Some(bits)) => _ = self.passes.insert(it.render_pass(), bits),
            _ => {}
        }
        Ok(returned)
    }
}

impl Pass for DepthBias {
    fn claims(&self, command: Command) -> bool {
        match command {
            CmdSetDepthBias2EXT | CreateGraphicsPipelines => true,
            CreateImageView | CreateRenderPass | CreateRenderPass2 => self.rescales,
            DestroyImageView | DestroyRenderPass | DestroyPipeline => self.rescales,
            BeginCommandBuffer | EndCommandBuffer | CmdBindPipeline | CmdSetDepthBias => self.rescales,
            CmdBeginRendering | CmdBeginRenderPass | CmdBeginRenderPass2 => self.rescales,
            _ => false,
        }
    }

    fn call(&mut self, call: Call<'_>, below: &mut Below<'_>) -> Result<u64> {
        match call {
            Call::CreateGraphicsPipelines(call) => self.create_pipelines(call, below),
            Call::CmdSetDepthBias2EXT(call) => {
                let (commands, info) = (call.command_buffer(), call.depth_bias_info());
                let bias = [info.depth_bias_constant_factor(), info.depth_bias_clamp(), info.depth_bias_slope_factor()];
                if take_representation(info, bias[0], below) {
                    let recording = self.recordings.entry(commands).or_default();
                    recording.absolute = Some(bias);
                    let recording = *recording;
                    self.set(commands, recording, below)?;
                } else {
                    self.recordings.entry(commands).and_modify(|recording| recording.absolute = None);
                    below.cmd_set_depth_bias(commands, bias[0], bias[1], bias[2])?;
                }
                Ok(SUCCESS)
            }
            _ => self.follow(call, below),
        }
    }
}
