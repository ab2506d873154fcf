//! The verbs of `[effects]` in `rules.toml`. The compiler checks each line there against its verb's parameters.

use ash::vk::{self, PipelineBindPoint as Point};
use vkreplay_formats::typed::{Handle, Key, List, Source, Structure as _, view};

use super::effect::{
    AddressWrite, BufferBarrier, BufferWrite, Contents, Effect, ImageBarrier, Kinds, Origin, OwnershipTransfer,
    Queries, ResultCopy, TexelCopy,
};
use crate::generated_commands;
use crate::ranges::sized;

type Buffer<S> = <S as Source>::Handle<vk::Buffer>;
type Addresses<S> = view::DeviceAddressRangeKHR<S>;
type Image<S> = <S as Source>::Handle<vk::Image>;
type Event<S> = <S as Source>::Handle<vk::Event>;
type Pool<S> = <S as Source>::Handle<vk::QueryPool>;
type Structure<S> = <S as Source>::Handle<vk::AccelerationStructureKHR>;

/// `VK_OBJECT_TYPE_TENSOR_ARM`, which `ash` lacks.
const TENSOR: i32 = 1_000_460_000;

pub struct Verbs<'v, 'a, S: Source>(pub &'v mut dyn FnMut(Effect<'a, S>));

fn queries<S: Source>(pool: Pool<S>, first: u32, count: u32) -> Queries<S> {
    Queries { pool, range: first..first.saturating_add(count) }
}

fn transfer(from: u32, to: u32) -> Option<OwnershipTransfer> {
    (from != to && from.max(to) < vk::QUEUE_FAMILY_FOREIGN_EXT).then_some(OwnershipTransfer { from, to })
}

impl<'a, S: Source> Verbs<'_, 'a, S> {
    fn say(&mut self, effect: Effect<'a, S>) {
        (self.0)(effect);
    }

    fn write(&mut self, buffer: Buffer<S>, offset: u64, size: u64, contents: Contents<'a, S>) {
        if buffer.key() != 0 && size != 0 {
            self.say(Effect::WriteBuffer(BufferWrite { buffer, offset, size, contents }));
        }
    }

    fn write_at(&mut self, address: u64, size: u64, contents: Contents<'a, S>) {
        if address != 0 && size != 0 {
            self.say(Effect::WriteAddress(AddressWrite { address, size, contents }));
        }
    }
}

/// Declares each verb as a method, and its kinds as a function of the same name in `kinds`.
macro_rules! verbs {
    ($to:ident; $($($kind:ident)|+: $verb:ident($($parameter:ident: $ty:ty),*) $body:block)*) => {
        #[allow(clippy::too_many_arguments)]
        impl<'a, S: Source> Verbs<'_, 'a, S> {
            $(pub fn $verb(&mut self, $($parameter: $ty),*) {
                let $to = self;
                $body
            })*
        }

        pub mod kinds {
            use super::Kinds;
            $(#[inline(always)]
            pub const fn $verb() -> Kinds {
                Kinds::empty()$(.union(Kinds::$kind))+
            })*
        }
    };
}

