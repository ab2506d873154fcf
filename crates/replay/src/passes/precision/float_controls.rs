//! Takes the float controls and the hints that the device lacks out of shaders.

use ash::vk::ShaderFloatControlsIndependence as Independence;
use vkreplay_formats::Command;
use vkreplay_formats::schema::SPIRV_EXTENSIONS;
use vkreplay_profile::Profile;
use vkreplay_spirv::{Capability, Declarations, Decoration, ExecutionMode as Mode, Module};

use crate::Result;
use crate::pass::{Below, Call, Pass};
use crate::passes::shader_code::{self, Editor};
use crate::setup::{DevicePlan, Lowered};

const WIDTHS: [u32; 3] = [16, 32, 64];
const EXTENSION: &str = "SPV_KHR_float_controls";

/// Each mode with its capability. The device's property is named after both.
const CONTROLS: [(Mode, Capability); 5] = [
    (Mode::DenormPreserve, Capability::DenormPreserve),
    (Mode::DenormFlushToZero, Capability::DenormFlushToZero),
    (Mode::SignedZeroInfNanPreserve, Capability::SignedZeroInfNanPreserve),
    (Mode::RoundingModeRTE, Capability::RoundingModeRTE),
    (Mode::RoundingModeRTZ, Capability::RoundingModeRTZ),
];

/// Opposite modes, and the property that says which widths may differ in them.
const OPPOSITES: [([Mode; 2], &str); 2] = [
    ([Mode::DenormPreserve, Mode::DenormFlushToZero], "denormBehaviorIndependence"),
    ([Mode::RoundingModeRTE, Mode::RoundingModeRTZ], "roundingModeIndependence"),
];

const NOTHING: Declarations<'static> =
    Declarations { capabilities: &[], extensions: &[], modes: &[], decorations: &[] };

/// Extensions that go as a whole, each with what the picture may lose by that.
const HINTS: [(Declarations<'static>, Option<&str>); 3] = [
    (
        Declarations {
            extensions: &["SPV_KHR_float_controls2"],
            capabilities: &[Capability::FloatControls2],
            modes: &[(Mode::FPFastMathDefault, None)],
            decorations: &[Decoration::FPFastMathMode],
        },
        Some("float controls: the driver decides how far shaders' arithmetic may be rearranged"),
    ),
    (
        Declarations {
            extensions: &["SPV_KHR_subgroup_uniform_control_flow"],
            modes: &[(Mode::SubgroupUniformControlFlowKHR, None)],
            ..NOTHING
        },
        Some("subgroups need not come together again after a branch, which shaders ask for"),
    ),
    (
        Declarations { extensions: &["SPV_GOOGLE_user_type"], decorations: &[Decoration::UserTypeGOOGLE], ..NOTHING },
        None,
    ),
];

fn takes_extension(device: &Profile, extension: &str) -> bool {
    SPIRV_EXTENSIONS.iter().any(|(name, providers)| *name == extension && device.provides(providers))
}

pub fn plan(plan: &mut DevicePlan<'_>) -> Option<Box<dyn Pass>> {
    let (needs, device) = (plan.fit.needs.clone(), &plan.fit.offer);
    let has =
        |capability: Capability, width| device.property(&format!("shader{capability:?}Float{width}")) == Some(1.0);
    let used = CONTROLS.iter().filter(|(_, it)| needs.mentions(&format!("shader{it:?}Float32")));
    let by_width = used.clone().flat_map(|(mode, capability)| WIDTHS.map(|width| (*mode, *capability, width)));
    let lacking: Vec<_> = by_width.filter(|it| !has(it.1, it.2)).map(|(mode, _, width)| (mode, width)).collect();
    let capabilities: Vec<_> = used.clone().map(|it| it.1).filter(|it| !WIDTHS.iter().any(|w| has(*it, *w))).collect();
    let independence = OPPOSITES.map(|(_, name)| Independence::from_raw(device.property(name).unwrap_or(0.0) as i32));
    let may_clash = OPPOSITES.iter().zip(independence).any(|((modes, _), independence)| {
        independence != Independence::ALL && used.clone().filter(|it| modes.contains(&it.0)).count() == 2
    });
    let is_lacking = |hint: &Declarations<'_>| {
        needs.is_unmet_for(hint.extensions[0], device)
            || hint.capabilities.iter().any(|it| needs.is_unmet_for(&Lowered::Capability(*it).name(), device))
    };
    let hints: Vec<_> = HINTS.into_iter().filter(|(hint, _)| is_lacking(hint)).collect();
    let extensions = Vec::from_iter((!takes_extension(device, EXTENSION)).then_some(EXTENSION));
    if lacking.is_empty() && !may_clash && hints.is_empty() {
        return None;
    }
    let own = Declarations { capabilities: &capabilities, extensions: &extensions, ..NOTHING };
    for gone in hints.iter().map(|(hint, _)| hint) {
        gone.extensions.iter().for_each(|name| plan.lower(Lowered::Name(name)));
        gone.capabilities.iter().for_each(|it| plan.lower(Lowered::Capability(*it)));
    }
    own.capabilities.iter().for_each(|it| plan.lower(Lowered::Capability(*it)));
    plan.lower(Lowered::Name(EXTENSION));
    let editor = Editor::default();
    Some(Box::new(FloatControls { rules: Rules { lacking, capabilities, extensions, independence, hints }, editor }))
}

