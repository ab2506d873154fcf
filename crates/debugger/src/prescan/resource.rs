//! The buffers and images that a device can write, and the parts of them that can be copied.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::ops::Range;
use std::rc::Rc;

use ash::vk::{self, ImageAspectFlags as Aspect, ImageLayout as Layout};
use rangemap::RangeSet;
use vkreplay_formats::Id;
use vkreplay_formats::schema::ImageFormat;
use vkreplay_state::image::{INITIAL_LAYOUTS, ImageInfo, ImageLayouts};
use vkreplay_state::ranges::sized;

use crate::probe::{Image, Target};

/// By the number of the call that made each.
pub(super) type Resources = BTreeMap<u64, Rc<Resource>>;

pub(super) type Targets = Vec<(Rc<Resource>, Target)>;

/// A buffer or an image. It outlives its id.
pub(super) struct Resource {
    pub id: Id,
    pub device: Id,
    /// The numbers of the calls that made it, gave it memory, and took either away. `u64::MAX` is never.
    pub created: u64,
    pub bound: Cell<u64>,
    pub ended: Cell<u64>,
    /// Its allocation, and its offset there.
    pub place: Cell<(Id, u64)>,
    pub shape: Shape,
}

pub(super) enum Shape {
    Buffer {
        size: u64,
        is_addressable: bool,
    },
    Image {
        info: ImageInfo,
        /// After the work that has been submitted so far.
        layouts: RefCell<ImageLayouts>,
        /// The memory that it took in capture.
        size: Cell<u64>,
    },
}

impl Shape {
    pub fn image(info: ImageInfo) -> Self {
        Self::Image { info, layouts: ImageLayouts::new(&info).into(), size: 0.into() }
    }
}

/// Some levels and layers of an image.
#[derive(Clone)]
pub(super) struct View {
    pub image: Rc<Resource>,
    pub range: vk::ImageSubresourceRange,
}

pub(super) fn is_defined(layout: Layout) -> bool {
    !INITIAL_LAYOUTS.contains(&layout)
}

impl Resource {
    /// All of a buffer, or each level of a colour image that is in one layout which `accepts` takes.
    pub fn targets(self: &Rc<Self>, accepts: impl Fn(Layout) -> bool) -> Vec<Target> {
        let (info, layouts) = match &self.shape {
            &Shape::Buffer { size, .. } => {
                return vec![Target::Buffer { id: self.id.0, created: self.created, offset: 0, size }];
            }
            Shape::Image { info, layouts, .. } => (info, layouts.borrow()),
        };
        let levels = (0..info.levels).filter_map(|level| {
            let layout = layouts.layout_of_level(level).filter(|layout| accepts(*layout))?;
            let range = info.whole().base_mip_level(level).layer_count(vk::REMAINING_ARRAY_LAYERS);
            View { image: self.clone(), range }.target(Aspect::COLOR, layout, Aspect::COLOR)
        });
        levels.collect()
    }

    /// Where an image of optimal tiling lies in its allocation.
    fn tiled_bytes(&self, memory: Id) -> Option<Range<u64>> {
        let Shape::Image { info, size, .. } = &self.shape else { return None };
        let (own, offset) = self.place.get();
        (own == memory && !info.is_linear && size.get() > 0).then(|| sized(offset, size.get()))
    }
}

/// Cuts the images among `targets` out of the buffers. Translators lay one buffer over a whole allocation, and there
/// an image's bytes differ between two drivers whose texels agree.
pub(super) fn without_tiled_bytes(targets: Targets) -> Targets {
    let mut kept = Targets::new();
    for (resource, target) in &targets {
        let &Target::Buffer { id, created, size, .. } = target else {
            kept.push((resource.clone(), *target));
            continue;
        };
        let (memory, start) = resource.place.get();
        let images = RangeSet::from_iter(targets.iter().filter_map(|(image, _)| image.tiled_bytes(memory)));
        let part =
            |gap: Range<u64>| Target::Buffer { id, created, offset: gap.start - start, size: gap.end - gap.start };
        kept.extend(images.gaps(&sized(start, size)).map(|gap| (resource.clone(), part(gap))));
    }
    kept
}

impl View {
    /// The aspects of the image's format.
    pub fn aspects(&self) -> Aspect {
        let Shape::Image { info, .. } = &self.image.shape else { return Aspect::empty() };
        info.aspects().iter().fold(Aspect::empty(), |all, aspect| all | *aspect)
    }

    /// One aspect of the first level. `None` if it has no such aspect, or Vulkan has no way to copy it.
    pub fn target(&self, aspect: Aspect, layout: Layout, layout_aspects: Aspect) -> Option<Target> {
        let Shape::Image { info, .. } = &self.image.shape else { return None };
        let (level, first_layer) = (self.range.base_mip_level, self.range.base_array_layer);
        let (is_volume, is_multisampled) = (info.ty == vk::ImageType::TYPE_3D, info.samples > 1);
        let [width, height, depth] = [info.extent.width, info.extent.height, info.extent.depth]
            .map(|side| side.checked_shr(level).unwrap_or_default().max(1));
        let layers = if is_volume { depth } else { info.layers }.checked_sub(first_layer)?.min(self.range.layer_count);
        let is_readable = self.aspects().contains(aspect)
            && ImageFormat::of(info.format)?.block_extent == [1; 3]
            && (aspect == Aspect::COLOR || !is_multisampled);
        (is_readable && layers > 0 && level < info.levels).then_some(Target::Image(Image {
            id: self.image.id.0,
            created: self.image.created,
            format: info.format.as_raw(),
            aspect: aspect.as_raw(),
            layout: layout.as_raw(),
            layout_aspects: layout_aspects.as_raw(),
            level,
            x: 0,
            y: 0,
            width,
            height,
            first_layer,
            layers,
            is_volume,
            is_multisampled,
            decoded_as: None,
        }))
    }

    /// Whether its first level has been given a layout.
    pub fn has_layout(&self) -> bool {
        let Shape::Image { layouts, .. } = &self.image.shape else { return false };
        layouts.borrow().layout_of_level(self.range.base_mip_level).is_none_or(is_defined)
    }

    pub fn set_layout(&self, layout: Layout) {
        if let Shape::Image { layouts, .. } = &self.image.shape {
            layouts.borrow_mut().set_layout(self.range, layout, vk::QUEUE_FAMILY_IGNORED);
        }
    }
}
