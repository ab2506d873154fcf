//! Which parts of a snapshot the frames can reach.

use ash::vk;
use rustc_hash::{FxHashMap, FxHashSet};
use vkreplay_formats::codec::value::Kind;
use vkreplay_formats::schema::Class;
use vkreplay_formats::{Command, Id, MemoryAlias, StructId, Value};

use crate::devices::unwrapped;
use crate::mentions::needs_of;
use crate::plan::{Need, Plan};
use crate::tracker::objects::Key;
use crate::tracker::sparse::TILE_BYTES;

pub struct Reach<'a> {
    plan: &'a Plan,
    /// The snapshot's objects whose ids have not been given to others since.
    live: FxHashMap<Id, Key>,
    /// How many bytes of its memory a new resource can find contents in, where that is not all that follow it.
    sizes: FxHashMap<Id, u64>,
    reached: FxHashSet<Need>,
}

impl<'a> Reach<'a> {
    pub fn new(plan: &'a Plan) -> Self {
        let mut reach = Self { plan, live: plan.live.clone(), sizes: Default::default(), reached: Default::default() };
        plan.reach(Need::Always, &mut reach.reached);
        reach
    }

    pub fn exists(&mut self, id: Id) {
        if let Some(key) = self.live.get(&id) {
            self.plan.reach(Need::Exists(*key), &mut self.reached);
        }
    }

    /// A new allocation finds what an older one holds.
    pub fn alias(&mut self, MemoryAlias { other, other_offset: start, size, .. }: MemoryAlias) {
        self.exists(other);
        if let Some(memory) = self.live.get(&other) {
            self.plan.reach(Need::Bytes(*memory, start, start.saturating_add(size)), &mut self.reached);
        }
    }

    pub fn call(&mut self, command: Command, call: Value<'_>) {
        if command.def().class == Class::Create {
            for (_, output) in call.fields().skip(command.def().inputs.len()) {
                output.each_handle(&mut |handle| self.forget(handle.id()));
            }
        }
        let (plan, live, reached) = (self.plan, &self.live, &mut self.reached);
        needs_of(command, call, &plan.buffers, |id| live.get(&id).copied(), |need| plan.reach(need, reached));
        match command {
            Command::CreateBuffer => {
                self.sizes.insert(call.get("pBuffer").id(), call.get("pCreateInfo").get("size").u64());
            }
            Command::CreateImage if !inherits_contents(call.get("pCreateInfo")) => {
                self.sizes.insert(call.get("pImage").id(), 0);
            }
            Command::GetImageMemoryRequirements => {
                let size = unwrapped(call.get("pMemoryRequirements"), "memoryRequirements").get("size").u64();
                self.sizes.entry(call.get("image").id()).or_insert(size);
            }
            Command::BindBufferMemory | Command::BindImageMemory => self.bind(call),
            Command::BindBufferMemory2 | Command::BindImageMemory2 => {
                call.get("pBindInfos").iter().for_each(|info| self.bind(info));
            }
            Command::QueueBindSparse => call.walk(&mut |bind, field, _| {
                if bind.kind() == Kind::Struct(StructId::SparseMemoryBind) && field.name == "memory" {
                    self.bytes(bind, bind.get("size").u64());
                } else if bind.kind() == Kind::Struct(StructId::SparseImageMemoryBindInfo) && field.name == "image" {
                    bind.get("pBinds").iter().for_each(|tiles| self.tiles(bind.get("image").id(), tiles));
                }
            }),
            // What it held is gone before anything can run it.
            Command::BeginCommandBuffer => _ = self.live.remove(&call.get("commandBuffer").id()),
            _ if command.def().class == Class::Destroy => {
                let ended = command.def().destroyed().into_iter().flat_map(|field| call.get(field.name).ids());
                ended.for_each(|id| self.forget(id));
            }
            _ => {}
        }
    }

    fn forget(&mut self, id: Id) {
        self.live.remove(&id);
        self.sizes.remove(&id);
    }

    fn bind(&mut self, info: Value<'_>) {
        let resource = info.try_get("buffer").unwrap_or_else(|| info.get("image")).id();
        self.bytes(info, self.sizes.get(&resource).copied().unwrap_or(u64::MAX));
    }

    /// Takes in a `VkSparseImageMemoryBind`. That of a new image may reach to the end of the allocation.
    fn tiles(&mut self, image: Id, bind: Value<'_>) {
        let size = self.live.get(&image).and_then(|key| self.plan.tiles.get(key)).map_or(u64::MAX, |tile| {
            let sides = ["width", "height", "depth"].map(|side| bind.get("extent").get(side).u32());
            let counts = sides.iter().zip(tile).map(|(side, tile)| u64::from(side.div_ceil(*tile)));
            counts.fold(TILE_BYTES, u64::saturating_mul)
        });
        self.bytes(bind, size);
    }

    fn bytes(&mut self, binding: Value<'_>, size: u64) {
        if let Some(memory) = self.live.get(&binding.get("memory").id()).filter(|_| size > 0) {
            let start = binding.get("memoryOffset").u64();
            self.plan.reach(Need::Bytes(*memory, start, start.saturating_add(size)), &mut self.reached);
        }
    }

    pub fn finish(self) -> FxHashSet<Need> {
        self.reached
    }
}

/// Whether Vulkan lets a new image show what its memory already holds.
fn inherits_contents(info: Value<'_>) -> bool {
    info.get("tiling").i32() != vk::ImageTiling::OPTIMAL.as_raw()
        || vk::ImageCreateFlags::from_raw(info.get("flags").u32()).contains(vk::ImageCreateFlags::ALIAS)
}
