//! An image's description, and the layout and owner of each of its subresources.

use std::ops::Range;

use ash::vk::{self, ImageAspectFlags as Aspect, ImageLayout as Layout};
use vkreplay_formats::schema::ImageFormat;
use vkreplay_formats::typed::{Source, view};

use crate::effects::OwnershipTransfer;

/// The `tagName` with which a snapshot marks an allocation that has texels in the capturing driver's own layout.
pub const RAW_TEXELS_TAG: u64 = u64::from_be_bytes(*b"vkrTEXEL");

/// More than any driver allows.
const MOST_LEVELS: u32 = 32;
const MOST_LAYERS: u32 = 1 << 16;

/// What an image was created with. It has at least one level and one layer.
pub const ZERO_INITIALIZED: Layout = Layout::from_raw(1_000_620_000);
/// Those that an image can start in, and that no barrier leads back to.
pub const INITIAL_LAYOUTS: [Layout; 3] = [Layout::UNDEFINED, Layout::PREINITIALIZED, ZERO_INITIALIZED];

#[derive(Clone, Copy, Debug)]
pub struct ImageInfo {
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
}

impl ImageInfo {
    pub fn new<S: Source>(info: view::ImageCreateInfo<S>) -> Self {
        Self {
            ty: info.image_type(),
            format: info.format(),
            extent: info.extent(),
            levels: info.mip_levels().clamp(1, MOST_LEVELS),
            layers: info.array_layers().clamp(1, MOST_LAYERS),
            samples: info.samples().as_raw(),
            flags: info.flags(),
            usage: info.usage(),
            is_linear: info.tiling() == vk::ImageTiling::LINEAR,
            is_exclusive: info.sharing_mode() == vk::SharingMode::EXCLUSIVE,
            initial_layout: info.initial_layout(),
        }
    }

    pub fn of_swapchain<S: Source>(info: view::SwapchainCreateInfoKHR<S>) -> Self {
        Self {
            ty: vk::ImageType::TYPE_2D,
            format: info.image_format(),
            extent: info.image_extent().into(),
            levels: 1,
            layers: info.image_array_layers().clamp(1, MOST_LAYERS),
            samples: 1,
            flags: vk::ImageCreateFlags::empty(),
            usage: info.image_usage(),
            is_linear: false,
            is_exclusive: info.image_sharing_mode() == vk::SharingMode::EXCLUSIVE,
            initial_layout: Layout::UNDEFINED,
        }
    }

    /// The aspects that are copied one at a time.
    pub fn aspects(&self) -> &'static [Aspect] {
        aspects_of(self.format)
    }

    /// Every subresource, as a barrier names them.
    pub fn whole(&self) -> vk::ImageSubresourceRange {
        let all = vk::ImageSubresourceRange::default().aspect_mask(aspect_mask(self.aspects()));
        all.level_count(self.levels).layer_count(self.layers)
    }
}

pub(crate) fn aspects_of(format: vk::Format) -> &'static [Aspect] {
    ImageFormat::of(format).map_or(&[Aspect::COLOR], ImageFormat::aspects)
}

/// The mask that names all of a format's aspects. Colour stands for all planes.
pub(crate) fn aspect_mask(aspects: &[Aspect]) -> Aspect {
    let all = aspects.iter().fold(Aspect::empty(), |all, aspect| all | *aspect);
    if all.contains(Aspect::PLANE_0) { Aspect::COLOR } else { all }
}

/// The state of one subresource.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct SubresourceState {
    pub layout: Layout,
    /// The queue family that owns it, or `QUEUE_FAMILY_IGNORED` if that is not known or does not matter.
    pub family: u32,
    /// The layout and the family that it was released to, and not yet acquired by.
    pub released: Option<(Layout, u32)>,
}

impl SubresourceState {
    pub fn new(layout: Layout, family: u32) -> Self {
        Self { layout, family, released: None }
    }

    /// Whether the device has contents to keep. No barrier leads back to the other two layouts.
    pub fn is_defined(&self) -> bool {
        !INITIAL_LAYOUTS.contains(&self.layout)
    }
}

/// The state of each subresource of an image.
///
/// A method that takes the `family` of the queue which runs a command also takes `QUEUE_FAMILY_IGNORED`, from a user
/// that does not follow ownership.
#[derive(Clone, Debug)]
pub struct ImageLayouts {
    aspects: &'static [Aspect],
    levels: u32,
    layers: u32,
    is_3d: bool,
    is_exclusive: bool,
    /// Subresources are numbered by aspect, level and layer. Each run of equal ones has the number after its last, so
    /// the size depends on the barriers so far and not on what a trace claims an image to have.
    runs: Vec<(u32, SubresourceState)>,
}

