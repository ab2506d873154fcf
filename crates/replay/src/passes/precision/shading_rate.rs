//! Shades every pixel where the device cannot shade them as coarsely as the program asks.

use ash::vk::{self, ImageUsageFlags as Usage};
use vkreplay_formats::schema::{Class, EnumId, Field, Ty};
use vkreplay_formats::typed::walk::{self, Visitor};
use vkreplay_formats::typed::{AnyStructure, Decoded};
use vkreplay_formats::{Command, StructId};
use vkreplay_spirv::{BuiltIn, Capability, Declarations, Module};

use crate::Result;
use crate::pass::{Below, Call, Pass, SUCCESS, view};
use crate::passes::shader_code::{self, Editor};
use crate::passes::{pipelines, prescan};
use crate::setup::{DevicePlan, Lowered};

const EXTENSION: &str = "VK_KHR_fragment_shading_rate";
const FEATURES: [&str; 3] =
    ["pipelineFragmentShadingRate", "primitiveFragmentShadingRate", "attachmentFragmentShadingRate"];
const BUILT_INS: [BuiltIn; 2] = [BuiltIn::PrimitiveShadingRateKHR, BuiltIn::ShadingRateKHR];
const CAPABILITY: Capability = Capability::FragmentShadingRateKHR;
const LAYOUT: vk::ImageLayout = vk::ImageLayout::FRAGMENT_SHADING_RATE_ATTACHMENT_OPTIMAL_KHR;
const ONE_PIXEL: vk::Extent2D = vk::Extent2D { width: 1, height: 1 };

pub fn plan(plan: &mut DevicePlan<'_>) -> Option<Box<dyn Pass>> {
    let (needs, offer) = (plan.fit.needs.clone(), &plan.fit.offer);
    if !needs.mentions(EXTENSION) {
        return None;
    }
    let has_attachments = needs.used.contains("VK_IMAGE_USAGE_FRAGMENT_SHADING_RATE_ATTACHMENT_BIT_KHR");
    let lacks = |feature: &&str| needs.enabled_features.contains(feature) && !offer.has_feature(feature);
    if offer.has(EXTENSION) && !FEATURES.iter().any(lacks) {
        // Each vendor has a size of its own for the texels of an attachment.
        let side = |end, side| offer.property(&format!("{end}FragmentShadingRateAttachmentTexelSize.{side}"));
        let sizes = ["width", "height"].map(|it| side("min", it).unwrap_or(0.0)..=side("max", it).unwrap_or(0.0));
        return has_attachments.then(|| Box::new(ShadingRate::new(Some(sizes), true)) as _);
    }
    plan.withdraw(EXTENSION);
    plan.report.detail("the state for coarse shading is left out");
    plan.lower(Lowered::Capability(CAPABILITY));
    if needs.is_unmet_for("SPV_KHR_fragment_shading_rate", &plan.fit.offer) && has_rate_in_block(plan) {
        plan.report.lack_offer(format_args!("{EXTENSION}, for a shader that has the rate in a block or an array"));
    }
    Some(Box::new(ShadingRate::new(None, has_attachments)))
}

fn has_rate_in_block(plan: &DevicePlan<'_>) -> bool {
    let mut sieve = plan.fit.sieve();
    prescan::any_sifted(plan.trace, sieve.as_mut(), shader_code::is_in, |call| {
        let mut found = false;
        call.value().walk(&mut |_, field, code| {
            let module = (field.name == "pCode").then(|| Module::parse(code.words()).ok()).flatten();
            found |= module.is_some_and(|it| it.declares(CAPABILITY) && it.with_private(&BUILT_INS).is_none());
        });
        found
    })
}

fn without_rates(code: &[u32], is_coarse: &mut bool) -> Option<Vec<u32>> {
    let module = Module::parse(code).ok().filter(|module| module.declares(CAPABILITY))?;
    *is_coarse = true;
    let extensions = &["SPV_KHR_fragment_shading_rate"];
    let declarations = Declarations { capabilities: &[CAPABILITY], extensions, ..Declarations::default() };
    Module::parse(&module.with_private(&BUILT_INS)?).ok()?.without(&declarations)
}

struct ShadingRate {
    scrub: Scrub,
    has_attachments: bool,
    editor: Editor,
}

struct Scrub {
    /// The widths and heights that the texels of an attachment may have. `None` if the device has no rates at all.
    texel_sizes: Option<[std::ops::RangeInclusive<f64>; 2]>,
    /// Whether what was taken out of the call in hand had an effect.
    is_coarse: bool,
}

