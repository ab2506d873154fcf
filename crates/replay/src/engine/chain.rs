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
    pub shared: Shared,
    /// What an embedder left to be done once the device is idle for good.
    pub cleanups: Vec<Cleanup>,
}

pub type Cleanup = Box<dyn FnOnce(&Driver)>;

impl Chain {
    /// A route has a bit for each pass, and is shifted by as many as there are.
    pub const MOST_PASSES: usize = u32::BITS as usize - 1;

    pub fn new(id: Id, passes: Vec<Box<dyn Pass>>, driver: Driver) -> Self {
        let route = |command| (0..).zip(&passes).map(|(bit, pass)| u32::from(pass.claims(command)) << bit).sum();
        let routes = Box::new(std::array::from_fn(|index| route(COMMANDS[index].command)));
        Self { id, passes, shared: Shared { driver, routes, arena: Default::default() }, cleanups: Vec::new() }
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

    /// Lets the device finish, then destroys it with all that is left of its objects. An error stops none of that.
    pub fn destroy(mut self, leftovers: &[(Id, Object)], report: &mut Report, position: &Position) -> Result<()> {
        let mut top = self.top(report, position);
        let mut outcome = top.release_queues();
        outcome = outcome.and(top.device_wait_idle());
        for (_, object) in leftovers {
            top.arena().reset();
            outcome = outcome.and(top.destroy_as(object.ty, object.handle));
        }
        self.cleanups.drain(..).for_each(|cleanup| cleanup(&self.shared.driver));
        outcome = outcome.and(self.each(report, position, |pass, below| pass.teardown(below)));
        self.passes.clear();
        outcome.and(self.shared.driver.destroy_device())
    }
}
