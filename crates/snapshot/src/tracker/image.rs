//! An image's shape, and the layout and owner of each of its subresources.

use ash::vk::{self, ImageAspectFlags as Aspect, ImageLayout as Layout};
use vkreplay_formats::schema::ImageFormat;
use vkreplay_formats::{Id, Value};

use super::sparse::SparseBinds;
use super::state::{Binding, layout};

/// More than any driver allows.
const MOST_LEVELS: u32 = 20;
const MOST_LAYERS: u32 = 1 << 14;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Place {
    pub layout: Layout,
    /// The queue family that owns it, if that is known and matters.
    pub family: u32,
    /// The layout and the family that it was released to, and not yet acquired by.
    pub released: Option<(Layout, u32)>,
}

impl Place {
    pub fn new(layout: Layout, family: u32) -> Self {
        Self { layout, family, released: None }
    }

    /// Whether the device has contents to keep. No barrier leads back to the other two layouts.
    pub fn is_defined(&self) -> bool {
        ![Layout::UNDEFINED, Layout::PREINITIALIZED].contains(&self.layout)
    }
}

pub struct Image {
    pub ty: vk::ImageType,
    pub format: vk::Format,
    pub extent: vk::Extent3D,
    pub levels: u32,
    pub layers: u32,
    pub samples: u32,
    pub flags: vk::ImageCreateFlags,
    pub usage: vk::ImageUsageFlags,
    pub is_linear: bool,
    pub is_exclusive: bool,
    pub initial_layout: Layout,
    /// The bytes of memory that it takes.
    pub size: u64,
    /// One for each plane of a disjoint image.
    pub bindings: Vec<Binding>,
    pub sparse: Option<SparseBinds>,
    /// For an image of a swapchain, whether the program holds it.
    pub is_acquired: Option<bool>,
    /// The semaphore and the fence of its latest acquisition.
    pub acquired_with: [Id; 2],
    /// When it last took its memory over by a transition from the undefined layout, and when it last had any.
    pub claimed: u64,
    pub moved: u64,
    /// When a buffer over its memory was last known to be written.
    pub overwritten: u64,
    /// By aspect, level and layer; or one for all.
    places: Vec<Place>,
}

impl Image {
    pub fn new(info: Value<'_>) -> Self {
        let (extent, flags) = (info.get("extent"), vk::ImageCreateFlags::from_raw(info.get("flags").u32()));
        let [width, height, depth] = ["width", "height", "depth"].map(|side| extent.get(side).u32());
        let initial_layout = layout(info.get("initialLayout"));
        Self {
            ty: vk::ImageType::from_raw(info.get("imageType").i32()),
            extent: vk::Extent3D { width, height, depth },
            levels: info.get("mipLevels").u32().clamp(1, MOST_LEVELS),
            samples: info.get("samples").u32(),
            flags,
            is_linear: info.get("tiling").i32() == vk::ImageTiling::LINEAR.as_raw(),
            initial_layout,
            sparse: flags.contains(vk::ImageCreateFlags::SPARSE_BINDING).then(SparseBinds::default),
            places: vec![Place::new(initial_layout, vk::QUEUE_FAMILY_IGNORED)],
            ..Self::plain(["format", "arrayLayers", "usage", "sharingMode"].map(|name| info.get(name)))
        }
    }

    pub fn of_swapchain(info: Value<'_>) -> Self {
        let [width, height] = ["width", "height"].map(|side| info.get("imageExtent").get(side).u32());
        let shared = ["imageFormat", "imageArrayLayers", "imageUsage", "imageSharingMode"].map(|name| info.get(name));
        Self { extent: vk::Extent3D { width, height, depth: 1 }, is_acquired: Some(false), ..Self::plain(shared) }
    }

