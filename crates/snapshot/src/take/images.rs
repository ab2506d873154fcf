//! The texels of images, their layouts and their owners.

use ash::vk::{self, ImageAspectFlags as Aspect, ImageLayout as Layout};
use vkreplay_formats::Id;
use vkreplay_formats::schema::ImageFormat;
use vkreplay_formats::typed::Outgoing;
use vkreplay_state::image::SubresourceState;

use super::reading::Source;
use super::restorer::Restorer;
use crate::driver::Reading;
use crate::need::Need;
use crate::objects::image::Image;
use crate::objects::memory::Backing;
use crate::objects::state::State;
use crate::objects::{Key, Object};
use crate::plan::UnreadImage;
use crate::usage;
use crate::vulkan::device::{PIECE_BYTES, STAGING_BYTES};
use crate::vulkan::multisample::{Band, Painter, Reader, ScratchInfo};
use crate::vulkan::trace::id_of;
use crate::vulkan::transitions::{Resource, Transition};
use crate::vulkan::upload::{Piece, Target};

/// How many bytes are copied aside at a time, unless one image has more.
const BACKUP_BYTES: u64 = 256 << 20;

/// The layout that the device is read in. The general one is left alone: the less is done to a program's images the
/// better.
fn reading_layout(state: SubresourceState) -> Layout {
    if state.layout == Layout::GENERAL && state.released.is_none() {
        Layout::GENERAL
    } else {
        Layout::TRANSFER_SRC_OPTIMAL
    }
}

/// The copies that make up one subresource, each of whole rows in one slice, with their sizes.
fn bands(
    image: &Image,
    format: &ImageFormat,
    aspect: Aspect,
    level: u32,
    layer: u32,
) -> Vec<(vk::BufferImageCopy, u64)> {
    let [x, y] = format.plane(aspect).map_or([1, 1], |plane| plane.divisor);
    let sides = [image.info.extent.width / x, image.info.extent.height / y, image.info.extent.depth];
    let [width, height, depth] = sides.map(|side| (side >> level).max(1));
    let (block_bytes, block) = format.block(aspect);
    let row_bytes = u64::from(width.div_ceil(block[0])) * u64::from(block_bytes);
    let rows = (PIECE_BYTES / row_bytes.max(1)).max(1) as u32 * block[1];
    // A small 3D image goes in one piece, and a large one a slice at a time.
    let slice_bytes = row_bytes * u64::from(height.div_ceil(block[1]));
    let slices = (PIECE_BYTES / slice_bytes.max(1)).max(1) as u32 * block[2];
    let image_subresource =
        vk::ImageSubresourceLayers { aspect_mask: aspect, mip_level: level, base_array_layer: layer, layer_count: 1 };
    let corners =
        (0..depth).step_by(slices as usize).flat_map(|z| (0..height).step_by(rows as usize).map(move |y| (y, z)));
    let band = |(y, z): (u32, u32)| {
        let image_extent = vk::Extent3D { width, height: rows.min(height - y), depth: slices.min(depth - z) };
        let image_offset = vk::Offset3D { x: 0, y: y as i32, z: z as i32 };
        let region = vk::BufferImageCopy { image_subresource, image_offset, image_extent, ..Default::default() };
        (region, format.copy_bytes(aspect, image_extent, 1, [0, 0]))
    };
    corners.map(band).filter(|(_, size)| (1..=STAGING_BYTES).contains(size)).collect()
}