impl ImageLayouts {
    pub fn new(info: &ImageInfo) -> Self {
        let (aspects, ImageInfo { levels, layers, is_exclusive, .. }) = (info.aspects(), *info);
        let state = SubresourceState::new(info.initial_layout, vk::QUEUE_FAMILY_IGNORED);
        let runs = vec![(aspects.len() as u32 * levels * layers, state)];
        Self { aspects, levels, layers, is_3d: info.ty == vk::ImageType::TYPE_3D, is_exclusive, runs }
    }

    fn number(&self, aspect: usize, level: u32, layer: u32) -> u32 {
        (aspect as u32 * self.levels + level) * self.layers + layer
    }

    fn run_of(&self, aspect: usize, level: u32, layer: u32) -> usize {
        let number =
            self.number(aspect.min(self.aspects.len() - 1), level.min(self.levels - 1), layer.min(self.layers - 1));
        self.runs.partition_point(|(end, _)| *end <= number)
    }

    /// `aspect` is an index into [`ImageInfo::aspects`]. An index past the end stands for the last.
    pub fn get(&self, aspect: usize, level: u32, layer: u32) -> SubresourceState {
        self.runs[self.run_of(aspect, level, layer)].1
    }

    /// The states that occur.
    pub fn states(&self) -> impl Iterator<Item = SubresourceState> {
        self.runs.iter().map(|(_, state)| *state)
    }

    /// The layout that all layers of a level's first aspect are in, if there is one.
    pub fn layout_of_level(&self, level: u32) -> Option<Layout> {
        // By runs, as a trace may claim any number of layers.
        let run_of = |layer| self.run_of(0, level, layer);
        let runs = &self.runs[run_of(0)..=run_of(u32::MAX)];
        let first = runs[0].1.layout;
        runs.iter().all(|(_, state)| state.layout == first).then_some(first)
    }

    /// Takes in a transition that is no barrier: by a render pass, or on the host.
    pub fn set_layout(&mut self, range: vk::ImageSubresourceRange, layout: Layout, family: u32) {
        let owner = self.owner(family);
        self.change(range, |state| {
            *state =
                SubresourceState::new(layout, if owner == vk::QUEUE_FAMILY_IGNORED { state.family } else { owner });
        });
    }

    /// Takes in a barrier, given by its old and its new layout.
    pub fn barrier(
        &mut self,
        range: vk::ImageSubresourceRange,
        [old, new]: [Layout; 2],
        transfer: Option<OwnershipTransfer>,
        family: u32,
    ) {
        let owner = self.owner(family);
        let release = transfer.filter(|transfer| transfer.from == owner);
        self.change(range, |state| {
            // Equal layouts mean no transition, and then they may be anything.
            let (old, new) = if old == new && state.is_defined() { (state.layout, state.layout) } else { (old, new) };
            *state = match release {
                Some(release) => SubresourceState { layout: old, family, released: Some((new, release.to)) },
                None => SubresourceState::new(new, owner),
            };
        });
    }

    fn owner(&self, family: u32) -> u32 {
        if self.is_exclusive { family } else { vk::QUEUE_FAMILY_IGNORED }
    }

    fn change(&mut self, range: vk::ImageSubresourceRange, change: impl Fn(&mut SubresourceState)) {
        let span = |first: u32, count: u32, total: u32| first.min(total)..first.saturating_add(count).min(total);
        let levels = span(range.base_mip_level, range.level_count, self.levels);
        // The layers of a view of a 3D image are its slices, which share one layout.
        let layers = if self.is_3d { 0..1 } else { span(range.base_array_layer, range.layer_count, self.layers) };
        let aspects = self.aspects;
        let has_all = range.aspect_mask.contains(aspect_mask(aspects));
        if has_all && levels.len() == self.levels as usize && layers.len() == self.layers as usize {
            self.runs.iter_mut().for_each(|(_, state)| change(state));
        } else if !layers.is_empty() {
            for aspect in (0..aspects.len()).filter(|index| has_all || range.aspect_mask.contains(aspects[*index])) {
                for level in levels.clone() {
                    let runs =
                        self.isolate(self.number(aspect, level, layers.start)..self.number(aspect, level, layers.end));
                    self.runs[runs].iter_mut().for_each(|(_, state)| change(state));
                }
            }
        }
        self.runs.dedup_by(|later, earlier| {
            let is_same = later.1 == earlier.1;
            earlier.0 = if is_same { later.0 } else { earlier.0 };
            is_same
        });
    }

    /// Cuts the runs at both ends of these subresources, and gives the runs between.
    fn isolate(&mut self, numbers: Range<u32>) -> Range<usize> {
        let [start, end] = [numbers.start, numbers.end].map(|cut| {
            let index = self.runs.partition_point(|(end, _)| *end < cut);
            if cut != 0 && self.runs[index].0 != cut {
                self.runs.insert(index, (cut, self.runs[index].1));
            }
            index + usize::from(cut != 0)
        });
        start..end
    }

