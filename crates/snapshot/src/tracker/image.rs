//! An image's shape, and the layout and owner of each of its subresources.

use ash::vk::{self, ImageAspectFlags as Aspect, ImageLayout as Layout};
use vkreplay_formats::schema::ImageFormat;
use vkreplay_formats::{Id, Value};

use super::sparse::{SparseBinds, standard_tile};
use super::state::{Backing, layout};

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
    /// The bytes of memory that it takes, or that each plane of a disjoint image does.
    pub sizes: [u64; 3],
    /// Its memory, unless it is sparse: one for each plane of a disjoint image.
    pub planes: Vec<Backing>,
    pub sparse: Option<SparseBinds>,
    /// For an image of a swapchain, whether the program holds it.
    pub is_acquired: Option<bool>,
    /// The semaphore and the fence of its latest acquisition.
    pub acquired_with: [Id; 2],
    /// When a command last wrote it or may have, and when one last wrote its memory through something else.
    pub written: u64,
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
            sizes: [0; 3],
            planes: Vec::new(),
            sparse: None,
            is_acquired: None,
            written: 0,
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

    /// Whether no program can tell which texels are in which bytes, so that losing some bytes is losing them all.
    pub fn is_one_piece(&self) -> bool {
        !self.is_linear && self.sparse.is_none() && !self.flags.contains(vk::ImageCreateFlags::DISJOINT)
    }

    /// Whether it may have written any of its bytes at any time, for all that the tracker follows.
    pub fn is_written_unseen(&self) -> bool {
        let is_general = self.places.iter().any(|place| place.layout == Layout::GENERAL);
        !self.is_one_piece() || (is_general && self.usage.contains(vk::ImageUsageFlags::STORAGE))
    }

    /// Whether something else has surely taken its memory over. Touching it could damage that.
    pub fn is_displaced(&self) -> bool {
        self.overwritten > self.written && !self.is_written_unseen()
    }

    /// The memory that it is bound to now.
    pub fn backing(&self) -> Vec<Backing> {
        self.sparse.as_ref().map_or_else(|| self.planes.clone(), |binds| binds.backing(self.tile()))
    }

    /// The texels of a tile, by Vulkan's standard sparse block shapes.
    pub fn tile(&self) -> [u32; 3] {
        let format = ImageFormat::of(self.format);
        let (bytes, block) = format.map_or((4, [1; 3]), |format| format.block(self.aspects()[0]));
        let shape = standard_tile(self.ty == vk::ImageType::TYPE_3D, bytes, self.samples);
        [0, 1, 2].map(|axis| shape[axis] * block[axis])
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