    fn plain([format, layers, usage, sharing]: [Value<'_>; 4]) -> Self {
        Self {
            ty: vk::ImageType::TYPE_2D,
            format: vk::Format::from_raw(format.i32()),
            extent: vk::Extent3D::default(),
            levels: 1,
            layers: layers.u32().clamp(1, MOST_LAYERS),
            samples: 1,
            flags: vk::ImageCreateFlags::empty(),
            usage: vk::ImageUsageFlags::from_raw(usage.u32()),
            is_linear: false,
            is_exclusive: sharing.i32() == vk::SharingMode::EXCLUSIVE.as_raw(),
            initial_layout: Layout::UNDEFINED,
            size: 0,
            bindings: Vec::new(),
            sparse: None,
            is_acquired: None,
            claimed: 0,
            moved: 0,
            overwritten: 0,
            acquired_with: [Id::NULL; 2],
            places: vec![Place::new(Layout::UNDEFINED, vk::QUEUE_FAMILY_IGNORED)],
        }
    }

    /// The aspects that are copied one at a time.
    pub fn aspects(&self) -> &'static [Aspect] {
        ImageFormat::of(self.format).map_or(&[Aspect::COLOR], ImageFormat::aspects)
    }

    /// The mask that names all the aspects in a barrier.
    pub fn all_aspects(&self) -> Aspect {
        let all = self.aspects().iter().fold(Aspect::empty(), |all, aspect| all | *aspect);
        if all.contains(Aspect::PLANE_0) { Aspect::COLOR } else { all }
    }

    fn index(&self, aspect: usize, level: u32, layer: u32) -> usize {
        (aspect * self.levels as usize + level as usize) * self.layers as usize + layer as usize
    }

    /// `aspect` is an index into [`Image::aspects`].
    pub fn place(&self, aspect: usize, level: u32, layer: u32) -> Place {
        *self.places.get(self.index(aspect, level, layer)).unwrap_or(&self.places[0])
    }

    /// Changes the place of each subresource in `range`.
    pub fn change(&mut self, range: vk::ImageSubresourceRange, change: impl Fn(&mut Place)) {
        let span = |first: u32, count: u32, total: u32| first.min(total)..first.saturating_add(count).min(total);
        let levels = span(range.base_mip_level, range.level_count, self.levels);
        // The layers of a view of a 3D image are its slices, which share one layout.
        let is_3d = self.ty == vk::ImageType::TYPE_3D;
        let layers = if is_3d { 0..1 } else { span(range.base_array_layer, range.layer_count, self.layers) };
        let (aspects, is_color) = (self.aspects(), self.all_aspects() == Aspect::COLOR);
        let is_named = |index: &usize| {
            range.aspect_mask.contains(aspects[*index]) || (is_color && range.aspect_mask.contains(Aspect::COLOR))
        };
        let named = || (0..aspects.len()).filter(is_named);
        let total = self.index(aspects.len(), 0, 0);
        if named().count() * levels.len() * layers.len() == total {
            self.places.iter_mut().for_each(change);
            if self.places.iter().all(|place| *place == self.places[0]) {
                self.places.truncate(1);
            }
            return;
        }
        self.places.resize(total, self.places[0]);
        for (aspect, level) in named().flat_map(|aspect| levels.clone().map(move |level| (aspect, level))) {
            let first = self.index(aspect, level, layers.start);
            self.places[first..first + layers.len()].iter_mut().for_each(&change);
        }
    }

    pub fn note_transition(&mut self, from: Layout, now: u64) {
        self.moved = now;
        if from == Layout::UNDEFINED {
            self.claimed = now;
        }
    }

    /// The subresources in as few ranges as barriers can name, each with its place.
    pub fn ranges(&self) -> Vec<(vk::ImageSubresourceRange, Place)> {
        let whole = vk::ImageSubresourceRange::default().aspect_mask(self.all_aspects());
        if self.places.iter().all(|place| *place == self.places[0]) {
            return vec![(whole.level_count(self.levels).layer_count(self.layers), self.places[0])];
        }
        let mut ranges = Vec::new();
        for level in 0..self.levels {
            let places = |layer| (0..self.aspects().len()).map(move |aspect| self.place(aspect, level, layer));
            let mut first = 0;
            while first < self.layers {
                let count = (first..self.layers).take_while(|layer| places(*layer).eq(places(first))).count() as u32;
                let run = whole.base_mip_level(level).level_count(1).base_array_layer(first).layer_count(count);
                let place = self.place(0, level, first);
                // Aspects may be named one by one only by a program that has let them differ.
                if places(first).all(|other| other == place) {
                    ranges.push((run, place));
                } else {
                    ranges.extend(self.aspects().iter().map(|aspect| run.aspect_mask(*aspect)).zip(places(first)));
                }
                first += count;
            }
        }
        ranges
    }
}
