//! What a command buffer can write to host-visible memory, gathered as it is recorded.
//!
//! `vkreplay_state::recording` finds a command buffer in a map, which would need a lock that all recording threads
//! share. Here each recording lies in its command buffer's slot, and only `vkBeginCommandBuffer` discards it.

use std::cell::UnsafeCell;
use std::ops::Range;

use ash::vk::{self, ShaderStageFlags as Stage};
use vkreplay_formats::{Command, Id};
use vkreplay_state::{effects, layout};

use super::pointers::PUSH_BYTES;
use super::stores::{self, Stores};

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Target {
    /// Bytes of a resource. They are `certain` if a command writes all of them, and then only those.
    Resource { id: Id, offset: u64, size: u64, is_certain: bool },
    /// Some of the bytes from an address on, as far as its buffer goes.
    Address { address: u64, size: u64 },
    /// As `Resource`, for a command that names its bytes by their address.
    Addressed { address: u64, size: u64, is_certain: bool },
    /// The buffer that an address is in, by an index.
    Indexed { address: u64 },
}

/// An event that is set or queries that end, from which the program can tell how far the work has come.
#[derive(Clone)]
pub struct Marker {
    pub object: u64,
    pub queries: Range<u32>,
    /// The number of writes before it.
    pub progress: u32,
}

#[derive(Clone, Copy)]
pub enum BindPoint {
    Graphics,
    Compute,
    RayTracing,
}

impl BindPoint {
    const ALL: [Self; 3] = [Self::Graphics, Self::Compute, Self::RayTracing];

    #[inline(always)]
    pub fn named(point: vk::PipelineBindPoint) -> Self {
        match point {
            vk::PipelineBindPoint::GRAPHICS => Self::Graphics,
            vk::PipelineBindPoint::RAY_TRACING_KHR => Self::RayTracing,
            _ => Self::Compute,
        }
    }

    /// Whose shaders a hot command runs.
    #[inline(always)]
    pub fn of(command: Command) -> Option<Self> {
        effects::draw_bind_point(command).map(Self::named)
    }
}

struct Constants {
    words: [u32; PUSH_BYTES / 4],
    /// A bit for each word that was seen to be pushed.
    known: u64,
}

#[derive(Default)]
pub struct Recording {
    pub targets: Vec<Target>,
    /// The ways in which its shaders store, as [`stores`] has them.
    pub ways: u64,
    /// The execution sets that its generated commands take shaders from. They may get more until it is submitted.
    pub execution_sets: Vec<Id>,
    pub markers: Vec<Marker>,
    pub progress: u32,
    bound: [Option<&'static Stores>; 3],
    /// A bit for each bind point whose next draw may write something new.
    unnoted: u8,
    /// For each bind point, once the device has a pipeline that stores through a pushed address.
    constants: Option<Box<[Constants; 3]>>,
}

/// A command buffer's recording.
#[derive(Default)]
pub struct SharedRecording(UnsafeCell<Recording>);

// SAFETY: Vulkan has the program keep other threads from a command buffer while one records into it.
unsafe impl Sync for SharedRecording {}

impl SharedRecording {
    pub fn as_ptr(&self) -> *mut Recording {
        self.0.get()
    }
}

impl Recording {
    pub fn begin(&mut self, follows_constants: bool) {
        self.targets.clear();
        self.markers.clear();
        self.execution_sets.clear();
        (self.ways, self.progress, self.bound, self.unnoted) = Default::default();
        self.constants.iter_mut().flat_map(|all| all.iter_mut()).for_each(|constants| constants.known = 0);
        if follows_constants {
            self.follow_constants();
        }
    }

    fn follow_constants(&mut self) {
        self.constants.get_or_insert_with(|| Box::new([(); 3].map(|()| Constants { words: [0; _], known: 0 })));
    }

    pub fn write(&mut self, target: Target) {
        self.progress = self.progress.saturating_add(1);
        if !self.targets.iter().rev().take(8).any(|known| *known == target) {
            self.targets.push(target);
        }
    }

    pub fn mark(&mut self, object: u64, queries: Range<u32>) {
        match self.markers.last_mut() {
            Some(last) if (last.object, last.queries.end, last.progress) == (object, queries.start, self.progress) => {
                last.queries.end = queries.end
            }
            _ => self.markers.push(Marker { object, queries, progress: self.progress }),
        }
        BindPoint::ALL.into_iter().for_each(|point| self.bind(point, self.bound[point as usize]));
    }

    /// Its markers, for work that has made this many writes before it.
    pub fn markers_after(&self, progress: u32) -> impl Iterator<Item = Marker> {
        let shift =
            move |marker: &Marker| Marker { progress: progress.saturating_add(marker.progress), ..marker.clone() };
        self.markers.iter().map(shift)
    }

    pub fn execute(&mut self, secondary: &Self) {
        self.markers.extend(secondary.markers_after(self.progress));
        self.targets.extend(&secondary.targets);
        self.execution_sets.extend(&secondary.execution_sets);
        self.ways |= secondary.ways;
        self.progress = self.progress.saturating_add(secondary.progress);
    }