    /// The subresources in as few ranges as barriers can name, each with its state.
    pub fn ranges(&self) -> Vec<(vk::ImageSubresourceRange, SubresourceState)> {
        let whole = vk::ImageSubresourceRange::default().aspect_mask(aspect_mask(self.aspects));
        if let [(_, state)] = self.runs[..] {
            return vec![(whole.level_count(self.levels).layer_count(self.layers), state)];
        }
        let mut ranges = Vec::new();
        for level in 0..self.levels {
            let states = |layer| (0..self.aspects.len()).map(move |aspect| self.get(aspect, level, layer));
            let mut first = 0;
            while first < self.layers {
                let count = (first..self.layers).take_while(|layer| states(*layer).eq(states(first))).count() as u32;
                let run = whole.base_mip_level(level).level_count(1).base_array_layer(first).layer_count(count);
                let state = self.get(0, level, first);
                // Aspects may be named one by one only by a program that has let them differ.
                if states(first).all(|other| other == state) {
                    ranges.push((run, state));
                } else {
                    ranges.extend(self.aspects.iter().map(|aspect| run.aspect_mask(*aspect)).zip(states(first)));
                }
                first += count;
            }
        }
        ranges
    }
}

#[cfg(test)]
mod tests {
    use vkreplay_formats::typed::view_of;

    use super::*;

    const IGNORED: u32 = vk::QUEUE_FAMILY_IGNORED;

    fn info(format: vk::Format) -> ImageInfo {
        let info = vk::ImageCreateInfo::default().format(format).mip_levels(3).array_layers(4);
        ImageInfo::new(view_of::<view::ImageCreateInfo, _>(&info))
    }

    #[test]
    fn each_subresource_has_the_layout_that_it_was_given_last() {
        let (info, mut random) = (info(vk::Format::D24_UNORM_S8_UINT), fastrand::Rng::with_seed(1));
        let (mut layouts, mut expected) = (ImageLayouts::new(&info), [Layout::UNDEFINED; 24]);
        let numbers = |range: vk::ImageSubresourceRange| {
            (0..24usize).filter(move |at| {
                let is_in =
                    |at: usize, first: u32, count: u32| (at as u32).checked_sub(first).is_some_and(|it| it < count);
                range.aspect_mask.contains(info.aspects()[at / 12])
                    && is_in(at / 4 % 3, range.base_mip_level, range.level_count)
                    && is_in(at % 4, range.base_array_layer, range.layer_count)
            })
        };
        for _ in 0..2000 {
            let [level_count, layer_count] = [(); 2].map(|()| [0, 1, 2, u32::MAX][random.usize(..4)]);
            let aspect_mask = [Aspect::DEPTH, Aspect::STENCIL, Aspect::DEPTH | Aspect::STENCIL][random.usize(..3)];
            let (base_mip_level, base_array_layer) = (random.u32(..4), random.u32(..5));
            let range =
                vk::ImageSubresourceRange { aspect_mask, base_mip_level, level_count, base_array_layer, layer_count };
            let layout = Layout::from_raw(random.i32(1..4));
            layouts.set_layout(range, layout, IGNORED);
            numbers(range).for_each(|at| expected[at] = layout);

            let mut listed = [None; 24];
            for (range, state) in layouts.ranges() {
                numbers(range).for_each(|at| assert!(listed[at].replace(state.layout).is_none()));
            }
            assert_eq!(listed, expected.map(Some));
            for (level, layers) in (0..3).zip(expected.chunks(4)) {
                let common = layers.iter().all(|layout| *layout == layers[0]).then_some(layers[0]);
                assert_eq!(layouts.layout_of_level(level), common);
            }
        }
        layouts.set_layout(info.whole(), Layout::GENERAL, IGNORED);
        assert_eq!(layouts.ranges().len(), 1);
    }

    #[test]
    fn a_released_image_keeps_its_old_layout_until_it_is_acquired() {
        let (info, change) = (info(vk::Format::R8_UNORM), [Layout::GENERAL, Layout::TRANSFER_SRC_OPTIMAL]);
        let mut layouts = ImageLayouts::new(&info);
        let transfer = Some(OwnershipTransfer { from: 0, to: 1 });
        layouts.barrier(info.whole(), change, transfer, 0);
        let released = SubresourceState { layout: change[0], family: 0, released: Some((change[1], 1)) };
        assert_eq!(layouts.get(0, 2, 3), released);
        layouts.barrier(info.whole(), change, transfer, 1);
        assert_eq!(layouts.get(0, 2, 3), SubresourceState::new(change[1], 1));
        layouts.barrier(info.whole(), [Layout::UNDEFINED; 2], None, 1);
        assert_eq!(layouts.layout_of_level(1), Some(change[1]), "equal layouts are no transition");
    }
}
