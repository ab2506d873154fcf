//! Which parts of a snapshot the frames can reach.

use ash::vk;
use rustc_hash::{FxHashMap, FxHashSet};
use vkreplay_formats::schema::Class;
use vkreplay_formats::typed::{Call, view};
use vkreplay_formats::{Id, MemoryAlias, Value};
use vkreplay_state::objects::{destroyed, made};

use crate::binds::binds_of;
use crate::need::Need;
use crate::objects::Key;
use crate::objects::sparse::bytes_of_tiles;
use crate::plan::Plan;
use crate::references::needs_of;

pub struct Reach<'a> {
    plan: &'a Plan,
    /// The snapshot's objects whose ids have not been given to others since.
    live: FxHashMap<Id, Key>,
    /// How many bytes of its memory a new resource can find contents in, where that is not all that follow it.
    sizes: FxHashMap<Id, u64>,
    /// Where each new buffer starts in an allocation of the snapshot.
    origins: FxHashMap<Id, (Key, u64)>,
    reached: FxHashSet<Need>,
}

impl<'a> Reach<'a> {
    pub fn new(plan: &'a Plan) -> Self {
        let (sizes, origins, reached) = Default::default();
        let mut reach = Self { plan, live: plan.live.clone(), sizes, origins, reached };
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
        self.memory(Need::Bytes, other, start, size);
    }

    pub fn call(&mut self, call: Call<Value<'_>>) {
        if call.command().def().class == Class::Create {
            made(call, |_, _| false).into_iter().for_each(|new| self.forget(new.id));
        }
        let (plan, live, reached) = (self.plan, &self.live, &mut self.reached);
        needs_of(call, &plan.buffers, |id| live.get(&id).copied(), |need| plan.reach(need, reached));
        match call {
            Call::CreateBuffer(call) => _ = self.sizes.insert(call.buffer(), call.create_info().size()),
            Call::CreateImage(call) if !inherits_contents(call.create_info()) => _ = self.sizes.insert(call.image(), 0),
            Call::GetImageMemoryRequirements(call) => {
                self.sizes.entry(call.image()).or_insert(call.memory_requirements().size);
            }
            Call::QueueBindSparse(call) => call.bind_info().iter().for_each(|info| self.bind_sparse(info)),
            Call::CreateAccelerationStructureKHR(call) => self.new_structure(call.create_info()),
            // What it held is gone before anything can run it.
            Call::BeginCommandBuffer(call) => _ = self.live.remove(&call.command_buffer()),
            _ => {}
        }
        for bind in binds_of(call).0 {
            self.origins.extend(self.live.get(&bind.memory).map(|memory| (bind.resource, (*memory, bind.offset))));
            let size = self.sizes.get(&bind.resource).copied().unwrap_or(u64::MAX);
            self.memory(if bind.is_image { Need::Texels } else { Need::Bytes }, bind.memory, bind.offset, size);
        }
        destroyed(call).for_each(|(_, id)| self.forget(id));
    }

    fn forget(&mut self, id: Id) {
        self.live.remove(&id);
        self.sizes.remove(&id);
        self.origins.remove(&id);
    }

    /// A new handle finds the structure that lies at its place.
    fn new_structure(&mut self, info: view::AccelerationStructureCreateInfoKHR<Value<'_>>) {
        let old = self.live.get(&info.buffer()).and_then(|buffer| self.plan.origins.get(buffer));
        let Some(&(owner, start)) = old.or(self.origins.get(&info.buffer())) else { return };
        if let Some(structure) = self.plan.structures.get(&(owner, start.saturating_add(info.offset()))) {
            self.plan.reach(Need::Contents(*structure), &mut self.reached);
        }
    }

    fn bind_sparse(&mut self, info: view::BindSparseInfo<Value<'_>>) {
        for bind in info.buffer_binds().iter().flat_map(|all| all.binds()) {
            self.memory(Need::Bytes, bind.memory(), bind.memory_offset(), bind.size());
        }
        for bind in info.image_opaque_binds().iter().flat_map(|all| all.binds()) {
            self.memory(Need::Texels, bind.memory(), bind.memory_offset(), bind.size());
        }
        for all in info.image_binds() {
            // The tiles of a new image may reach to the end of the allocation.
            let tile = self.live.get(&all.image()).and_then(|key| self.plan.tiles.get(key));
            for bind in all.binds() {
                let size = tile.map_or(u64::MAX, |tile| bytes_of_tiles(bind.extent(), *tile));
                self.memory(Need::Texels, bind.memory(), bind.memory_offset(), size);
            }
        }
    }

    fn memory(&mut self, need: fn(Key, u64, u64) -> Need, memory: Id, start: u64, size: u64) {
        if let Some(memory) = self.live.get(&memory).filter(|_| size > 0) {
            self.plan.reach(need(*memory, start, start.saturating_add(size)), &mut self.reached);
        }
    }

    pub fn finish(self) -> FxHashSet<Need> {
        self.reached
    }
}

/// Whether Vulkan lets a new image show what its memory already holds.
fn inherits_contents(info: view::ImageCreateInfo<Value<'_>>) -> bool {
    info.tiling() != vk::ImageTiling::OPTIMAL || info.flags().contains(vk::ImageCreateFlags::ALIAS)
}
