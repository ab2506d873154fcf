//! The samples, by group.

mod address_commands;
mod address_space;
mod addresses;
mod api;
mod caches;
mod descriptor_buffers;
mod descriptor_heaps;
mod descriptors;
mod drawing;
mod generated_commands;
mod heaps;
mod housekeeping;
mod ignored;
mod imports;
mod memory;
mod pipelines;
mod portability;
mod presenting;
mod raw_texels;
mod ray_storage;
mod ray_tracing;
mod reuse;
mod scene;
mod sharing;
mod snapshots;
mod streams;
mod subpasses;
mod threads;

use crate::{Gpu, Need, Outcome, Screen};

pub struct Sample {
    pub name: &'static str,
    pub needs: &'static [Need],
    /// Takes too much time or memory, or is too unlike the others, to run with every test.
    pub heavy: bool,
    /// What it does or shows depends on what the host reads from the device, so it needs a driver that does the work.
    pub reads_results: bool,
    body: fn(&Gpu, &mut Screen) -> Outcome,
}

impl Sample {
    pub const fn new(name: &'static str, needs: &'static [Need], body: fn(&Gpu, &mut Screen) -> Outcome) -> Self {
        Self { name, needs, heavy: false, reads_results: false, body }
    }

    /// A sample that runs only where a test names it.
    pub const fn heavy(name: &'static str, needs: &'static [Need], body: fn(&Gpu, &mut Screen) -> Outcome) -> Self {
        Self { heavy: true, ..Self::new(name, needs, body) }
    }

    pub const fn reading_results(self) -> Self {
        Self { reads_results: true, ..self }
    }

    /// Whether it opens a window and presents. Only a few samples do not.
    pub fn presents(&self) -> bool {
        self.needs.iter().all(|need| !need.windowless)
    }

    pub fn run(&self, frames: u32, checked: bool, shows_expected: bool) -> Outcome {
        let gpu = Gpu::new(self.needs)?;
        let mut screen = Screen::new(&gpu, frames)?;
        (screen.checked, screen.shows_expected) = (checked, shows_expected);
        (self.body)(&gpu, &mut screen)
    }
}

const GROUPS: &[(&str, &[Sample])] = &[
    ("memory", memory::SAMPLES),
    ("address-space", address_space::SAMPLES),
    ("reuse", reuse::SAMPLES),
    ("heaps", heaps::SAMPLES),
    ("threads", threads::SAMPLES),
    ("pipelines", pipelines::SAMPLES),
    ("api", api::SAMPLES),
    ("raw-texels", raw_texels::SAMPLES),
    ("housekeeping", housekeeping::SAMPLES),
    ("descriptors", descriptors::SAMPLES),
    ("portability", portability::SAMPLES),
    ("descriptor-buffers", descriptor_buffers::SAMPLES),
    ("descriptor-heaps", descriptor_heaps::SAMPLES),
    ("addresses", addresses::SAMPLES),
    ("ray-tracing", ray_tracing::SAMPLES),
    ("ray-tracing", ray_storage::SAMPLES),
    ("generated-commands", generated_commands::SAMPLES),
    ("address-commands", address_commands::SAMPLES),
    ("imports", imports::SAMPLES),
    ("sharing", sharing::SAMPLES),
    ("caches", caches::SAMPLES),
    ("snapshots", snapshots::SAMPLES),
    ("presenting", presenting::SAMPLES),
];

/// Every sample, after the name of its group.
pub fn all() -> impl Iterator<Item = (&'static str, &'static Sample)> {
    GROUPS.iter().flat_map(|&(group, samples)| samples.iter().map(move |sample| (group, sample)))
}

pub fn find(name: &str) -> Option<&'static Sample> {
    all().map(|(_, sample)| sample).find(|sample| sample.name == name)
}
