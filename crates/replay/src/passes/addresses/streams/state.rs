//! What is kept for streams, and for each recording that has some.

use ash::vk;
use rustc_hash::FxHashSet;

use super::layouts::Layouts;
use super::scratch::{Claim, Scratch};
use crate::passes::addresses::groups::Groups;
use crate::passes::addresses::jobs::Jobs;
use crate::passes::addresses::space::Space;
use crate::recordings::ByCommandBuffer;
use crate::spans::Span;

pub struct Streams {
    /// Whether buffers have moved, and whether that concerns any generated draw or any indirect copy of the trace.
    pub(super) relocates: bool,
    pub(super) relocates_draws: bool,
    pub(super) relocates_copies: bool,
    pub(super) layouts: Layouts,
    pub(super) copies: Scratch,
    pub(super) preprocessing: Scratch,
    pub(super) recordings: ByCommandBuffer<Recording>,
    /// For each captured queue family, whether the kernel may be unable to run there. Then the pools of those families,
    /// and their command buffers.
    pub(super) cannot_compute: Vec<bool>,
    pub(super) transfer_pools: FxHashSet<vk::CommandPool>,
    pub(super) transfer_commands: FxHashSet<vk::CommandBuffer>,
    /// The render passes in which one subpass may write indirect arguments for another.
    pub(super) stream_writing_passes: FxHashSet<vk::RenderPass>,
}

/// The other parts of the pass.
pub struct Tools<'a> {
    pub jobs: &'a mut Jobs,
    pub space: &'a mut Space,
    pub groups: Option<&'a Groups>,
}

#[derive(Default)]
pub struct Recording {
    pub steps: Vec<Step>,
    pub slots: Vec<Slot>,
    /// What it has preprocessed and not yet executed, as the program gave it and as the driver got it.
    pub preprocessed: Vec<(Memory, Memory)>,
    pub copies: Claim,
    pub preprocessing: Claim,
}

#[derive(Clone, Copy)]
pub enum Step {
    /// A render pass begins, after the slot with this index.
    Pass(usize),
    /// It draws from a stream, by the address of that one's description.
    Stream(u64),
    Execute(vk::CommandBuffer),
}

/// A job before a render pass, which is told only later what to translate.
pub struct Slot {
    /// Where it finds its list.
    pub head: Span,
    /// What is in the list.
    pub streams: Vec<u64>,
    pub may_write_streams: bool,
}

/// The memory that generated commands take, and what they take it for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Memory {
    pub layout: u64,
    pub stream: (u64, u64),
    pub preprocessing: (u64, u64),
}
