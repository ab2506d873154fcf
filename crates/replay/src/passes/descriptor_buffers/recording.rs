//! What is kept for each recording of a command buffer.

use std::rc::Rc;

use ash::vk;
use rustc_hash::FxHashMap;
use vkreplay_formats::typed::HeldCalls;

use super::instance::SharedInstance;
use super::layouts::Layout;
use crate::passes::moved::transfers::Transfer;

/// What happens to descriptors when a command buffer runs.
pub enum Step {
    Transfer(Transfer),
    Use(SharedInstance),
    /// A secondary command buffer, and its version when this one was last recorded.
    Execute(vk::CommandBuffer, u64),
}

#[derive(Clone)]
pub struct BoundSet {
    pub point: vk::PipelineBindPoint,
    pub pipeline_layout: vk::PipelineLayout,
    pub set: u32,
    pub layout: Rc<Layout>,
    pub address: u64,
}

#[derive(Default)]
pub struct Recording {
    pub steps: Vec<Step>,
    /// It may be submitted while it is pending.
    pub is_simultaneous: bool,
    /// It was submitted behind something that the host may signal later.
    pub may_wait_for_host: bool,
    /// With plain sets: its calls, and the submission for which they were last sent down.
    pub held: Option<HeldCalls>,
    pub version: u64,
    /// The addresses of the program's bound buffers, and the heap's block that is bound in their place.
    pub buffers: Vec<u64>,
    pub block: Option<usize>,
    /// In the order in which they were bound.
    pub bound: Vec<BoundSet>,
    /// By address and layout, those made since the last transfer into a descriptor buffer.
    pub instances: FxHashMap<(u64, u64), SharedInstance>,
}
