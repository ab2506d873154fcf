//! A real device with its passes.

use vkreplay_formats::Id;
use vkreplay_formats::schema::COMMANDS;

use super::table::Object;
use crate::driver::Driver;
use crate::pass::{Below, Issuer, Outgoing, Pass, Shared};
use crate::{Position, Report, Result};

pub struct Chain {
    /// The captured device.
    pub id: Id,
    pub passes: Vec<Box<dyn Pass>>,
    /// How many of the lowest passes are the [`RealDevice`]'s.
    lasting: usize,
    created_by: u64,
    pub shared: Shared,
    /// What an embedder left to be done once the device is idle for good.
    pub cleanups: Vec<Cleanup>,
}

/// What can outlast a chain, when the trace is played again.
pub struct RealDevice {
    pub driver: Driver,
    pub passes: Vec<Box<dyn Pass>>,
    /// The number of the trace's `vkCreateDevice`.
    pub created_by: u64,
}

impl RealDevice {
    pub fn destroy(self, report: &mut Report, position: &Position) -> Result<()> {
        let mut chain = Chain::new(Id::NULL, Vec::new(), self);
        let outcome = chain.each(report, position, |pass, below| pass.teardown(below));
        chain.passes.clear();
        outcome.and(chain.shared.driver.destroy_device())
    }
}

pub type Cleanup = Box<dyn FnOnce(&Driver)>;

impl Chain {
    /// A route has a bit for each pass, and is shifted by as many as there are.
    pub const MOST_PASSES: usize = u64::BITS as usize - 1;

    pub fn new(id: Id, mut passes: Vec<Box<dyn Pass>>, real: RealDevice) -> Self {
        let (lasting, created_by, driver) = (real.passes.len(), real.created_by, real.driver);
        passes.extend(real.passes);
        let route = |command| (0..).zip(&passes).map(|(bit, pass)| u64::from(pass.claims(command)) << bit).sum();
        let routes = Box::new(std::array::from_fn(|index| route(COMMANDS[index].command)));
        let shared = Shared { driver, routes, arena: Default::default() };
        Self { id, passes, lasting, created_by, shared, cleanups: Vec::new() }
    }

    #[inline]
    pub fn top<'a>(&'a mut self, report: &'a mut Report, position: &'a Position) -> Below<'a> {
        Below::top(&mut self.passes, &mut self.shared, report, position)
    }

    pub fn start(&mut self, report: &mut Report, position: &Position) -> Result<()> {
        let (count, mut top) = (self.passes.len(), self.top(report, position));
        (0..count)
            .rev()
            .try_for_each(|skip| top.descend(skip).map_or(Ok(()), |(pass, mut below)| pass.start(&mut below)))
    }

    /// Visits every pass from the top, whatever the others return, and gives the first error.
    pub fn each(
        &mut self,
        report: &mut Report,
        position: &Position,
        visit: impl Fn(&mut dyn Pass, &mut Below<'_>) -> Result<()>,
    ) -> Result<()> {
        self.shared.arena.reset();
        let (mut top, mut outcome, mut skip) = (self.top(report, position), Ok(()), 0);
        while let Some((pass, mut below)) = top.descend(skip) {
            outcome = outcome.and(visit(pass, &mut below));
            skip += 1;
        }
        outcome
    }

    /// Lets the device finish, then destroys all that is left of its objects. An error stops none of that.
    pub fn clear(
        mut self,
        leftovers: &[(Id, Object)],
        report: &mut Report,
        position: &Position,
    ) -> (RealDevice, Result<()>) {
        let mut top = self.top(report, position);
        let mut outcome = top.release_queues();
        outcome = outcome.and(top.device_wait_idle());
        for (_, object) in leftovers {
            top.arena().reset();
            outcome = outcome.and(top.destroy_as(object.ty, object.handle));
        }
        self.cleanups.drain(..).for_each(|cleanup| cleanup(&self.shared.driver));
        let higher = self.passes.len() - self.lasting;
        self.shared.arena.reset();
        let (mut top, mut skip) = (self.top(report, position), 0);
        while let Some((pass, mut below)) = top.descend(skip) {
            outcome = outcome.and(if skip < higher { pass.teardown(&mut below) } else { pass.rewind(&mut below) });
            skip += 1;
        }
        let passes = self.passes.split_off(higher);
        self.passes.clear();
        (RealDevice { driver: self.shared.driver, passes, created_by: self.created_by }, outcome)
    }
}
