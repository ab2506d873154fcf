//! Decides what is read ahead of a submission.

use ash::vk::{self, ImageLayout as Layout, ImageUsageFlags as Usage};
use vkreplay_formats::Id;
use vkreplay_formats::schema::ImageFormat;
use vkreplay_state::sharing::is_outside;

use crate::memory::{Payload, Payloads};
use crate::shared_objects::{Change, Image, Reading, Source, State, Step, Texels};

/// A multiple of every texel block's size.
const ALIGNMENT: usize = 96;
/// The host reads less than this of uncached memory as quickly as the device copies it.
const WORTH_COPYING: usize = 256 << 10;

/// Marks subresources while their layouts are worked out. No shared image can have this layout.
const TAKEN_OVER: Layout = Layout::SHARED_PRESENT_KHR;

/// The submission that a reading is for.
pub struct Occasion {
    pub family: u32,
    /// What its command buffers do to shared images.
    pub steps: Vec<Step>,
    pub has_commands: bool,
    /// It waits for something that the outside can signal.
    pub follows_outside: bool,
    /// That has not come yet, so only the device can read at the right time.
    pub is_late: bool,
}

/// A reading in the making.
pub struct Plan {
    pub reading: Reading,
    /// How many bytes the device copies.
    pub room: usize,
    /// The host can read only once the queue's earlier work has ended.
    pub awaits_work: bool,
    /// Why something cannot be read.
    pub obstacle: Option<&'static str>,
}

impl Plan {
    pub fn new(queue: vk::Queue) -> Self {
        let (bytes, images, values) = Default::default();
        let reading = Reading { queue, readback: None, bytes, images, values, is_void: false };
        Self { reading, room: 0, awaits_work: false, obstacle: None }
    }

    fn reserve(&mut self, bytes: usize) -> usize {
        let start = self.room;
        self.room = (start + bytes).next_multiple_of(ALIGNMENT);
        start
    }

    /// With no occasion there is no queue, and only what the host can read is read.
    pub fn add_bytes(&mut self, state: &State, payloads: &mut Payloads, occasion: Option<&Occasion>) {
        let shares_signals = payloads.shares_signals;
        for plain in state.plain.values() {
            let Some(payload) = payloads.of(plain.memory).filter(|payload| payload.is_watched()) else { continue };
            let (is_cached, awaits_work) = (payload.is_cached(&plain.span), payload.awaits_work(shares_signals));
            let suits_host = is_cached.is_some_and(|is_cached| is_cached || plain.span.len() < WORTH_COPYING);
            let source = match occasion {
                None if is_cached.is_none() => continue,
                Some(it) if plain.buffer != vk::Buffer::null() && (it.is_late || !suits_host) => {
                    Source::Device(self.reserve(plain.span.len()))
                }
                _ => Source::Host,
            };
            self.awaits_work |= awaits_work;
            self.reading.bytes.push((plain.clone(), source));
        }
    }

    pub fn add_images(&mut self, state: &mut State, payloads: &mut Payloads, occasion: &Occasion) {
        for (id, image) in &mut state.images {
            let Some(payload) = payloads.of(image.memory) else { continue };
            let changes = occasion.steps.iter().filter(|step| step.image == *id).filter_map(|step| step.change);
            self.add_image(*id, image, payload, &Vec::from_iter(changes), occasion);
        }
    }

