//! One reading of `vkQueueSubmit`, `vkQueueSubmit2`, `vkQueueBindSparse` and `vkQueuePresentKHR`. It allocates nothing.

use ash::vk;
use vkreplay_formats::typed::{Call, Decoded, Kind, List, Source, Structure, View, view};
use vkreplay_formats::{Command, Value};

/// A call that gives a queue work.
#[derive(Clone, Copy)]
pub enum Submission<S> {
    Submit(view::QueueSubmit<S>),
    Submit2(view::QueueSubmit2<S>),
    BindSparse(view::QueueBindSparse<S>),
    Present(view::QueuePresentKHR<S>),
}

/// Work that starts after its waits and ends with its signals.
#[derive(Clone, Copy)]
pub struct Batch<S: Source> {
    pub info: BatchInfo<S>,
    /// The call's fence in its last batch, and null in the others.
    pub fence: S::Handle<vk::Fence>,
}

#[derive(Clone, Copy)]
pub enum BatchInfo<S> {
    /// Stands in for the batches of a call that has none. It still signals its fence after the queue's earlier work.
    Empty,
    Submit(view::SubmitInfo<S>),
    Submit2(view::SubmitInfo2<S>),
    BindSparse(view::BindSparseInfo<S>),
    Present(view::PresentInfoKHR<S>),
}

/// A wait for a semaphore, or a signal of one.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct SemaphoreOperation<H> {
    pub semaphore: H,
    /// It means nothing for a binary semaphore.
    pub value: u64,
    /// The stages that wait, or that the signal comes after.
    pub stages: vk::PipelineStageFlags2,
}

impl<H> SemaphoreOperation<H> {
    /// An operation on all stages, such as the host's.
    pub fn new(semaphore: H, value: u64) -> Self {
        Self { semaphore, value, stages: vk::PipelineStageFlags2::ALL_COMMANDS }
    }

    /// Whether, as a signal, it shows that all of its batch has ended.
    pub fn follows_all_stages(&self) -> bool {
        self.stages.intersects(vk::PipelineStageFlags2::ALL_COMMANDS | vk::PipelineStageFlags2::BOTTOM_OF_PIPE)
    }
}

impl Submission<()> {
    /// The commands that take an array of batches and a fence: all but the present.
    pub const COMMANDS: [Command; 3] = [Command::QueueSubmit, Command::QueueSubmit2, Command::QueueBindSparse];
}

impl<S: Source> Submission<S> {
    /// `None` for every command but the four.
    #[inline]
    pub fn of(call: Call<S>) -> Option<Self> {
        match call {
            Call::QueueSubmit(call) => Some(Self::Submit(call)),
            Call::QueueSubmit2(call) => Some(Self::Submit2(call)),
            Call::QueueBindSparse(call) => Some(Self::BindSparse(call)),
            Call::QueuePresentKHR(call) => Some(Self::Present(call)),
            _ => None,
        }
    }

    #[inline]
    pub fn call(self) -> Call<S> {
        match self {
            Self::Submit(call) => call.into(),
            Self::Submit2(call) => call.into(),
            Self::BindSparse(call) => call.into(),
            Self::Present(call) => call.into(),
        }
    }

    #[inline]
    pub fn queue(self) -> S::Handle<vk::Queue> {
        match self {
            Self::Submit(call) => call.queue(),
            Self::Submit2(call) => call.queue(),
            Self::BindSparse(call) => call.queue(),
            Self::Present(call) => call.queue(),
        }
    }

    /// Null for a present, whose fences belong to its swapchains.
    #[inline]
    pub fn fence(self) -> S::Handle<vk::Fence> {
        match self {
            Self::Submit(call) => call.fence(),
            Self::Submit2(call) => call.fence(),
            Self::BindSparse(call) => call.fence(),
            Self::Present(_) => Default::default(),
        }
    }

    /// At least one: see [`BatchInfo::Empty`].
    #[inline]
    pub fn batches(self) -> impl ExactSizeIterator<Item = Batch<S>> + Clone {
        let count = match self {
            Self::Submit(call) => call.submits().len(),
            Self::Submit2(call) => call.submits().len(),
            Self::BindSparse(call) => call.bind_info().len(),
            Self::Present(_) => 1,
        };
        (0..count.max(1)).map(move |index| Batch {
            info: match self {
                _ if count == 0 => BatchInfo::Empty,
                Self::Submit(call) => BatchInfo::Submit(call.submits().at(index)),
                Self::Submit2(call) => BatchInfo::Submit2(call.submits().at(index)),
                Self::BindSparse(call) => BatchInfo::BindSparse(call.bind_info().at(index)),
                Self::Present(call) => BatchInfo::Present(call.present_info()),
            },
            fence: if index + 1 < count { Default::default() } else { self.fence() },
        })
    }
}

impl Submission<Decoded<'_>> {
    pub fn set_queue(self, queue: vk::Queue) {
        match self {
            Self::Submit(call) => call.set_queue(queue),
            Self::Submit2(call) => call.set_queue(queue),
            Self::BindSparse(call) => call.set_queue(queue),
            Self::Present(call) => call.set_queue(queue),
        }
    }

    /// A present stays as it is.
    pub fn set_fence(self, fence: vk::Fence) {
        match self {
            Self::Submit(call) => call.set_fence(fence),
            Self::Submit2(call) => call.set_fence(fence),
            Self::BindSparse(call) => call.set_fence(fence),
            Self::Present(_) => {}
        }
    }
}