impl ShadingRate {
    fn new(texel_sizes: Option<[std::ops::RangeInclusive<f64>; 2]>, has_attachments: bool) -> Self {
        Self { scrub: Scrub { texel_sizes, is_coarse: false }, has_attachments, editor: Editor::default() }
    }
}

impl Scrub {
    fn takes(&self, size: vk::Extent2D) -> bool {
        let fits = |[widths, heights]: &[std::ops::RangeInclusive<f64>; 2]| {
            widths.contains(&size.width.into()) && heights.contains(&size.height.into())
        };
        self.texel_sizes.as_ref().is_some_and(fits)
    }
}

impl Visitor for Scrub {
    fn structure(&mut self, structure: AnyStructure<Decoded<'_>>) {
        let mut unwanted: Vec<StructId> = Vec::new();
        for link in structure.chain() {
            let is_coarse = if let Some(it) = link.downcast::<view::RenderingFragmentShadingRateAttachmentInfoKHR>() {
                (!self.takes(it.shading_rate_attachment_texel_size())).then(|| it.image_view() != vk::ImageView::null())
            } else if let Some(it) = link.downcast::<view::FragmentShadingRateAttachmentInfoKHR>() {
                let is_used =
                    it.fragment_shading_rate_attachment().is_some_and(|it| it.attachment() != vk::ATTACHMENT_UNUSED);
                (!self.takes(it.shading_rate_attachment_texel_size())).then_some(is_used)
            } else {
                let state = link.downcast::<view::PipelineFragmentShadingRateStateCreateInfoKHR>();
                state.filter(|_| self.texel_sizes.is_none()).map(|it| it.fragment_size() != ONE_PIXEL)
            };
            self.is_coarse |= is_coarse == Some(true);
            unwanted.extend(is_coarse.map(|_| link.id()));
        }
        if !unwanted.is_empty() {
            structure.unlink(|id| unwanted.contains(&id));
        }
    }

    fn words(&mut self, field: &'static Field, words: &mut [u32]) {
        for word in words.iter_mut().filter(|_| self.texel_sizes.is_none()) {
            match field.ty {
                Ty::Enum(EnumId::ImageLayout) if *word as i32 == LAYOUT.as_raw() => {
                    *word = vk::ImageLayout::GENERAL.as_raw() as u32;
                }
                // The image has views, so it needs some usage that allows them.
                Ty::Flags(EnumId::ImageUsageFlagBits)
                    if *word & Usage::FRAGMENT_SHADING_RATE_ATTACHMENT_KHR.as_raw() != 0 =>
                {
                    *word |= Usage::SAMPLED.as_raw();
                }
                _ => {}
            }
        }
    }
}

impl Pass for ShadingRate {
    fn claims(&self, command: Command) -> bool {
        let lacks_rates = self.scrub.texel_sizes.is_none();
        let is_of_image =
            |field: &Field| matches!(field.ty, Ty::Enum(EnumId::ImageLayout) | Ty::Flags(EnumId::ImageUsageFlagBits));
        match command {
            Command::CmdBeginRendering | Command::CreateRenderPass2 => true,
            _ if !lacks_rates || command.def().class == Class::Query => false,
            Command::CmdSetFragmentShadingRateKHR => true,
            _ => shader_code::is_in(command) || self.has_attachments && walk::can_hold(command, &is_of_image),
        }
    }

    fn call(&mut self, call: Call<'_>, below: &mut Below<'_>) -> Result<u64> {
        walk::inputs(call, &mut self.scrub);
        match call {
            Call::CmdSetFragmentShadingRateKHR(it) => self.scrub.is_coarse = it.fragment_size() != ONE_PIXEL,
            _ if shader_code::is_in(call.command()) => {
                pipelines::remove_dynamic_states(call, &[vk::DynamicState::FRAGMENT_SHADING_RATE_KHR], below);
                self.editor.edit(call, |code| without_rates(code, &mut self.scrub.is_coarse));
            }
            _ => {}
        }
        if std::mem::take(&mut self.scrub.is_coarse) {
            below.report.approximate("shading rate: pixels that the program has shaded together are shaded one by one");
        }
        if call.command() == Command::CmdSetFragmentShadingRateKHR { Ok(SUCCESS) } else { below.forward(call) }
    }
}
