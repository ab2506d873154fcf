//! Where a batch has to be cut. Going through its commands also tells the watch that they have run.

use ash::vk;
use vkreplay_formats::typed::Decoded;
use vkreplay_state::effects::{self, Effect, Kinds};

use super::regions::Regions;
use super::steps::{Step, binds_descriptors};
use super::watch::Watch;
use crate::Report;
use crate::pass::{Call, view};

#[derive(Default)]
pub struct Cut {
    /// The index of the command that it comes before.
    pub before: usize,
    /// What is read back there. With nothing to read, the device is not waited for.
    pub unread: Regions,
    /// It follows a render pass whose later draws could have used what its earlier ones wrote.
    pub is_too_late: bool,
}

/// The cut before a batch of which only the steps are known, and whether no other can be needed inside it.
///
/// `has_used` says whether descriptors have been used since the submission was last cut.
pub fn before_batch(watch: &mut Watch, steps: &[&Step], has_used: &mut bool) -> (Option<Cut>, bool) {
    let uses = steps.iter().any(|step| matches!(step, Step::BindDescriptors));
    let replaces = steps.iter().any(|step| matches!(step, Step::Write(target, _) if watch.is_watched(target)));
    if uses {
        watch.begin_batch();
    }
    let is_cut = uses && watch.has_unread() || replaces && *has_used;
    let cut =
        is_cut.then(|| Cut { unread: if uses { watch.take_unread() } else { Regions::default() }, ..Cut::default() });
    let stores_by_address = steps.iter().any(|step| matches!(step, Step::BindStoringShader));
    let (mut is_in_the_way, mut has_bound) = (watch.run_shaders(stores_by_address), false);
    for step in steps {
        match step {
            Step::BindDescriptors => has_bound = true,
            Step::Write(target, origin) => {
                is_in_the_way |= watch.write(target, origin) || has_bound && watch.is_watched(target);
            }
            _ => {}
        }
    }
    *has_used = uses || *has_used && !is_cut;
    (cut, !(uses && is_in_the_way))
}

/// A command of a batch, whose secondary command buffers have been put in their places.
#[derive(Clone, Copy)]
pub struct Flat<'a> {
    pub call: Call<'a>,
    /// It is in a secondary that continues a render pass, which is executed as it is.
    pub is_nested: bool,
}

/// Whether a render pass instance is active or suspended. Nothing can be cut there.
#[derive(Default)]
struct Rendering {
    is_open: bool,
    suspends: bool,
    /// Whether one of its draws may have written descriptors, whether a dependency has followed, and then a draw.
    has_stored: bool,
    has_waited: bool,
    has_used: bool,
}

fn is_suspending(info: view::RenderingInfo<Decoded<'_>>) -> bool {
    info.flags().contains(vk::RenderingFlags::SUSPENDING)
}

/// The cuts of a batch of which every command is known, in order. `has_used` is as for [`before_batch`].
pub fn inside_batch(watch: &mut Watch, commands: &[Flat<'_>], has_used: &mut bool, report: &mut Report) -> Vec<Cut> {
    let uses = commands.iter().any(|it| binds_descriptors(it.call.command()));
    if uses {
        watch.begin_batch();
    }
    let (mut cuts, mut steps, mut rendering) = (Vec::new(), Vec::new(), Rendering::default());
    let (mut stores_by_address, mut active_queries) = (false, 0usize);
    for (index, Flat { call, .. }) in commands.iter().copied().enumerate() {
        let kinds = effects::kinds(call.command());
        steps.clear();
        watch.steps(call, &mut steps);
        let starts_work = kinds.intersects(Kinds::RUNS_SHADERS | Kinds::BEGINS_PASS | Kinds::BEGINS_QUERY);
        let replaces = steps.iter().any(|step| matches!(step, Step::Write(target, _) if watch.is_watched(target)));
        if rendering.is_open {
            rendering.has_used |= rendering.has_waited && kinds.intersects(Kinds::RUNS_SHADERS);
            rendering.has_waited |=
                rendering.has_stored && kinds.intersects(Kinds::BARRIER | Kinds::NEXT_SUBPASS | Kinds::WAITS_FOR_EVENT);
        } else if starts_work && uses && watch.has_unread() {
            cuts.push(Cut { before: index, unread: watch.take_unread(), is_too_late: false });
            *has_used = false;
        } else if replaces && *has_used && active_queries == 0 {
            cuts.push(Cut { before: index, ..Cut::default() });
            *has_used = false;
        } else if replaces && *has_used {
            report.warn(
                "a transfer replaces descriptors while a query is active; in a heap or a set of over 64 KiB, draws \
                 before it get the new ones too",
            );
        }
        for step in &steps {
            match step {
                Step::BindStoringShader => stores_by_address = true,
                Step::Write(target, origin) => _ = watch.write(target, origin),
                Step::WriteUnnamed => _ = watch.run_shaders(stores_by_address),
                Step::BindDescriptors | Step::Execute(_) => {}
            }
        }
        if kinds.intersects(Kinds::RUNS_SHADERS | Kinds::BEGINS_PASS) {
            rendering.has_stored |= watch.run_shaders(stores_by_address) && rendering.is_open;
            *has_used |= uses;
        }
        match call {
            Call::CmdBeginQuery(_) | Call::CmdBeginQueryIndexedEXT(_) => active_queries += 1,
            Call::CmdEndQuery(_) | Call::CmdEndQueryIndexedEXT(_) => active_queries = active_queries.saturating_sub(1),
            _ if !kinds.intersects(Kinds::BEGINS_PASS | Kinds::ENDS_PASS) => {}
            _ => effects::each(call, |effect| match effect {
                Effect::BeginRenderPass(_) => (rendering.is_open, rendering.suspends) = (true, false),
                Effect::BeginRendering(info) => (rendering.is_open, rendering.suspends) = (true, is_suspending(info)),
                Effect::EndPass if !rendering.suspends => {
                    let ended = std::mem::take(&mut rendering);
                    if ended.has_used && uses {
                        cuts.push(Cut { before: index + 1, unread: watch.take_unread(), is_too_late: true });
                        *has_used = false;
                    }
                }
                _ => {}
            }),
        }
    }
    cuts
}
