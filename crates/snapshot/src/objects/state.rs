//! What the tracker knows of an object beside the calls that made it.

use std::ops::Range;
use std::sync::Arc;

use ash::vk::{self, BufferUsageFlags as Usage};
use rustc_hash::{FxHashMap, FxHashSet};
use vkreplay_formats::typed::{Call, Structure as _, view};
use vkreplay_formats::{Id, Value};
use vkreplay_state::effects::{OwnershipTransfer, values_of_query};
use vkreplay_state::image::ImageInfo;
use vkreplay_state::layout::{SetLayout, by_id};
use vkreplay_state::ranges::RangeSet;
use vkreplay_state::set::DescriptorSet;

use super::image::Image;
use super::memory::{Backing, Binding, Memory};
use super::saved::{Key, Saved};
use super::sparse::SparseBinds;
use crate::build::Build;
use crate::usage;

#[derive(Default)]
pub enum State {
    #[default]
    None,
    Queue {
        family: u32,
    },
    /// A command pool, a descriptor pool or a swapchain, with the objects that it owns.
    Pool(Box<Pool>),
    Memory(Box<Memory>),
    Buffer(Box<Buffer>),
    Image(Box<Image>),
    View {
        image: Key,
        range: vk::ImageSubresourceRange,
    },
    /// A fence or a binary semaphore.
    Flag {
        signalled: bool,
    },
    Event(Event),
    QueryPool(Box<QueryPool>),
    Structure(Box<Structure>),
    /// The clock of the latest write to each place.
    ExecutionSet(Box<FxHashMap<u32, u64>>),
    SetLayout(Arc<SetLayout>),
    /// Each descriptor is stamped with the clock when it was first written.
    Set(Box<DescriptorSet<Id, u64>>),
}

#[derive(Default)]
pub struct Pool {
    pub members: FxHashSet<Key>,
    /// A swapchain's images, by index.
    pub images: Vec<Key>,
    /// What a swapchain's images are like.
    pub image_info: Option<ImageInfo>,
}

pub struct Buffer {
    pub size: u64,
    pub usage: u64,
    pub is_exclusive: bool,
    pub is_protected: bool,
    pub binding: Option<Binding>,
    pub sparse: Option<SparseBinds>,
    /// The queue family that last used it in a barrier.
    pub family: u32,
    /// Transfers of ownership that were released and not yet acquired.
    pub released: Vec<Release>,
}

