//! What the tracker knows of an image.

use ash::vk::{self, ImageLayout as Layout};
use vkreplay_formats::Id;
use vkreplay_formats::schema::ImageFormat;
use vkreplay_state::image::{ImageInfo, ImageLayouts};

use super::memory::Backing;
use super::sparse::{SparseBinds, standard_tile};

pub struct Image {
    pub info: ImageInfo,
    pub layouts: ImageLayouts,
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
}

impl Image {
    pub fn new(info: ImageInfo) -> Self {
        Self {
            info,
            layouts: ImageLayouts::new(&info),
            sizes: [0; 3],
            planes: Vec::new(),
            sparse: info.flags.contains(vk::ImageCreateFlags::SPARSE_BINDING).then(SparseBinds::default),
            is_acquired: None,
            acquired_with: [Id::NULL; 2],
            written: 0,
            overwritten: 0,
        }
    }

    /// Whether it shares its texels with any image like it in the same memory.
    pub fn may_alias(&self) -> bool {
        self.info.flags.contains(vk::ImageCreateFlags::ALIAS)
    }

    /// Whether no program can tell which texels are in which bytes, so that losing some bytes is losing them all.
    pub fn is_one_piece(&self) -> bool {
        !self.info.is_linear && self.sparse.is_none() && !self.info.flags.contains(vk::ImageCreateFlags::DISJOINT)
    }

    /// Whether it may have written any of its bytes at any time, for all that the tracker follows.
    pub fn has_untracked_writes(&self) -> bool {
        let is_general = self.layouts.states().any(|state| state.layout == Layout::GENERAL);
        !self.is_one_piece() || (is_general && self.info.usage.contains(vk::ImageUsageFlags::STORAGE))
    }

    /// Whether something else has surely taken its memory over. Touching it could damage that.
    pub fn is_displaced(&self) -> bool {
        self.overwritten > self.written && !self.has_untracked_writes()
    }

    /// The memory that it is bound to now.
    pub fn backing(&self) -> Vec<Backing> {
        self.sparse.as_ref().map_or_else(|| self.planes.clone(), |binds| binds.backing(self.tile()))
    }

    /// The texels of a tile, by Vulkan's standard sparse block shapes.
    pub fn tile(&self) -> [u32; 3] {
        let format = ImageFormat::of(self.info.format);
        let (bytes, block) = format.map_or((4, [1; 3]), |format| format.block(self.info.aspects()[0]));
        let shape = standard_tile(self.info.ty == vk::ImageType::TYPE_3D, bytes, self.info.samples);
        [0, 1, 2].map(|axis| shape[axis] * block[axis])
    }
}
