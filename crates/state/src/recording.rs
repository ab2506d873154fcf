//! The life of command buffers, each with whatever its user keeps of its commands.
//!
//! [`Recordings`] knows which calls begin, end and discard a recording, and which pool each command buffer is from. Its
//! user gives it the calls that [`follows`] picks, once they have succeeded, and adds to the `T` of a command buffer as
//! commands are recorded.

use ash::vk;
use rustc_hash::{FxHashMap, FxHashSet};
use vkreplay_formats::Command;
use vkreplay_formats::typed::{Call, Key, Source, view};

/// A state of Vulkan's command buffer lifecycle. Pending work counts as executable.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Stage {
    #[default]
    Initial,
    Recording,
    Executable,
    /// It was recorded for one submission, and has had it.
    Invalid,
}

#[derive(Default)]
pub struct CommandBuffer<T> {
    pub stage: Stage,
    pub is_secondary: bool,
    /// The flags that it was last begun with.
    pub usage: vk::CommandBufferUsageFlags,
    pub recorded: T,
    pool: u64,
}

/// Command buffers by `K`, which is `vk::CommandBuffer` or `Id`.
pub struct Recordings<K, T> {
    all: FxHashMap<K, CommandBuffer<T>>,
    by_pool: FxHashMap<u64, FxHashSet<K>>,
}

impl<K, T> Default for Recordings<K, T> {
    fn default() -> Self {
        Self { all: FxHashMap::default(), by_pool: FxHashMap::default() }
    }
}

/// The commands for [`Recordings::observe`].
pub fn follows(command: Command) -> bool {
    discards(command) || matches!(command, Command::AllocateCommandBuffers | Command::EndCommandBuffer)
}

/// The commands that discard what was recorded. The device is done with it by then.
pub fn discards(command: Command) -> bool {
    use Command::*;
    matches!(
        command,
        BeginCommandBuffer | ResetCommandBuffer | FreeCommandBuffers | ResetCommandPool | DestroyCommandPool
    )
}

impl<K: Key, T: Default> Recordings<K, T> {
    #[inline]
    pub fn get(&self, commands: K) -> Option<&CommandBuffer<T>> {
        self.all.get(&commands)
    }

    /// What a command buffer holds, in any stage. One that was never seen starts empty.
    #[inline]
    pub fn of(&mut self, commands: K) -> &mut T {
        &mut self.all.entry(commands).or_default().recorded
    }

    /// What a command buffer holds, if it is being recorded.
    #[inline]
    pub fn open(&mut self, commands: K) -> Option<&mut T> {
        self.all.get_mut(&commands).filter(|it| it.stage == Stage::Recording).map(|it| &mut it.recorded)
    }

    /// What a command buffer holds, if it can be submitted or executed.
    pub fn executable(&self, commands: K) -> Option<&T> {
        self.get(commands).filter(|it| it.stage == Stage::Executable).map(|it| &it.recorded)
    }

    /// In no order.
    pub fn iter(&self) -> impl Iterator<Item = (K, &CommandBuffer<T>)> {
        self.all.iter().map(|(key, commands)| (*key, commands))
    }

    pub fn values_mut(&mut self) -> impl Iterator<Item = &mut T> {
        self.all.values_mut().map(|commands| &mut commands.recorded)
    }

    /// Takes in a call, and gives the recordings that it discards.
    pub fn observe<S: Source<Handle<vk::CommandBuffer> = K>>(&mut self, call: Call<S>) -> Vec<T> {
        let mut discarded = Vec::new();
        self.observe_with(call, |_, recorded| discarded.push(std::mem::take(recorded)));
        discarded
    }

    /// As [`observe`](Self::observe), but `clear` empties each discarded recording, which can so keep its allocations.
    pub fn observe_with<S: Source<Handle<vk::CommandBuffer> = K>>(
        &mut self,
        call: Call<S>,
        mut clear: impl FnMut(K, &mut T),
    ) {
        let mut reset = |key: K, commands: &mut CommandBuffer<T>| {
            commands.stage = Stage::Initial;
            clear(key, &mut commands.recorded);
        };
        match call {
            Call::AllocateCommandBuffers(call) => {
                let info = call.allocate_info();
                let (pool, is_secondary) =
                    (info.command_pool().key(), info.level() == vk::CommandBufferLevel::SECONDARY);
                for key in call.command_buffers().iter().filter(|key| key.key() != 0) {
                    self.remove(key).iter_mut().for_each(|earlier| reset(key, earlier));
                    self.all.insert(key, CommandBuffer { pool, is_secondary, ..CommandBuffer::default() });
                    self.by_pool.entry(pool).or_default().insert(key);
                }
            }
            Call::BeginCommandBuffer(call) => {
                let commands = self.all.entry(call.command_buffer()).or_default();
                reset(call.command_buffer(), commands);
                (commands.stage, commands.usage) = (Stage::Recording, call.begin_info().flags());
            }
            Call::EndCommandBuffer(call) => {
                if let Some(commands) = self.all.get_mut(&call.command_buffer()) {
                    commands.stage =
                        if commands.stage == Stage::Recording { Stage::Executable } else { Stage::Invalid };
                }
            }
            Call::ResetCommandBuffer(call) => {
                let key = call.command_buffer();
                self.all.get_mut(&key).into_iter().for_each(|commands| reset(key, commands));
            }
            Call::ResetCommandPool(call) => {
                for key in self.by_pool.get(&call.command_pool().key()).into_iter().flatten() {
                    self.all.get_mut(key).into_iter().for_each(|commands| reset(*key, commands));
                }
            }
            Call::FreeCommandBuffers(call) => {
                for key in call.command_buffers() {
                    self.remove(key).iter_mut().for_each(|commands| reset(key, commands));
                }
            }
            Call::DestroyCommandPool(call) => {
                for key in self.by_pool.remove(&call.command_pool().key()).unwrap_or_default() {
                    self.all.remove(&key).iter_mut().for_each(|commands| reset(key, commands));
                }
            }
            _ => {}
        }
    }

    /// Forgets a command buffer, such as one whose device is gone.
    pub fn remove(&mut self, key: K) -> Option<CommandBuffer<T>> {
        let commands = self.all.remove(&key)?;
        if let Some(members) = self.by_pool.get_mut(&commands.pool) {
            members.remove(&key);
        }
        Some(commands)
    }

    /// Lets `join` add each executable secondary of the call to the command buffer that executes it, in order.
    pub fn execute<S: Source<Handle<vk::CommandBuffer> = K>, E>(
        &mut self,
        call: view::CmdExecuteCommands<S>,
        mut join: impl FnMut(&mut T, &T) -> Result<(), E>,
    ) -> Result<(), E> {
        let Some(mut primary) = self.open(call.command_buffer()).map(std::mem::take) else { return Ok(()) };
        let mut secondaries = call.command_buffers().iter().filter_map(|key| self.executable(key));
        let outcome = secondaries.try_for_each(|secondary| join(&mut primary, secondary));
        *self.of(call.command_buffer()) = primary;
        outcome
    }

    /// Notes that a primary has run, which uses up one that was recorded for one submission.
    pub fn note_submitted(&mut self, key: K) {
        if let Some(commands) = self.all.get_mut(&key)
            && !commands.is_secondary
            && commands.usage.contains(vk::CommandBufferUsageFlags::ONE_TIME_SUBMIT)
        {
            commands.stage = Stage::Invalid;
        }
    }
}
