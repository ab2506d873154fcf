//! The pictures of a program that ends its frames with `VK_EXT_frame_boundary`.
//!
//! A boundary names images but not their layouts, so this follows the layouts of every plain colour image. It runs only
//! when pictures are wanted.

use ash::vk::{self, ImageUsageFlags as Usage};
use rustc_hash::FxHashMap;
use vkreplay_formats::typed::Decoded;
use vkreplay_formats::{Command, Id};
use vkreplay_state::image::ImageInfo;
use vkreplay_state::order::{BatchInfo, Submission};

use super::copies::Source;
use super::picture;
use super::tracker::{self, Tracker};
use crate::Result;
use crate::driver::Driver;
use crate::pass::{Below, Call, Issuer, Outgoing, SUCCESS, Structure, view};

struct Image {
    id: Id,
    format: vk::Format,
    extent: vk::Extent2D,
    /// What the program asked for, if replay added to it.
    narrower_usage: Option<Usage>,
}

#[derive(Default)]
pub struct Boundaries {
    /// Those that can be copied from.
    images: FxHashMap<vk::Image, Image>,
    tracker: Tracker,
}

/// Whether the image could be copied from and still fit the memory that the program gave it.
fn can_be_made_readable(info: &vk::ImageCreateInfo<'_>, driver: &Driver) -> bool {
    let drawn = Usage::COLOR_ATTACHMENT | Usage::STORAGE | Usage::TRANSFER_DST;
    let is_plain = info.p_next.is_null() && info.flags.is_empty() && info.tiling == vk::ImageTiling::OPTIMAL;
    if !is_plain || !info.usage.intersects(drawn) || info.usage.contains(Usage::TRANSIENT_ATTACHMENT) {
        return false;
    }
    let (physical, wider) = (driver.physical.handle, info.usage | Usage::TRANSFER_SRC);
    let needs = |usage| {
        let (format, ty) = (info.format, info.image_type);
        _ = driver
            .get_physical_device_image_format_properties(physical, format, ty, info.tiling, usage, info.flags)
            .ok()?;
        let image = driver.create_image(&info.usage(usage).sharing_mode(vk::SharingMode::EXCLUSIVE)).ok()?;
        let needs = driver.get_image_memory_requirements(image);
        let needs = driver.destroy(image).and(needs).ok()?;
        Some((needs.size, needs.alignment, needs.memory_type_bits))
    };
    needs(wider).is_some_and(|wider| Some(wider) == needs(info.usage))
}

impl Boundaries {
    /// The commands for [`Boundaries::create_image`] and [`Boundaries::forward`].
    pub fn follows(command: Command) -> bool {
        command == Command::CreateImage || tracker::follows(command)
    }

    /// The image as it is after the submissions so far, if it can be copied.
    pub fn source(&self, image: vk::Image) -> Option<Source> {
        let Image { id, format, extent, .. } = *self.images.get(&image)?;
        Some(Source { id, image, format, extent, layout: self.tracker.layout(image)? })
    }

    pub fn narrower_usage(&self, image: vk::Image) -> Option<Usage> {
        self.images.get(&image)?.narrower_usage
    }

    /// Sends the call down, with the usage that a copy from the image needs where that is harmless.
    pub fn create_image(&mut self, call: view::CreateImage<Decoded<'_>>, below: &mut Below<'_>) -> Result<u64> {
        let (info, description) = (call.create_info().raw(), ImageInfo::new(call.create_info()));
        let is_flat = info.image_type == vk::ImageType::TYPE_2D && info.samples == vk::SampleCountFlags::TYPE_1;
        let (can_show, has_usage) =
            (is_flat && picture::can_show(info.format), info.usage.contains(Usage::TRANSFER_SRC));
        let widens = can_show && !has_usage && can_be_made_readable(&info, below.driver());
        if widens {
            call.create_info().edit(|info| info.usage |= Usage::TRANSFER_SRC);
        }
        let returned = below.forward(call)?;
        if can_show && (has_usage || widens) && returned == SUCCESS {
            let id = below.captured.map_or(Id::NULL, |captured| captured.id_at(call.image_ptr()));
            let extent = vk::Extent2D { width: info.extent.width, height: info.extent.height };
            let narrower_usage = widens.then_some(info.usage);
            self.images.insert(call.image(), Image { id, format: info.format, extent, narrower_usage });
            self.tracker.add(call.image(), &description);
        }
        Ok(returned)
    }

    /// Sends a call down, and notes what it does to layouts.
    pub fn forward(&mut self, call: Call<'_>, below: &mut Below<'_>) -> Result<u64> {
        if !tracker::follows(call.command()) {
            return below.forward(call);
        }
        if let Call::DestroyImage(destroy) = call {
            self.images.remove(&destroy.image());
        }
        // A lower pass may change the call. The copy shares its outputs.
        let original = call.copy_into(below.arena());
        let returned = below.forward(call)?;
        if returned == SUCCESS {
            self.tracker.observe(original);
        }
        Ok(returned)
    }
}

/// Takes the boundaries out of a submission's batches, and gives the images of those that end a frame.
pub fn take_from_batches(
    submission: Submission<Decoded<'_>>,
    mut boundaries: Option<&mut Boundaries>,
) -> Vec<vk::Image> {
    let mut shown = Vec::new();
    for batch in submission.batches() {
        if let Some(boundaries) = &mut boundaries {
            batch.command_buffers().for_each(|commands| boundaries.tracker.submit(commands));
        }
        let boundary = match batch.info {
            BatchInfo::Submit(info) => info.take::<view::FrameBoundaryEXT>(),
            BatchInfo::Submit2(info) => info.take::<view::FrameBoundaryEXT>(),
            BatchInfo::BindSparse(info) => info.take::<view::FrameBoundaryEXT>(),
            BatchInfo::Present(_) | BatchInfo::Empty => None,
        };
        if let Some(end) = boundary.filter(|it| it.flags().contains(vk::FrameBoundaryFlagsEXT::FRAME_END)) {
            shown.extend(end.images());
        }
    }
    shown
}
