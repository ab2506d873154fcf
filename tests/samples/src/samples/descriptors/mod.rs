//! Descriptor sets and push descriptors. A [`Probe`] reads a word through each descriptor under test.

mod allocation;
mod binding;
mod random;
pub(super) mod templates;
mod writes;

use super::Sample;
use crate::need::*;
use crate::*;

const CORE_1_4: Need = Need::new(4, &[], &[]);

pub const SAMPLES: &[Sample] = &[
    Sample::new("variable-count", &[VARIABLE_COUNT], allocation::variable_count),
    Sample::new("host-only-pool", &[MUTABLE], allocation::host_only_pool),
    Sample::new("free-and-reset", &[], allocation::free_and_reset),
    Sample::new("growing-pools", &[], allocation::growing_pools),
    Sample::new("every-type", &[DEBUG_NAMES], writes::every_type),
    Sample::new("input-attachment", &[], writes::input_attachment),
    Sample::new("ignored-write-members", &[], writes::ignored_members),
    Sample::new("immutable-samplers", &[], writes::immutable_samplers),
    Sample::new("rollover", &[], writes::rollover),
    Sample::new("inline-blocks", &[INLINE_BLOCKS], writes::inline_blocks),
    Sample::new("inline-rollover", &[INLINE_BLOCKS], writes::inline_rollover),
    Sample::new("null-descriptors", &[NULL_DESCRIPTOR], writes::null_descriptors),
    Sample::new("mutable-descriptors", &[MUTABLE], writes::mutable_descriptors),
    Sample::new("copy-descriptors", &[], writes::copies),
    Sample::new("copy-unwritten-and-stale", &[], writes::unwritten_and_stale_copies),
    Sample::new("update-template", &[], templates::update_template),
    Sample::new("inline-template", &[INLINE_BLOCKS], templates::inline_template),
    Sample::new("push-descriptors", &[PUSH_DESCRIPTOR], |gpu, screen| templates::push(gpu, screen, Form::Old)),
    Sample::new("push-descriptors2", &[PUSH_DESCRIPTOR, MAINTENANCE_6], |gpu, screen| {
        templates::push(gpu, screen, Form::Two)
    }),
    Sample::new("push-template", &[PUSH_DESCRIPTOR], |gpu, screen| templates::push_template(gpu, screen, Form::Old)),
    Sample::new("push-template2", &[PUSH_DESCRIPTOR, MAINTENANCE_6], |gpu, screen| {
        templates::push_template(gpu, screen, Form::Two)
    }),
    Sample::new("dynamic-offsets", &[], binding::dynamic_offsets),
    Sample::new("bind-points", &[], |gpu, screen| binding::bind_points(gpu, screen, Form::Old)),
    Sample::new("bind-sets2", &[MAINTENANCE_6], |gpu, screen| binding::bind_points(gpu, screen, Form::Two)),
    Sample::new("bind-sets2-core", &[CORE_1_4, Need::new(1, &[], MAINTENANCE_6.features)], |gpu, screen| {
        binding::bind_points(gpu, screen, Form::Core)
    }),
    Sample::new("bind-chained-layout", &[MAINTENANCE_6, binding::DYNAMIC_LAYOUT], |gpu, screen| {
        binding::bind_points(gpu, screen, Form::ChainedLayout)
    }),
    Sample::new("null-sets", &[LIBRARIES], binding::null_sets),
    Sample::new("layout-compatibility", &[], binding::layout_compatibility),
    Sample::new("update-after-bind", &[UPDATE_AFTER_BIND], binding::update_after_bind),
    Sample::new("partially-bound", &[PARTIALLY_BOUND], binding::partially_bound),
    Sample {
        heavy: true,
        ..Sample::new(
            "random-descriptors",
            &[WINDOWLESS, DEBUG_NAMES, INLINE_BLOCKS, PUSH_DESCRIPTOR],
            random::print_reads,
        )
    },
];

/// Which generation of a command a sample calls.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Form {
    Old,
    /// The `…2KHR` or `…2EXT` command.
    Two,
    /// The `…2` command under its Vulkan 1.4 name.
    Core,
    /// The `…2KHR` command with a null layout, which a chained create info describes.
    ChainedLayout,
}

/// `items`, turned so that each frame has another one first.
pub(super) fn turned<T: Clone>(items: &[T], frame: u32) -> Vec<T> {
    let mut items = items.to_vec();
    let by = frame as usize % items.len();
    items.rotate_left(by);
    items
}

/// One binding of `count` descriptors for each of `kinds`, and three sources to choose from for each.
pub(super) fn one_of_each(gpu: &Gpu, kinds: &[Kind], count: u32) -> (Vec<Binding>, Vec<Vec<Source>>) {
    let three = |kind, n: u32| (0..3).map(|i| gpu.source(kind, hash(n) / 2 + i)).collect();
    kinds.iter().zip(0..).map(|(&kind, n)| (Binding::new(n, kind, count), three(kind, n))).unzip()
}

/// The first source of each binding in this frame.
pub(super) fn pick(choices: &[Vec<Source>], frame: u32) -> Vec<Source> {
    choices.iter().map(|sources| turned(sources, frame)[0]).collect()
}
