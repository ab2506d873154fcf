//! The texels of images, their layouts and their owners.

use ash::vk::{self, Handle, ImageAspectFlags as Aspect, ImageLayout as Layout};
use vkreplay_formats::Id;
use vkreplay_formats::schema::ImageFormat;

use super::Restorer;
use super::moves::{Move, Resource};
use super::upload::{PIECE_BYTES, Piece, STAGING_BYTES, Source, Target};
use crate::driver::Reading;
use crate::plan::{Need, UnreadImage};
use crate::tracker::image::{Image, Place};
use crate::tracker::objects::{Key, Object};
use crate::tracker::state::{Backing, State};
use crate::usage;

/// How many bytes are copied aside at a time, unless one image has more.
const BACKUP_BYTES: u64 = 256 << 20;

/// The layout that the device is read in. The general one is left alone: the less is done to a program's images the better.
pub fn reading_layout(place: Place) -> Layout {
    if place.layout == Layout::GENERAL && place.released.is_none() {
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
    let sides = [image.extent.width / x, image.extent.height / y, image.extent.depth];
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
            State::Image(image) if self.cast.is_intact(key) => Some((key, object.id, &**image)),
            _ => None,
        };
        let has_memory =
            |image: &Image| !image.planes.is_empty() || image.sparse.is_some() || image.is_acquired.is_some();
        self.objects().filter_map(image).filter(|(_, _, image)| has_memory(image)).collect()
    }

    /// A linear image that the host may write is stored with its memory, as the frames' writes to it are.
    pub(super) fn is_stored_as_bytes(&self, image: &Image) -> bool {
        let is_for_host = |place: Place| !place.is_defined() || place.layout == Layout::GENERAL;
        image.is_linear
            && image.planes.iter().all(|binding| self.is_mapped(binding.memory))
            && image.ranges().into_iter().all(|(_, place)| is_for_host(place))
    }

    fn reading(&self, image: &Image) -> Reading {
        image.is_acquired.map_or(Reading::Now, |is_acquired| self.live.port.0.reading_of_presentable(is_acquired))
    }

    /// How an image can be read once the program acquires it, if it is a plain one of a swapchain.
    fn unread(&self, key: Key, image: &Image) -> Option<UnreadImage> {
        let (objects, place) = (&self.tracker.objects, image.place(0, 0, 0));
        let object = objects.get(key)?;
        let is_plain = objects.get(object.owner)?.ty == vk::ObjectType::SWAPCHAIN_KHR
            && image.layers == 1
            && (place.layout, place.released) == (Layout::PRESENT_SRC_KHR, None);
        let lane = self.lanes.iter().find(|lane| lane.family == place.family).or(self.lanes.first())?;
        is_plain.then_some(UnreadImage { image: object.id, queue: Id(lane.queue as u32), family: lane.family })
    }

    pub(super) fn has_texels_to_save(&mut self, key: Key, image: &Image) -> bool {
        if !image.ranges().iter().any(|(_, place)| place.is_defined())
            || self.is_stored_as_bytes(image)
            || image.is_displaced()
            || self.reading(image) == Reading::Never
            || self.reading(image) == Reading::WhenAcquired && self.unread(key, image).is_none()
            || !usage::image_usage(image.usage, self.out.facts.has_lazy_memory()).contains(usage::COPIED)
        {
            return false;
        }
        let obstacle = match () {
            _ if image.flags.contains(vk::ImageCreateFlags::PROTECTED) => "protected images cannot be read",
            _ if ImageFormat::of(image.format).is_none() => "an image of an unknown format was not saved",
            _ if image.samples > 1 && !self.can_copy_samples(image) => {
                "this device cannot read one of the multisampled images"
            }
            _ => return true,
        };
        self.plan.warn(obstacle);
        false
    }

    /// Gives the images whose texels are not saved their layouts, before the bytes that may share their memory.
    pub(super) fn restore_layouts_alone(&mut self) {
        let mut moves = Vec::new();
        for (key, id, image) in self.images() {
            if !self.has_texels_to_save(key, image) {
                let from = Place::new(image.initial_layout, vk::QUEUE_FAMILY_IGNORED);
                let resource = |range| Resource::Image(self.out.handle(id), range);
                let ranges = image.ranges().into_iter();
                moves.extend(ranges.map(|(range, to)| Move {
                    need: Need::Exists(key),
                    resource: resource(range),
                    from,
                    to,
                }));
            }
        }
        self.out.perform(&self.lanes, &moves, Need::Exists(self.device));
    }

    pub(super) fn restore_images(&mut self) {
        let mut images = self.images();
        images.retain(|(key, _, image)| self.has_texels_to_save(*key, image));
        // On a device where images share memory and bytes do not settle it, the likelier last writer comes last.
        images.sort_by_key(|(_, _, image)| image.written);
        let (mut batch, mut at_risk, mut size) = (Vec::new(), Vec::new(), 0u64);
        for (key, id, image) in images {
            let changes_layout = |(_, place): &(_, Place)| image.samples > 1 || reading_layout(*place) != place.layout;
            if image.ranges().iter().any(changes_layout) {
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
            for (range, place) in image.ranges() {
                let (unknown, step) = (vk::QUEUE_FAMILY_IGNORED, |image, from, to| Move {
                    need,
                    resource: Resource::Image(image, range),
                    from,
                    to,
                });
                let (start, reading) =
                    (Place::new(Layout::UNDEFINED, unknown), Place::new(reading_layout(place), unknown));
                let writing =
                    if place.is_defined() { Place::new(Layout::TRANSFER_DST_OPTIMAL, unknown) } else { start };
                if place.is_defined() && unread.is_none() {
                    borrow.push(step(live, place, reading));
                    give_back.push(step(live, reading, place));
                }
                prepare.push(step(out, start, writing));
                finish.push(step(out, writing, place));
            }
            if image.samples > 1 {
                pieces.extend(self.sample_pieces(key, id, image));
                painters.push((key, self.out.take_created()));
            } else {
                let or_later = |(source, piece)| (if unread.is_some() { Source::Later } else { source }, piece);
                pieces.extend(texel_pieces(key, [live, out], image).into_iter().map(or_later));
            }
        }
        let always = Need::Exists(self.device);
        self.live.perform(&self.live_lanes, &borrow, always);
        self.out.perform(&self.lanes, &prepare, always);
        self.transfer(pieces);
        self.live.perform(&self.live_lanes, &give_back, always);
        self.out.perform(&self.lanes, &finish, always);
        self.put_back(backup);
        self.windows.clear();
        self.live.destroy_created();
        for (key, painter) in painters {
            self.section(Need::Contents(key));
            self.out.destroy(painter);
        }
    }
}

fn texel_pieces(key: Key, [live, out]: [vk::Image; 2], image: &Image) -> Vec<(Source, Piece)> {
    let (mut pieces, Some(format)) = (Vec::new(), ImageFormat::of(image.format)) else { return Vec::new() };
    for (index, aspect) in image.aspects().iter().enumerate() {
        for (level, layer) in (0..image.levels).flat_map(|level| (0..image.layers).map(move |layer| (level, layer))) {
            let place = image.place(index, level, layer);
            let bands = bands(image, format, *aspect, level, layer).into_iter().filter(|_| place.is_defined());
            pieces.extend(bands.map(|(region, size)| {
                let source = Source::Image(live.as_raw(), reading_layout(place), region);
                (source, Piece::new(Need::Contents(key), Target::Image(out.as_raw(), region), size))
            }));
        }
    }
    pieces
}
