//! Times each draw and render pass on the device.
//!
//! Both timestamps are taken when all earlier work has ended, so a draw gets the time that it adds. Replay waits after
//! each submission, which lets the host reset the queries and keeps queues from slowing each other.

use std::rc::Rc;

use ash::vk;
use rustc_hash::FxHashMap;

use super::marker::{Marker, Work};
use super::numbering::Draw;
use crate::pass::{Below, Call, Issuer, Outgoing};
use crate::setup::DevicePlan;
use crate::{Result, Timing};

const HOST_RESET: &str = "hostQueryReset";
const HOST_RESET_EXTENSION: &str = "VK_EXT_host_query_reset";
/// The marks in a pool. A command buffer has pools to itself.
const POOL_MARKS: u32 = 256;

#[derive(Clone, Copy)]
pub struct Stamps {
    pool: vk::QueryPool,
    first: u32,
    call: u64,
    work: Work,
}

pub struct Timestamps {
    take: Rc<dyn Fn(Timing)>,
    /// In a multiview pass a timestamp takes a query for each view.
    views: u32,
    nanoseconds_per_tick: f64,
    valid_bits: u64,
    /// The pools of each command buffer, and the marks in the last.
    in_use: FxHashMap<vk::CommandBuffer, (Vec<vk::QueryPool>, u32)>,
    spare: Vec<vk::QueryPool>,
    /// Submitted, but waiting for a later call of the trace.
    unread: Vec<(Stamps, u64, Option<Draw>)>,
}

/// The most views that a render pass of the trace can have.
fn most_views(plan: &DevicePlan<'_>) -> u32 {
    let Some(summary) = plan.trace.index() else { return u32::BITS };
    let members = summary.usage.members.values().flatten();
    let masks = members.filter(|(name, _)| matches!(name.as_str(), "viewMask" | "pViewMasks"));
    masks.map(|(_, seen)| u64::BITS - seen.peak.leading_zeros()).fold(1, u32::max).min(u32::BITS)
}

impl Timestamps {
    pub fn plan(plan: &mut DevicePlan<'_>, take: Rc<dyn Fn(Timing)>) -> Self {
        let limits = plan.real.properties.limits;
        if limits.timestamp_compute_and_graphics == vk::FALSE {
            plan.report.lack("timestamps on its graphics and compute queues, to time draws");
        }
        if plan.real.offers(HOST_RESET_EXTENSION) {
            plan.enable(HOST_RESET_EXTENSION);
        } else if !plan.fit.offer.has_feature(HOST_RESET) {
            plan.report.lack(format_args!("{HOST_RESET}, to time draws"));
        }
        plan.enable_feature(HOST_RESET);
        let bits = plan.real.queue_families.iter().map(|family| family.timestamp_valid_bits).filter(|bits| *bits > 0);
        Self {
            take,
            views: most_views(plan),
            nanoseconds_per_tick: limits.timestamp_period.into(),
            valid_bits: u64::MAX >> u64::BITS.saturating_sub(bits.min().unwrap_or(u64::BITS)),
            in_use: FxHashMap::default(),
            spare: Vec::new(),
            unread: Vec::new(),
        }
    }

    /// False if the device has not yet run the work.
    fn read(&self, (stamps, frame, draw): (Stamps, u64, Option<Draw>), below: &mut Below<'_>) -> Result<bool> {
        let mut ticks = [0u64; 2];
        for (tick, query) in ticks.iter_mut().zip([stamps.first, stamps.first + self.views]) {
            let (bytes, flags) = (bytemuck::bytes_of_mut(tick), vk::QueryResultFlags::TYPE_64);
            if below.driver().get_query_pool_results(stamps.pool, query, 1, bytes, 8, flags)? != vk::Result::SUCCESS {
                return Ok(false);
            }
        }
        let elapsed = ticks[1].wrapping_sub(ticks[0]) & self.valid_bits;
        // A clock that seems to have gone back has measured nothing.
        let elapsed = if elapsed > self.valid_bits / 2 { 0 } else { elapsed };
        let [start_ns, nanoseconds] = [ticks[0], elapsed].map(|it| (it as f64 * self.nanoseconds_per_tick) as u64);
        match (stamps.work, draw) {
            (Work::Draw { .. }, None) => {}
            (work, _) => {
                let draw = draw.filter(|_| work != Work::RenderPass).map(|draw| draw.number);
                (self.take)(Timing { frame, call: stamps.call, draw, start_ns, nanoseconds });
            }
        }
        Ok(true)
    }
}

impl Marker for Timestamps {
    type Mark = Stamps;

    fn start(&mut self, _: &mut Below<'_>) -> Result<()> {
        Ok(())
    }

    fn begin(&mut self, commands: vk::CommandBuffer, work: Work, below: &mut Below<'_>) -> Result<Option<Stamps>> {
        let (pools, marks) = self.in_use.entry(commands).or_default();
        if pools.is_empty() || *marks == POOL_MARKS {
            let info = vk::QueryPoolCreateInfo::default().query_type(vk::QueryType::TIMESTAMP);
            let info = info.query_count(POOL_MARKS * 2 * self.views);
            pools.push(self.spare.pop().map_or_else(|| below.driver().create_query_pool(&info), Ok)?);
            *marks = 0;
        }
        let (pool, first) = (pools[pools.len() - 1], *marks * 2 * self.views);
        *marks += 1;
        below.cmd_write_timestamp(commands, vk::PipelineStageFlags::BOTTOM_OF_PIPE, pool, first)?;
        Ok(Some(Stamps { pool, first, call: below.position.call, work }))
    }

    fn end(&mut self, commands: vk::CommandBuffer, stamps: Stamps, below: &mut Below<'_>) -> Result<()> {
        let query = stamps.first + self.views;
        below.cmd_write_timestamp(commands, vk::PipelineStageFlags::BOTTOM_OF_PIPE, stamps.pool, query)
    }

    fn submit(&mut self, call: Call<'_>, marks: Vec<(Stamps, Option<Draw>)>, below: &mut Below<'_>) -> Result<u64> {
        for (stamps, _) in &marks {
            below.driver().reset_query_pool(stamps.pool, stamps.first, 2 * self.views)?;
        }
        let returned = below.forward(call)?;
        crate::pass::check(call.command(), returned)?;
        self.unread.extend(marks.into_iter().map(|(stamps, draw)| (stamps, below.position.frame, draw)));
        below.wait_idle()?;
        for submitted in std::mem::take(&mut self.unread) {
            if !self.read(submitted, below)? {
                self.unread.push(submitted);
            }
        }
        Ok(returned)
    }

    fn discard(&mut self, commands: vk::CommandBuffer, below: &mut Below<'_>) -> Result<()> {
        let (pools, _) = self.in_use.remove(&commands).unwrap_or_default();
        let last_chance = Vec::from_iter(self.unread.extract_if(.., |(stamps, ..)| pools.contains(&stamps.pool)));
        self.spare.extend(pools);
        last_chance.into_iter().try_for_each(|submitted| self.read(submitted, below).map(drop))
    }

    fn teardown(&mut self, below: &mut Below<'_>) -> Result<()> {
        let recorded = Vec::from_iter(self.in_use.keys().copied());
        let read = recorded.into_iter().map(|commands| self.discard(commands, below)).fold(Ok(()), Result::and);
        self.spare.drain(..).try_for_each(|pool| below.driver().destroy(pool)).and(read)
    }
}