impl<S: Source> Batch<S> {
    /// The first `T` in its `pNext` chain.
    #[inline]
    pub fn chained<T: Kind>(self) -> Option<T::View<S>> {
        match self.info {
            BatchInfo::Empty => None,
            BatchInfo::Submit(info) => info.chained::<T>(),
            BatchInfo::Submit2(info) => info.chained::<T>(),
            BatchInfo::BindSparse(info) => info.chained::<T>(),
            BatchInfo::Present(info) => info.chained::<T>(),
        }
    }

    #[inline]
    pub fn waits(self) -> impl ExactSizeIterator<Item = SemaphoreOperation<S::Handle<vk::Semaphore>>> + Clone {
        let values = || self.chained::<view::TimelineSemaphoreSubmitInfo>().map(|it| it.wait_semaphore_values());
        let arrays = |semaphores, stages| Semaphores::Arrays { semaphores, values: values(), stages };
        let semaphores = match self.info {
            BatchInfo::Empty => Semaphores::None,
            BatchInfo::Submit(info) => arrays(info.wait_semaphores(), Some(info.wait_dst_stage_mask())),
            BatchInfo::Submit2(info) => Semaphores::Infos(info.wait_semaphore_infos()),
            BatchInfo::BindSparse(info) => arrays(info.wait_semaphores(), None),
            BatchInfo::Present(info) => arrays(info.wait_semaphores(), None),
        };
        semaphores.iter()
    }

    #[inline]
    pub fn signals(self) -> impl ExactSizeIterator<Item = SemaphoreOperation<S::Handle<vk::Semaphore>>> + Clone {
        let values = || self.chained::<view::TimelineSemaphoreSubmitInfo>().map(|it| it.signal_semaphore_values());
        let arrays = |semaphores| Semaphores::Arrays { semaphores, values: values(), stages: None };
        let semaphores = match self.info {
            BatchInfo::Empty | BatchInfo::Present(_) => Semaphores::None,
            BatchInfo::Submit(info) => arrays(info.signal_semaphores()),
            BatchInfo::Submit2(info) => Semaphores::Infos(info.signal_semaphore_infos()),
            BatchInfo::BindSparse(info) => arrays(info.signal_semaphores()),
        };
        semaphores.iter()
    }

    #[inline]
    pub fn command_buffers(self) -> impl ExactSizeIterator<Item = S::Handle<vk::CommandBuffer>> + Clone {
        let count = match self.info {
            BatchInfo::Submit(info) => info.command_buffers().len(),
            BatchInfo::Submit2(info) => info.command_buffer_infos().len(),
            _ => 0,
        };
        (0..count).map(move |index| match self.info {
            BatchInfo::Submit(info) => info.command_buffers().at(index),
            BatchInfo::Submit2(info) => info.command_buffer_infos().at(index).command_buffer(),
            _ => Default::default(),
        })
    }
}

impl<'a> Batch<Value<'a>> {
    /// The command buffers as encoded values, for their [`Value::position`].
    pub fn command_buffer_places(self) -> impl Iterator<Item = Value<'a>> {
        (0..self.command_buffers().len()).filter_map(move |index| match self.info {
            BatchInfo::Submit(info) => Some(info.command_buffers().value().at(index)),
            BatchInfo::Submit2(info) => Some(info.command_buffer_infos().at(index).place_of(|it| it.command_buffer())),
            _ => None,
        })
    }
}

/// The waits or the signals of a batch, in either form that Vulkan has for them.
#[derive(Clone, Copy)]
enum Semaphores<S: Source> {
    None,
    Arrays {
        semaphores: List<S, vk::Semaphore>,
        values: Option<List<S, u64>>,
        stages: Option<List<S, vk::PipelineStageFlags>>,
    },
    Infos(List<S, view::SemaphoreSubmitInfo>),
}

impl<S: Source> Semaphores<S> {
    #[inline]
    fn iter(self) -> impl ExactSizeIterator<Item = SemaphoreOperation<S::Handle<vk::Semaphore>>> + Clone {
        let count = match self {
            Self::None => 0,
            Self::Arrays { semaphores, .. } => semaphores.len(),
            Self::Infos(infos) => infos.len(),
        };
        (0..count).map(move |index| match self {
            Self::None => SemaphoreOperation::new(Default::default(), 0),
            Self::Arrays { semaphores, values, stages } => {
                let stages = stages.map_or(vk::PipelineStageFlags::ALL_COMMANDS, |stages| stages.at(index));
                SemaphoreOperation {
                    semaphore: semaphores.at(index),
                    value: values.map_or(0, |values| values.at(index)),
                    stages: vk::PipelineStageFlags2::from_raw(stages.as_raw().into()),
                }
            }
            Self::Infos(infos) => {
                let info = infos.at(index);
                SemaphoreOperation { semaphore: info.semaphore(), value: info.value(), stages: info.stage_mask() }
            }
        })
    }
}