    #[inline]
    pub fn bind(&mut self, point: BindPoint, stores: Option<&'static Stores>) {
        self.bound[point as usize] = stores;
        self.unnoted = self.unnoted & !(1 << point as u8) | u8::from(stores.is_some()) << point as u8;
        if stores.is_some_and(|stores| !stores.pushed.is_empty()) {
            self.follow_constants();
        }
    }

    /// Shader objects are bound stage by stage, so those of the other stages may stay.
    pub fn bind_shader(&mut self, stage: Stage, stores: Option<&'static Stores>) {
        if stage == Stage::COMPUTE {
            return self.bind(BindPoint::Compute, stores);
        }
        let Some(stores) = stores else { return };
        let mut all = self.bound[BindPoint::Graphics as usize].cloned().unwrap_or_default();
        all.join(stores);
        self.bind(BindPoint::Graphics, all.intern());
    }

    #[inline]
    pub fn push_constants(&mut self, stages: Stage, offset: u32, bytes: &[u8]) {
        if self.constants.is_some() {
            self.keep_constants(stages, offset as usize / 4, bytes);
        }
    }

    fn keep_constants(&mut self, stages: Stage, first: usize, bytes: &[u8]) {
        let Some(all) = &mut self.constants else { return };
        for point in layout::bind_points(stages).map(BindPoint::named) {
            let constants = &mut all[point as usize];
            for (index, word) in (first..PUSH_BYTES / 4).zip(bytes.as_chunks().0) {
                constants.words[index] = u32::from_ne_bytes(*word);
                constants.known |= 1 << index;
            }
            if self.bound[point as usize].is_some_and(|stores| !stores.pushed.is_empty()) {
                self.unnoted |= 1 << point as u8;
            }
        }
    }

    /// The device pushes these words by itself, a bit for each.
    pub fn forget_constants(&mut self, point: BindPoint, words: u64) {
        self.constants.iter_mut().for_each(|all| all[point as usize].known &= !words);
        self.bind(point, self.bound[point as usize]);
    }

    pub fn run_execution_set(&mut self, set: Id) {
        self.progress = self.progress.saturating_add(1);
        if self.execution_sets.last() != Some(&set) {
            self.execution_sets.push(set);
        }
    }

    /// A command stores in these ways with no shader of the program's.
    pub fn store(&mut self, ways: u64) {
        self.ways |= ways;
        self.progress = self.progress.saturating_add(1);
    }

    #[inline(always)]
    pub fn draw(&mut self, point: BindPoint) {
        if self.unnoted & 1 << point as u8 != 0 {
            self.note_draw(point);
        }
    }

    #[cold]
    fn note_draw(&mut self, point: BindPoint) {
        self.unnoted &= !(1 << point as u8);
        let Some(stores) = self.bound[point as usize] else { return };
        self.ways |= stores.ways;
        self.progress = self.progress.saturating_add(1);
        for pushed in &stores.pushed {
            let (first, constants) =
                (pushed.offset as usize / 4, self.constants.as_ref().map(|all| &all[point as usize]));
            let Some(Constants { words, .. }) = constants.filter(|constants| constants.known >> first & 3 == 3) else {
                self.ways |= stores::ADDRESS;
                continue;
            };
            let address = u64::from(words[first]) | u64::from(words[first + 1]) << 32;
            self.write(pushed.reach.map_or(Target::Indexed { address }, |size| Target::Address { address, size }));
        }
    }
}

#[cfg(test)]
mod tests {
    use vkreplay_formats::schema::COMMANDS;

    use super::*;

    #[test]
    fn every_command_that_runs_shaders_has_a_bind_point() {
        for def in &COMMANDS {
            let kinds =
                ["vkCmdDraw", "vkCmdDispatch", "vkCmdTraceRays", "vkCmdSubpassShading", "vkCmdExecuteGenerated"];
            let runs_shaders = kinds.iter().any(|kind| def.name.starts_with(kind));
            assert_eq!(effects::is_draw(def.command), runs_shaders, "{}", def.name);
            // The arguments of generated commands say which, so they have to go through the hooks.
            let has_any = def.command == Command::CmdExecuteGeneratedCommandsEXT && !def.hot;
            assert_eq!(BindPoint::of(def.command).is_some() || has_any, runs_shaders, "{}", def.name);
        }
    }

    /// A hot command does not pass through the hooks.
    #[test]
    fn no_other_hot_command_matters() {
        for def in COMMANDS.iter().filter(|def| def.hot && BindPoint::of(def.command).is_none()) {
            let sets_state = def.name.starts_with("vkCmdSet") && !def.name.starts_with("vkCmdSetEvent");
            let only_reads = ["DescriptorSets", "IndexBuffer", "VertexBuffers"].iter().any(|it| def.name.contains(it));
            let is_noted = matches!(def.command, Command::CmdBindPipeline | Command::CmdPushConstants);
            assert!(sets_state || only_reads || is_noted, "{}", def.name);
            assert!(!effects::kinds(def.command).intersects(effects::Kinds::EFFECTS), "{}", def.name);
        }
    }
}
