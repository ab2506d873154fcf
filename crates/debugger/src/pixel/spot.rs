//! One texel, in an image or on its way through a buffer.

use std::ops::Range;
use std::rc::Rc;

use ash::vk::{self, ImageAspectFlags as Aspect};
use vkreplay_formats::Id;

use crate::frame::{Frame, Moment, Object, View};
use crate::probe::{Image, Target};
use crate::texels::Texels;

#[derive(Clone)]
pub(super) struct Spot {
    pub resource: Rc<Object>,
    pub place: Place,
    /// What its bytes mean.
    pub format: vk::Format,
    pub aspect: Aspect,
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) enum Place {
    /// In a volume, the layer is the slice.
    Texel {
        level: u32,
        layer: u32,
        x: u32,
        y: u32,
    },
    Offset(u64),
}

impl Spot {
    /// `None` if the image has no such texel.
    pub fn in_image(image: &Rc<Object>, aspect: Aspect, level: u32, [x, y, layer]: [i64; 3]) -> Option<Self> {
        let view =
            image.view().filter(|view| view.levels().contains(&level) && view.info.aspects().contains(&aspect))?;
        let [x, y, layer] = [(x, 0), (y, 1), (layer, 2)]
            .map(|(at, axis)| u32::try_from(at).ok().filter(|at| *at < view.size(level)[axis]));
        let place = Place::Texel { level, layer: layer?, x: x?, y: y? };
        let is_plain = vkreplay_formats::schema::ImageFormat::of(view.format)?.block_extent == [1; 3];
        is_plain.then(|| Self { resource: view.image, place, format: view.format, aspect })
    }

    pub fn texels(&self) -> Texels {
        Texels::new(self.format, self.aspect)
    }

    pub fn key(&self) -> (Id, u64, Place, Aspect) {
        (self.resource.id, self.resource.created, self.place, self.aspect)
    }

    /// Of a spot in a buffer.
    pub fn bytes(&self) -> Option<Range<u64>> {
        let Place::Offset(offset) = self.place else { return None };
        Some(offset..offset.saturating_add(self.texels().bytes as u64))
    }

    pub fn is_in(&self, view: &View) -> bool {
        let Place::Texel { level, layer, .. } = self.place else { return false };
        Rc::ptr_eq(&view.image, &self.resource)
            && view.range.aspect_mask.contains(self.aspect)
            && view.levels().contains(&level)
            && view.layers(level).contains(&layer)
    }

    pub fn is_within(&self, area: vk::Rect2D) -> bool {
        let Place::Texel { x, y, .. } = self.place else { return false };
        let covers =
            |start: i32, size: u32, at: u32| (0..i64::from(size)).contains(&(i64::from(at) - i64::from(start)));
        covers(area.offset.x, area.extent.width, x) && covers(area.offset.y, area.extent.height, y)
    }

    pub fn target(&self, frame: &Frame, moment: Moment) -> Result<Target, &'static str> {
        let (Place::Texel { level, layer, x, y }, Some(view)) = (self.place, self.resource.view()) else {
            return frame.bytes(&self.resource, self.bytes().unwrap_or_default(), moment);
        };
        let view = View { range: view.range.base_array_layer(layer).layer_count(1), ..view };
        frame
            .texels(&view, self.aspect, level, moment)
            .map(|image| Target::Image(Image { x, y, width: 1, height: 1, ..image }))
    }
}