struct FloatControls {
    rules: Rules,
    editor: Editor,
}

struct Rules {
    /// Modes, each with a width.
    lacking: Vec<(Mode, u32)>,
    /// Those that the device has for no width.
    capabilities: Vec<Capability>,
    extensions: Vec<&'static str>,
    /// In the order of [`OPPOSITES`].
    independence: [Independence; 2],
    hints: Vec<(Declarations<'static>, Option<&'static str>)>,
}

impl Rules {
    /// The modes of a shader that must go. Of two that the device cannot have together, that of 32 bits stays, or else
    /// that of 16.
    fn unwanted(&self, module: Module<'_>) -> Vec<(Mode, u32)> {
        let declared = module.modes().filter(|(mode, _)| CONTROLS.iter().any(|it| it.0 == *mode));
        let (mut unwanted, kept): (Vec<_>, Vec<_>) = declared.take(64).partition(|it| self.lacking.contains(it));
        for ((modes, _), independence) in OPPOSITES.iter().zip(self.independence) {
            let tied: &[u32] = match independence {
                Independence::ALL => &[],
                Independence::TYPE_32_ONLY => &[16, 64],
                _ => &[32, 16, 64],
            };
            let of_width = |width: &u32| kept.iter().find(|it| modes.contains(&it.0) && it.1 == *width);
            let mut tied = tied.iter().filter_map(of_width);
            let first = tied.next();
            unwanted.extend(tied.filter(|it| first.is_some_and(|first| first.0 != it.0)));
        }
        unwanted
    }

    fn relax(&self, code: &[u32], below: &mut Below<'_>) -> Option<Vec<u32>> {
        let module = Module::parse(code).ok()?;
        let modes = self.unwanted(module);
        for (mode, width) in &modes {
            let line = format_args!("float controls: shaders run without {mode:?} for {width}-bit numbers");
            below.report.approximate(line);
        }
        let modes: Vec<_> = modes.into_iter().map(|(mode, width)| (mode, Some(width))).collect();
        let (capabilities, extensions) = (&self.capabilities, &self.extensions);
        let mut relaxed = module.without(&Declarations { capabilities, extensions, modes: &modes, ..NOTHING });
        for (hint, loss) in &self.hints {
            let Some(code) = Module::parse(relaxed.as_deref().unwrap_or(code)).ok()?.without(hint) else { continue };
            match loss {
                Some(loss) => below.report.approximate(loss),
                None => below.report.detail(format_args!("left out of shaders: {}", hint.extensions[0])),
            }
            relaxed = Some(code);
        }
        relaxed
    }
}

impl Pass for FloatControls {
    fn claims(&self, command: Command) -> bool {
        shader_code::is_in(command)
    }

    fn call(&mut self, call: Call<'_>, below: &mut Below<'_>) -> Result<u64> {
        self.editor.edit(call, |code| self.rules.relax(code, below));
        below.forward(call)
    }
}