impl<'a> Restorer<'a, '_> {
    /// The images that have memory.
    fn images(&self) -> Vec<(Key, Id, &'a Image)> {
        let image = |(key, object): (Key, &'a Object)| match &object.state {
            State::Image(image) if self.selection.is_intact(key) => Some((key, object.id, &**image)),
            _ => None,
        };
        let has_memory =
            |image: &Image| !image.planes.is_empty() || image.sparse.is_some() || image.is_acquired.is_some();
        // A replay may do without an image that nothing uses.
        let is_made = |id| self.live.handle::<vk::Image>(id) != vk::Image::null();
        self.objects().filter_map(image).filter(|(_, id, image)| has_memory(image) && is_made(*id)).collect()
    }

    /// A linear image that the host may write is stored with its memory, as the frames' writes to it are.
    pub(super) fn is_stored_as_bytes(&self, image: &Image) -> bool {
        let is_for_host = |state: SubresourceState| !state.is_defined() || state.layout == Layout::GENERAL;
        image.info.is_linear
            && image.planes.iter().all(|binding| self.is_mapped(binding.memory))
            && image.layouts.states().all(is_for_host)
    }

    fn reading(&self, image: &Image) -> Reading {
        image.is_acquired.map_or(Reading::Now, |is_acquired| self.live.destination.reading_of_presentable(is_acquired))
    }

    /// How an image can be read once the program acquires it, if it is a plain one of a swapchain.
    fn unread(&self, key: Key, image: &Image) -> Option<UnreadImage> {
        let (objects, state) = (&self.tracker.objects, image.layouts.get(0, 0, 0));
        let object = objects.get(key)?;
        let is_plain = objects.get(object.owner)?.ty == vk::ObjectType::SWAPCHAIN_KHR
            && image.info.layers == 1
            && (state.layout, state.released) == (Layout::PRESENT_SRC_KHR, None);
        let queue = self.queues.iter().find(|queue| queue.family == state.family).or(self.queues.first())?;
        is_plain.then_some(UnreadImage { image: object.id, queue: id_of(queue.handle), family: queue.family })
    }

    pub(super) fn has_texels_to_save(&mut self, key: Key, image: &Image) -> bool {
        if !image.layouts.states().any(|state| state.is_defined())
            || self.is_stored_as_bytes(image)
            || image.is_displaced()
            || self.reading(image) == Reading::Never
            || self.reading(image) == Reading::WhenAcquired && self.unread(key, image).is_none()
            || !usage::image_usage(image.info.usage, self.out.facts.has_lazy_memory()).contains(usage::COPIED)
        {
            return false;
        }
        let obstacle = match () {
            _ if image.info.flags.contains(vk::ImageCreateFlags::PROTECTED) => "protected images cannot be read",
            _ if ImageFormat::of(image.info.format).is_none() => "an image of an unknown format was not saved",
            _ if image.info.samples > 1 && !self.can_copy_samples(image) => {
                "this device cannot read one of the multisampled images"
            }
            _ => return true,
        };
        self.plan.warn(obstacle);
        false
    }

    /// Gives the images whose texels are not saved their layouts, before the bytes that may share their memory.
    pub(super) fn restore_layouts_alone(&mut self) {
        let mut transitions = Vec::new();
        for (key, id, image) in self.images() {
            if !self.has_texels_to_save(key, image) {
                let from = SubresourceState::new(image.info.initial_layout, vk::QUEUE_FAMILY_IGNORED);
                let resource = |range| Resource::Image(self.out.handle(id), range);
                let ranges = image.layouts.ranges().into_iter();
                transitions.extend(ranges.map(|(range, to)| Transition {
                    need: Need::Exists(key),
                    resource: resource(range),
                    from,
                    to,
                }));
            }
        }
        self.out.perform(&self.queues, &transitions, Need::Exists(self.device));
    }

    pub(super) fn restore_images(&mut self) {
        let mut images = self.images();
        images.retain(|(key, _, image)| self.has_texels_to_save(*key, image));
        // On a device where images share memory and bytes do not settle it, the likelier last writer comes last.
        images.sort_by_key(|(_, _, image)| image.written);
        let (mut batch, mut at_risk, mut size) = (Vec::new(), Vec::new(), 0u64);
        for (key, id, image) in images {
            let changes_layout =
                |(_, state): &(_, SubresourceState)| image.info.samples > 1 || reading_layout(*state) != state.layout;
            if image.layouts.ranges().iter().any(changes_layout) {
                let in_doubt = self.bytes_in_doubt(image);
                size = in_doubt.iter().fold(size, |size, it| size.saturating_add(it.bytes.end - it.bytes.start));
                at_risk.extend(in_doubt);
            }
            batch.push((key, id, image));
            if size >= BACKUP_BYTES {
                self.restore_batch(std::mem::take(&mut batch), &std::mem::take(&mut at_risk));
                size = 0;
            }
        }
        self.restore_batch(batch, &at_risk);
    }

    /// `at_risk` are the bytes that reading the images may change, and that may be another resource's.
    fn restore_batch(&mut self, images: Vec<(Key, Id, &'a Image)>, at_risk: &[Backing]) {
        let backup = self.back_up(at_risk);
        let [mut borrow, mut give_back, mut prepare, mut finish] = [const { Vec::new() }; 4];
        let (mut pieces, mut painters) = (Vec::new(), Vec::new());
        for (key, id, image) in images {
            let (live, out, need) = (self.live.handle(id), self.out.handle(id), Need::Exists(key));
            let unread = self.unread(key, image).filter(|_| self.reading(image) == Reading::WhenAcquired);
            self.plan.unread_images.extend(unread);
            for (range, state) in image.layouts.ranges() {
                let (unknown, step) = (vk::QUEUE_FAMILY_IGNORED, |image, from, to| Transition {
                    need,
                    resource: Resource::Image(image, range),
                    from,
                    to,
                });
                let (start, reading) = (
                    SubresourceState::new(Layout::UNDEFINED, unknown),
                    SubresourceState::new(reading_layout(state), unknown),
                );
                let writing = if state.is_defined() {
                    SubresourceState::new(Layout::TRANSFER_DST_OPTIMAL, unknown)
                } else {
                    start
                };
                if state.is_defined() && unread.is_none() {
                    borrow.push(step(live, state, reading));
                    give_back.push(step(live, reading, state));
                }
                prepare.push(step(out, start, writing));
                finish.push(step(out, writing, state));
            }
            if image.info.samples > 1 {
                pieces.extend(self.sample_pieces(key, id, image));
                painters.push((key, self.out.take_created()));
            } else {
                let or_later = |(source, piece)| (if unread.is_some() { Source::Later } else { source }, piece);
                pieces.extend(texel_pieces(key, [live, out], image).into_iter().map(or_later));
            }
        }
        let always = Need::Exists(self.device);
        self.live.perform(&self.live_queues, &borrow, always);
        self.out.perform(&self.queues, &prepare, always);
        self.transfer(pieces);
        self.live.perform(&self.live_queues, &give_back, always);
        self.out.perform(&self.queues, &finish, always);
        self.put_back(backup);
        self.whole_buffers.clear();
        self.live.destroy_created();
        for (key, painter) in painters {
            self.section(Need::Contents(key));
            self.out.destroy_all(painter);
        }
    }

    fn can_copy_samples(&mut self, image: &Image) -> bool {
        let can_draw =
            self.family_flags(self.queues[0].family).contains(vk::QueueFlags::GRAPHICS | vk::QueueFlags::COMPUTE);
        let Some(scratch) = ScratchInfo::of(&image.info).filter(|_| can_draw) else { return false };
        let Ok(found) = self.live.get_physical_device_image_format_properties(
            self.live.handle(self.live.facts.physical),
            scratch.format,
            vk::ImageType::TYPE_2D,
            vk::ImageTiling::OPTIMAL,
            scratch.usage(),
            vk::ImageCreateFlags::empty(),
        );
        found.sample_counts.as_raw() & image.info.samples != 0
    }

    fn sample_pieces(&mut self, key: Key, id: Id, image: &Image) -> Vec<(Source, Piece)> {
        let (Some(scratch), mut needs, mut pieces) = (ScratchInfo::of(&image.info), Default::default(), Vec::new())
        else {
            return Vec::new();
        };
        self.section(Need::Contents(key));
        let reader = Reader::new(&mut self.live, scratch, self.readback.buffer.handle, &mut needs);
        let painter = Painter::new(&mut self.out, scratch, self.staging.buffer.handle, &mut needs);
        for layer in 0..image.info.layers {
            let states = || (0..image.info.aspects().len()).map(|aspect| image.layouts.get(aspect, 0, layer));
            let layout = reading_layout(image.layouts.get(0, 0, layer));
            if !states().all(|state| state.is_defined() && reading_layout(state) == layout) {
                continue;
            }
            for top in (0..image.info.extent.height).step_by(scratch.rows as usize) {
                let rows = scratch.rows.min(image.info.extent.height - top);
                let from = Band { image: self.live.handle(id), layout, layer, top, rows };
                let to = Band { image: self.out.handle(id), layout: Layout::TRANSFER_DST_OPTIMAL, ..from };
                let piece = Piece::new(Need::Contents(key), Target::Samples(painter, to), scratch.bytes(rows));
                pieces.push((Source::Samples(reader, from), piece));
            }
        }
        pieces
    }
}

fn texel_pieces(key: Key, [live, out]: [vk::Image; 2], image: &Image) -> Vec<(Source, Piece)> {
    let (mut pieces, Some(format)) = (Vec::new(), ImageFormat::of(image.info.format)) else { return Vec::new() };
    for (index, aspect) in image.info.aspects().iter().enumerate() {
        for (level, layer) in
            (0..image.info.levels).flat_map(|level| (0..image.info.layers).map(move |layer| (level, layer)))
        {
            let state = image.layouts.get(index, level, layer);
            let bands = bands(image, format, *aspect, level, layer).into_iter().filter(|_| state.is_defined());
            pieces.extend(bands.map(|(region, size)| {
                let source = Source::Image(live, reading_layout(state), region);
                (source, Piece::new(Need::Contents(key), Target::Image(out, region), size))
            }));
        }
    }
    pieces
}