impl Buffer {
    /// The memory behind these bytes of it.
    pub fn backing(&self, bytes: Range<u64>) -> impl Iterator<Item = Backing> + '_ {
        let bytes = bytes.start..bytes.end.min(self.size);
        let plain = self.binding.filter(|_| !bytes.is_empty());
        let plain = plain.map(|it| (bytes.clone(), Binding { offset: it.offset.saturating_add(bytes.start), ..it }));
        let sparse = self.sparse.iter().flat_map(move |binds| binds.bound(bytes.clone()));
        let parts = plain.into_iter().chain(sparse.map(|(part, binding, _)| (part, binding)));
        parts.map(|(part, binding)| Backing { at: part.start, ..binding.backing(part.end - part.start) })
    }

    /// Its allocation and its offset there. A sparse one, whose own key is `key`, counts as an allocation itself.
    pub fn origin(&self, key: Key) -> (Key, u64) {
        self.binding.map_or((key, 0), |binding| (binding.memory, binding.offset))
    }

    /// Whether the device can write it with no command that names it. Any usage that is not known to be safe counts.
    pub fn has_untracked_writes(&self) -> bool {
        let read = Usage::UNIFORM_BUFFER | Usage::UNIFORM_TEXEL_BUFFER | Usage::CONDITIONAL_RENDERING_EXT;
        let drawn = Usage::INDEX_BUFFER | Usage::VERTEX_BUFFER | Usage::INDIRECT_BUFFER;
        self.usage & !u64::from((Usage::TRANSFER_SRC | Usage::TRANSFER_DST | read | drawn).as_raw()) != 0
    }

    /// Whether its usage lets it hold nothing but acceleration structures.
    pub fn is_only_for_structures(&self) -> bool {
        let own = Usage::ACCELERATION_STRUCTURE_STORAGE_KHR | Usage::SHADER_DEVICE_ADDRESS;
        self.usage & !u64::from((own | Usage::TRANSFER_SRC | Usage::TRANSFER_DST).as_raw()) == 0
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Release {
    pub offset: u64,
    pub size: u64,
    pub transfer: OwnershipTransfer,
}

#[derive(Default)]
pub enum Event {
    #[default]
    Unset,
    SetByHost,
    /// A wait has to repeat the stages or the dependency of this command.
    SetBy(Box<Saved>),
}

pub struct QueryPool {
    pub ty: vk::QueryType,
    /// The numbers in one query's result, if the pool alone says.
    pub values: Option<u32>,
    /// The queries that have ever been reset. Only those may be read.
    pub ever_reset: RangeSet<u32>,
    pub count: u32,
}

impl QueryPool {
    /// More than any driver's pool holds.
    const MOST_QUERIES: u32 = 1 << 24;

    pub fn reset(&mut self, queries: Range<u32>) {
        let queries = queries.start..queries.end.min(self.count);
        if self.ever_reset.gaps(&queries).next().is_some() {
            self.ever_reset.insert(queries);
        }
    }
}

#[derive(Default)]
pub struct Structure {
    pub buffer: Key,
    pub offset: u64,
    pub size: u64,
    pub address: u64,
    /// Where it starts, as [`Buffer::origin`] counts.
    pub place: (Key, u64),
    /// Whether its room is all the rest of a buffer that has others before it.
    pub is_open_ended: bool,
    pub contents: Built,
    /// The clock when it got them.
    pub built_at: u64,
    /// The bytes from its start that nothing has surely overwritten since. A program may give a structure more room
    /// than it takes, even all the rest of its buffer, so losing some of them need not harm it.
    pub intact: u64,
    /// Whether what ends those is anything but another structure.
    pub is_cut_by_data: bool,
    /// Whether something may have written over them.
    pub is_in_doubt: bool,
}

impl Structure {
    pub fn has_contents(&self) -> bool {
        !matches!(self.contents, Built::Never)
    }

    /// The bytes from its start that its contents surely take.
    pub fn extent(&self) -> u64 {
        let Built::From { build, is_compacted } = &self.contents else { return 1 };
        match build.size {
            Some(most) if !is_compacted => most.min(self.size),
            // Its room was made to measure.
            Some(most) if self.size <= most && !self.is_open_ended => self.size,
            _ => 1,
        }
    }
}

#[derive(Clone, Default)]
pub enum Built {
    #[default]
    Never,
    From {
        build: Arc<Build>,
        is_compacted: bool,
    },
    /// Deserialised, or built on the host or indirectly.
    Unrepeatable,
}

impl State {
    /// The state of the object at `index` among those that `call` has just created. `key` finds a live object.
    pub fn new(call: Call<Value<'_>>, index: usize, key: impl Fn(Id) -> Key) -> Self {
        let swapchain =
            |info| Self::Pool(Box::new(Pool { image_info: Some(ImageInfo::of_swapchain(info)), ..Pool::default() }));
        match call {
            Call::GetDeviceQueue(call) => Self::Queue { family: call.queue_family_index() },
            Call::GetDeviceQueue2(call) => Self::Queue { family: call.queue_info().queue_family_index() },
            Call::CreateCommandPool(_) | Call::CreateDescriptorPool(_) => Self::Pool(Box::default()),
            Call::CreateSwapchainKHR(call) => swapchain(call.create_info()),
            Call::CreateSharedSwapchainsKHR(call) => swapchain(call.create_infos().at(index)),
            Call::AllocateMemory(call) => Self::Memory(Box::new(memory(call.allocate_info()))),
            Call::CreateBuffer(call) => Self::Buffer(Box::new(buffer(call.create_info()))),
            Call::CreateImage(call) => Self::Image(Box::new(Image::new(ImageInfo::new(call.create_info())))),
            Call::CreateImageView(call) => {
                Self::View { image: key(call.create_info().image()), range: call.create_info().subresource_range() }
            }
            Call::CreateFence(call) => {
                Self::Flag { signalled: call.create_info().flags().contains(vk::FenceCreateFlags::SIGNALED) }
            }
            Call::CreateSemaphore(_) => Self::Flag { signalled: false },
            Call::CreateEvent(_) => Self::Event(Event::Unset),
            Call::CreateDescriptorSetLayout(call) => Self::SetLayout(SetLayout::parse(call.create_info(), by_id)),
            Call::CreateIndirectExecutionSetEXT(_) => Self::ExecutionSet(Box::default()),
            Call::CreateQueryPool(call) => Self::QueryPool(Box::new(query_pool(call.create_info()))),
            Call::CreateAccelerationStructureKHR(call) => {
                let info = call.create_info();
                let (buffer, offset, size) = (key(info.buffer()), info.offset(), info.size());
                Self::Structure(Box::new(Structure { buffer, offset, size, ..Structure::default() }))
            }
            _ => Self::None,
        }
    }
}

fn memory(info: view::MemoryAllocateInfo<Value<'_>>) -> Memory {
    let dedicated = info.chained::<view::MemoryDedicatedAllocateInfo>();
    let is_imported = info.chained::<view::ImportMemoryHostPointerInfoEXT>().is_some();
    Memory {
        size: info.allocation_size(),
        type_index: info.memory_type_index(),
        is_mapped: is_imported,
        is_imported,
        is_shared: vkreplay_state::sharing::is_shared_memory(info),
        is_dedicated: dedicated.is_some_and(|it| it.image() != Id::NULL || it.buffer() != Id::NULL),
        ..Memory::default()
    }
}

fn buffer(info: view::BufferCreateInfo<Value<'_>>) -> Buffer {
    Buffer {
        size: info.size(),
        usage: usage::of_buffer(info),
        is_exclusive: info.sharing_mode() == vk::SharingMode::EXCLUSIVE,
        is_protected: info.flags().contains(vk::BufferCreateFlags::PROTECTED),
        binding: None,
        sparse: info.flags().contains(vk::BufferCreateFlags::SPARSE_BINDING).then(SparseBinds::default),
        family: vk::QUEUE_FAMILY_IGNORED,
        released: Vec::new(),
    }
}

fn query_pool(info: view::QueryPoolCreateInfo<Value<'_>>) -> QueryPool {
    /// `VK_QUERY_POOL_CREATE_RESET_BIT_KHR`
    const CREATED_RESET: u32 = 1;
    let (values, count) = (values_of_query(info), info.query_count().min(QueryPool::MOST_QUERIES));
    let mut pool = QueryPool { ty: info.query_type(), values, ever_reset: RangeSet::new(), count };
    if info.flags().as_raw() & CREATED_RESET != 0 {
        pool.reset(0..count);
    }
    pool
}