    fn add_image(&mut self, id: Id, image: &mut Image, payload: &mut Payload, changes: &[Change], occasion: &Occasion) {
        let acquire = changes.first().filter(|first| is_outside(first.families[0]));
        // Somebody has handed it over, and no device of this process has.
        payload.is_foreign |= acquire.is_some_and(|it| it.layouts[0] != Layout::UNDEFINED) && !payload.is_released;
        let is_elsewhere = image.info.is_exclusive && image.family.is_some_and(|family| family != occasion.family);
        let can_have_changed = match (image.is_released, changes.is_empty()) {
            _ if acquire.is_some() => true,
            (Some(true), is_untouched) => !is_untouched,
            // A program that releases the image owns it until it does so again.
            (Some(false), _) => occasion.follows_outside && !is_elsewhere,
            (None, is_untouched) => !(is_elsewhere && is_untouched),
        };
        if !can_have_changed || !(payload.is_open() || payload.is_mixed()) {
            return;
        }
        // The first barrier of each subresource tells its layout best.
        let mut layouts = image.layouts.clone();
        for Change { range, layouts: [old, new], families } in changes.iter().rev() {
            // Programs take an image over from no layout, and count on finding its texels.
            let is_undefined = matches!(*old, Layout::UNDEFINED | Layout::PREINITIALIZED);
            let counts_on_texels = is_undefined && (is_outside(families[0]) || !is_for_writing(*new));
            if old != new || !is_undefined && is_outside(families[0]) {
                layouts.set_layout(*range, if counts_on_texels { TAKEN_OVER } else { *old }, vk::QUEUE_FAMILY_IGNORED);
            }
        }
        let layouts = layouts.ranges().into_iter().filter(|(_, state)| state.is_defined());
        let layouts = Vec::from_iter(layouts.map(|(range, state)| match state.layout {
            TAKEN_OVER => (range, Layout::GENERAL, true),
            layout => (range, layout, false),
        }));
        let format = ImageFormat::of(image.info.format).filter(|_| image.info.samples == 1);
        let is_readable = !image.info.flags.contains(vk::ImageCreateFlags::PROTECTED)
            && !image.info.usage.contains(Usage::TRANSIENT_ATTACHMENT);
        let (false, Some(format)) = (layouts.is_empty(), format.filter(|_| is_readable)) else {
            if !layouts.is_empty() {
                self.obstacle = Some("a shared image is multisampled, protected or transient, and cannot be read");
            }
            return;
        };
        let (start, mut regions) = (self.room, Vec::new());
        for (range, layout, _) in &layouts {
            for (mut region, bytes) in whole_regions(image, format, range) {
                region.buffer_offset = self.reserve(bytes) as u64;
                regions.push((region, *layout));
            }
        }
        let drawn = Usage::COLOR_ATTACHMENT | Usage::DEPTH_STENCIL_ATTACHMENT | Usage::STORAGE;
        let is_handed_over = acquire.is_some() || occasion.follows_outside;
        // The same texels as last time are news if the program has drawn over them since.
        let is_forced = layouts.iter().any(|it| it.2) || is_handed_over && image.info.usage.intersects(drawn);
        let (handle, families) = (image.handle, acquire.map(|it| it.families));
        self.reading.images.push(Texels {
            image: id,
            handle,
            layouts,
            families,
            regions,
            span: start..self.room,
            is_forced,
        });
    }
}

fn is_for_writing(layout: Layout) -> bool {
    matches!(
        layout,
        Layout::TRANSFER_DST_OPTIMAL
            | Layout::COLOR_ATTACHMENT_OPTIMAL
            | Layout::DEPTH_STENCIL_ATTACHMENT_OPTIMAL
            | Layout::DEPTH_ATTACHMENT_OPTIMAL
            | Layout::STENCIL_ATTACHMENT_OPTIMAL
            | Layout::ATTACHMENT_OPTIMAL
    )
}

/// A copy of each subresource in a range, with its size.
fn whole_regions(
    image: &Image,
    format: &ImageFormat,
    range: &vk::ImageSubresourceRange,
) -> Vec<(vk::BufferImageCopy, usize)> {
    let (info, mut regions) = (&image.info, Vec::new());
    let has = |aspect: &&vk::ImageAspectFlags| range.aspect_mask.intersects(**aspect | vk::ImageAspectFlags::COLOR);
    for &aspect_mask in info.aspects().iter().filter(has) {
        let [x, y] = format.plane(aspect_mask).map_or([1, 1], |plane| plane.divisor);
        for mip_level in (range.base_mip_level..info.levels).take(range.level_count as usize) {
            let [width, height, depth] = [info.extent.width / x, info.extent.height / y, info.extent.depth]
                .map(|side| (side >> mip_level).max(1));
            let image_extent = vk::Extent3D { width, height, depth };
            for base_array_layer in (range.base_array_layer..info.layers).take(range.layer_count as usize) {
                let image_subresource =
                    vk::ImageSubresourceLayers { aspect_mask, mip_level, base_array_layer, layer_count: 1 };
                let bytes = format.copy_bytes(aspect_mask, image_extent, 1, [0; 2]) as usize;
                regions.push((vk::BufferImageCopy { image_subresource, image_extent, ..Default::default() }, bytes));
            }
        }
    }
    regions
}

/// Takes in what a submission does to the images.
pub fn follow_steps(state: &mut State, payloads: &mut Payloads, occasion: &Occasion) {
    for step in &occasion.steps {
        let Some(image) = state.images.get_mut(&step.image) else { continue };
        let Some(Change { range, layouts: [old, new], families: [from, to] }) = step.change else {
            image.hash = None;
            continue;
        };
        // Equal layouts mean no transition, and then they may be anything.
        if old != new || is_outside(from) {
            image.layouts.set_layout(range, new, vk::QUEUE_FAMILY_IGNORED);
        }
        image.hash.take_if(|_| old == Layout::UNDEFINED && !is_outside(from));
        image.family = Some(if from != to && to < vk::QUEUE_FAMILY_FOREIGN_EXT { to } else { occasion.family });
        image.is_released = if is_outside(to) { Some(true) } else { image.is_released.map(|_| false) };
        if let Some(payload) = payloads.of(image.memory).filter(|_| is_outside(from) || is_outside(to)) {
            payload.is_released = is_outside(to);
        }
    }
}