verbs! {
    to;

    WRITES_BUFFER: fill(buffer: Buffer<S>, offset: u64, size: u64, word: u32) {
        to.write(buffer, offset, size, Contents::Word(word))
    }
    WRITES_BUFFER: update(buffer: Buffer<S>, offset: u64, bytes: &'a [u8]) {
        to.write(buffer, offset, bytes.len() as u64, Contents::Bytes(bytes))
    }
    WRITES_BUFFER: copy(buffer: Buffer<S>, offset: u64, size: u64, source: Buffer<S>, source_offset: u64) {
        to.write(buffer, offset, size, Contents::Buffer(source, source_offset))
    }
    WRITES_BUFFER: copy_texels(
        buffer: Buffer<S>, offset: u64, image: Image<S>, subresource: vk::ImageSubresourceLayers, extent: vk::Extent3D,
        row_length: u32, image_height: u32
    ) {
        let copy = TexelCopy { image, subresource, extent, pitches: [row_length, image_height] };
        to.write(buffer, offset, vk::WHOLE_SIZE, Contents::Texels(copy))
    }
    WRITES_BUFFER: copy_query_results(
        buffer: Buffer<S>, offset: u64, pool: Pool<S>, first: u32, count: u32, stride: u64, flags: vk::QueryResultFlags
    ) {
        // A single query's stride means nothing, and may be less than its result.
        let size = if count == 1 { vk::WHOLE_SIZE } else { stride.saturating_mul(count.into()) };
        let copy = ResultCopy { queries: queries(pool, first, count), stride, flags };
        to.write(buffer, offset, size, Contents::QueryResults(copy))
    }
    WRITES_BUFFER | BINDS: bind_feedback_buffers(buffers: List<S, vk::Buffer>, offsets: List<S, u64>, sizes: List<S, u64>) {
        for (index, buffer) in buffers.iter().enumerate() {
            to.write(buffer, offsets.at(index), sizes.get(index).unwrap_or(vk::WHOLE_SIZE), Contents::Feedback);
        }
    }
    WRITES_BUFFER: write_counters(buffers: List<S, vk::Buffer>, offsets: List<S, u64>) {
        for (index, buffer) in buffers.iter().enumerate() {
            to.write(buffer, offsets.at(index), 4, Contents::Unknown);
        }
    }
    WRITES_BUFFER: use_as_scratch(buffer: Buffer<S>, offset: u64) {
        to.write(buffer, offset, vk::WHOLE_SIZE, Contents::Unknown)
    }
    WRITES_ADDRESS: write_from_address(address: u64) {
        to.say(Effect::WriteFromAddress(address))
    }
    WRITES_ADDRESS: write_any_address() { to.say(Effect::WriteAnyAddress) }
    WRITES_ADDRESS: use_memory_as_scratch(address: u64, size: u64) { to.write_at(address, size, Contents::Unknown) }
    WRITES_ADDRESS: fill_memory(range: Addresses<S>, word: u32) {
        to.write_at(range.address(), range.size(), Contents::Word(word))
    }
    WRITES_ADDRESS: mark_memory(range: Addresses<S>, word: u32) { to.write_at(range.address(), 4, Contents::Word(word)) }
    WRITES_ADDRESS: update_memory(range: Addresses<S>, bytes: &'a [u8]) {
        to.write_at(range.address(), bytes.len() as u64, Contents::Bytes(bytes))
    }
    // The destination may be the longer one.
    WRITES_ADDRESS: copy_memory(range: Addresses<S>, source: Addresses<S>) {
        to.write_at(range.address(), source.size(), Contents::Address(source.address()))
    }
    WRITES_ADDRESS: copy_texels_to_memory(
        range: Addresses<S>, image: Image<S>, subresource: vk::ImageSubresourceLayers, extent: vk::Extent3D,
        row_length: u32, image_height: u32
    ) {
        let copy = TexelCopy { image, subresource, extent, pitches: [row_length, image_height] };
        to.write_at(range.address(), range.size(), Contents::Texels(copy))
    }
    WRITES_ADDRESS: copy_query_results_to_memory(
        range: view::StridedDeviceAddressRangeKHR<S>, pool: Pool<S>, first: u32, count: u32, flags: vk::QueryResultFlags
    ) {
        let copy = ResultCopy { queries: queries(pool, first, count), stride: range.stride(), flags };
        to.write_at(range.address(), range.size(), Contents::QueryResults(copy))
    }
    WRITES_ADDRESS | BINDS: bind_feedback_memory(range: Addresses<S>) {
        to.write_at(range.address(), range.size(), Contents::Feedback)
    }
    WRITES_ADDRESS: write_counter_to_memory(range: Addresses<S>) {
        to.write_at(range.address(), range.size().min(4), Contents::Unknown)
    }

    WRITES_IMAGE: write_image(image: Image<S>, range: vk::ImageSubresourceRange) {
        to.say(Effect::WriteImage(image, range))
    }
    WRITES_IMAGE: write_layers(image: Image<S>, layers: vk::ImageSubresourceLayers) {
        let vk::ImageSubresourceLayers { aspect_mask, mip_level: base_mip_level, base_array_layer, layer_count } = layers;
        let range = vk::ImageSubresourceRange { aspect_mask, base_mip_level, level_count: 1, base_array_layer, layer_count };
        to.write_image(image, range)
    }
    WRITES_OBJECT: write_tensor(tensor: S::Handle<Handle<TENSOR>>) {
        to.say(Effect::WriteObject(vk::ObjectType::from_raw(TENSOR), tensor.key()))
    }

    BARRIER: image_barrier(
        image: Image<S>, range: vk::ImageSubresourceRange, old_layout: vk::ImageLayout, new_layout: vk::ImageLayout,
        from: u32, family: u32
    ) {
        let (transfer, families) = (transfer(from, family), [from, family]);
        to.say(Effect::ImageBarrier(ImageBarrier { image, range, old_layout, new_layout, transfer, families }))
    }
    BARRIER: transition(image: Image<S>, range: vk::ImageSubresourceRange, old: vk::ImageLayout, new: vk::ImageLayout) {
        to.image_barrier(image, range, old, new, vk::QUEUE_FAMILY_IGNORED, vk::QUEUE_FAMILY_IGNORED)
    }
    BARRIER: buffer_barrier(buffer: Buffer<S>, offset: u64, size: u64, from: u32, family: u32) {
        to.say(Effect::BufferBarrier(BufferBarrier { buffer, offset, size, transfer: transfer(from, family) }))
    }
    BARRIER: address_barriers(dependency: view::DependencyInfo<S>) {
        let chained = dependency.chained::<view::MemoryRangeBarriersInfoKHR>();
        for barrier in chained.into_iter().flat_map(|info| info.memory_range_barriers()) {
            let range = sized(barrier.address_range().address(), barrier.address_range().size());
            to.say(Effect::AddressBarrier(range, transfer(barrier.src_queue_family_index(), barrier.dst_queue_family_index())));
        }
    }
    SETS_EVENT: set_event(event: Event<S>) { to.say(Effect::SetEvent(event)) }
    RESETS_EVENT: reset_event(event: Event<S>) { to.say(Effect::ResetEvent(event)) }
    WAITS_FOR_EVENT: wait_event(event: Event<S>) { to.say(Effect::WaitForEvent(event)) }

    BEGINS_QUERY: begin_query(pool: Pool<S>, query: u32) { to.say(Effect::BeginQuery(queries(pool, query, 1))) }
    WRITES_QUERIES: write_queries(pool: Pool<S>, first: u32, count: u32) {
        to.say(Effect::WriteQueries(queries(pool, first, count)))
    }
    RESETS_QUERIES: reset_queries(pool: Pool<S>, first: u32, count: u32) {
        to.say(Effect::ResetQueries(queries(pool, first, count)))
    }

    WRITES_OBJECT | WRITES_ADDRESS: build_structure(structure: Structure<S>, scratch: u64) {
        to.say(Effect::WriteStructure(structure, Origin::Build));
        to.write_from_address(scratch)
    }
    WRITES_OBJECT: copy_structure(structure: Structure<S>, source: Structure<S>, mode: vk::CopyAccelerationStructureModeKHR) {
        to.say(Effect::WriteStructure(structure, Origin::Copy(source, mode)))
    }
    WRITES_OBJECT: deserialize_structure(structure: Structure<S>) {
        to.say(Effect::WriteStructure(structure, Origin::Deserialized))
    }
    WRITES_OBJECT: write_structure_nv(structure: S::Handle<vk::AccelerationStructureNV>) {
        to.say(Effect::WriteObject(vk::ObjectType::ACCELERATION_STRUCTURE_NV, structure.key()))
    }

    BEGINS_PASS: begin_render_pass(info: view::RenderPassBeginInfo<S>) { to.say(Effect::BeginRenderPass(info)) }
    BEGINS_PASS: begin_rendering(info: view::RenderingInfo<S>) { to.say(Effect::BeginRendering(info)) }
    NEXT_SUBPASS: next_subpass() { to.say(Effect::NextSubpass) }
    CLEARS_ATTACHMENTS: clear_attachments() { to.say(Effect::ClearAttachments) }
    ENDS_PASS: end_render_pass() { to.say(Effect::EndPass) }
    EXECUTES: execute(secondary: S::Handle<vk::CommandBuffer>) { to.say(Effect::Execute(secondary)) }

    DRAW: draw() { to.say(Effect::Draw(Point::GRAPHICS)) }
    DISPATCH: dispatch() { to.say(Effect::Draw(Point::COMPUTE)) }
    TRACE_RAYS: trace_rays() { to.say(Effect::Draw(Point::RAY_TRACING_KHR)) }
    DRAW | DISPATCH | TRACE_RAYS: run_stages(stages: vk::ShaderStageFlags) {
        to.say(Effect::Draw(generated_commands::bind_point(stages)))
    }
    SHADE_SUBPASS: shade_subpass() { to.say(Effect::Draw(Point::SUBPASS_SHADING_HUAWEI)) }
}
