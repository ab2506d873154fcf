//! Makes shared images ordinary ones, and gives them the texels that came from outside.

use ash::vk::{self, ImageAspectFlags as Aspect, ImageLayout as Layout};
use rustc_hash::{FxHashMap, FxHashSet};
use vkreplay_formats::Command::{self, *};
use vkreplay_formats::codec::liveness;
use vkreplay_formats::schema::ImageFormat;
use vkreplay_formats::typed::walk::{self, Visitor};
use vkreplay_formats::typed::{AnyStructure, Decoded};
use vkreplay_state::effects::{self, Kinds};
use vkreplay_state::sharing::{import_of, is_outside, is_shared_image};

use crate::pass::{Below, Call, Structure, view};
use crate::passes::lowering::host_images::HostImages;
use crate::{Error, Result};

#[derive(Default)]
pub struct Images {
    images: FxHashMap<vk::Image, Image>,
    imports: FxHashSet<vk::DeviceMemory>,
    families: FxHashMap<vk::Queue, u32>,
    /// That of the queue which the trace has named for the next texels.
    family: u32,
}

struct Image {
    format: vk::Format,
    layers: u32,
    /// It had a format modifier, and an allocation for each of that one's planes.
    was_disjoint: bool,
    /// Others have given it contents, which the program finds even when it takes it over from no layout.
    has_contents: bool,
}

impl Images {
    pub fn follows(command: Command) -> bool {
        matches!(command, CreateImage | DestroyImage | AllocateMemory | FreeMemory | BindImageMemory | BindImageMemory2)
            || matches!(command, GetDeviceQueue | GetDeviceQueue2)
            || effects::kinds(command).intersects(Kinds::BARRIER | Kinds::SETS_EVENT)
    }

    pub fn call(&mut self, call: Call<'_>, below: &mut Below<'_>) -> Result<u64> {
        match call {
            Call::CreateImage(create) => return self.create(create, below),
            Call::DestroyImage(it) => _ = self.images.remove(&it.image()),
            Call::AllocateMemory(it) => {
                let (is_import, returned) = (import_of(it.allocate_info()).is_some(), below.forward(call)?);
                self.imports.extend(is_import.then(|| it.memory()));
                return Ok(returned);
            }
            Call::FreeMemory(it) => _ = self.imports.remove(&it.memory()),
            Call::BindImageMemory(it) => self.bind(it.image(), it.memory()),
            Call::BindImageMemory2(it) => {
                let mut binds = it.bind_infos().to_vec();
                binds.retain(|bind| self.keeps_bind(*bind));
                binds.iter().for_each(|bind| self.bind(bind.image(), bind.memory()));
                it.set_bind_infos(below.arena(), &Vec::from_iter(binds.iter().map(|bind| bind.raw())));
            }
            Call::GetDeviceQueue(it) => {
                let (family, returned) = (it.queue_family_index(), below.forward(call)?);
                self.families.insert(it.queue(), family);
                return Ok(returned);
            }
            Call::GetDeviceQueue2(it) => {
                let (family, returned) = (it.queue_info().queue_family_index(), below.forward(call)?);
                self.families.insert(it.queue(), family);
                return Ok(returned);
            }
            _ => walk::inputs(call, self),
        }
        below.forward(call)
    }

    fn create(&mut self, call: view::CreateImage<Decoded<'_>>, below: &mut Below<'_>) -> Result<u64> {
        let info = call.create_info();
        let has_modifier = info.tiling() == vk::ImageTiling::DRM_FORMAT_MODIFIER_EXT;
        if !has_modifier && !is_shared_image(info) {
            return below.forward(call);
        }
        let was_disjoint = has_modifier && info.flags().contains(vk::ImageCreateFlags::DISJOINT);
        info.take::<view::ImageDrmFormatModifierListCreateInfoEXT>();
        info.take::<view::ImageDrmFormatModifierExplicitCreateInfoEXT>();
        info.edit(|info| {
            if has_modifier {
                (info.tiling, info.flags) = (vk::ImageTiling::OPTIMAL, info.flags & !vk::ImageCreateFlags::DISJOINT);
            }
            if info.tiling == vk::ImageTiling::OPTIMAL
                && !info.usage.contains(vk::ImageUsageFlags::TRANSIENT_ATTACHMENT)
            {
                info.usage |= vk::ImageUsageFlags::TRANSFER_DST;
            }
        });
        let image = Image { format: info.format(), layers: info.array_layers(), was_disjoint, has_contents: false };
        let returned = below.forward(call)?;
        self.images.insert(call.image(), image);
        Ok(returned)
    }

    /// An image that was disjoint takes the place of its first plane.
    fn keeps_bind(&self, bind: view::BindImageMemoryInfo<Decoded<'_>>) -> bool {
        if !self.images.get(&bind.image()).is_some_and(|image| image.was_disjoint) {
            return true;
        }
        let plane = bind.chained::<view::BindImagePlaneMemoryInfo>().map(|it| it.plane_aspect());
        bind.take::<view::BindImagePlaneMemoryInfo>();
        plane.is_none_or(|plane| plane.intersects(Aspect::MEMORY_PLANE_0_EXT | Aspect::PLANE_0))
    }

    fn bind(&mut self, image: vk::Image, memory: vk::DeviceMemory) {
        self.images.entry(image).and_modify(|image| image.has_contents |= self.imports.contains(&memory));
    }

    pub fn implied(&mut self, call: Call<'_>, below: &mut Below<'_>) -> Result<()> {
        let image = match call {
            Call::QueueWaitIdle(it) => {
                self.family = self.families.get(&it.queue()).copied().unwrap_or(self.family);
                return Ok(());
            }
            Call::TransitionImageLayout(it) => it.transitions().iter().next().map(|it| it.image()).unwrap_or_default(),
            Call::CopyMemoryToImage(it) => it.copy_memory_to_image_info().dst_image(),
            _ => return below.implied(call),
        };
        let known = self.images.get_mut(&image).filter(|known| ImageFormat::of(known.format).is_some());
        let known = known.filter(|_| self.families.values().any(|family| *family == self.family));
        let known = known.ok_or_else(|| Error::invalid("texels from outside are for an image that is not shared"))?;
        if let Call::CopyMemoryToImage(copy) = call {
            let regions = copy.copy_memory_to_image_info().regions().to_raw();
            let sizes = below.captured.map_or(&[][..], |captured| &captured.texel_sizes);
            let is_whole =
                |(region, size)| liveness::host_copy_bytes(region, known.format, known.layers) <= size as u64;
            if sizes.len() != regions.len() || !regions.iter().zip(sizes.iter().copied()).all(is_whole) {
                return Err(Error::invalid("a copy to an image has fewer texels than its region"));
            }
        }
        known.has_contents = true;
        HostImages::run(call, self.family, image, (known.format, known.layers), below)
    }
}

impl Visitor for Images {
    fn structure(&mut self, structure: AnyStructure<Decoded<'_>>) {
        // The foreign family needs an extension, and nothing foreign is left.
        let rename = |family: &mut u32| *family = if is_outside(*family) { vk::QUEUE_FAMILY_EXTERNAL } else { *family };
        macro_rules! barrier {
            ($view:ident, $it:ident => $more:expr) => {
                if let Some(barrier) = structure.downcast::<view::$view>() {
                    barrier.take::<view::ExternalMemoryAcquireUnmodifiedEXT>();
                    barrier.edit(|$it| {
                        [&mut $it.src_queue_family_index, &mut $it.dst_queue_family_index].into_iter().for_each(rename);
                        $more
                    });
                }
            };
        }
        let keep_texels = |image: vk::Image, source: u32, old: &mut Layout| {
            let has_contents = self.images.get(&image).is_some_and(|image| image.has_contents);
            if has_contents && is_outside(source) && matches!(*old, Layout::UNDEFINED | Layout::PREINITIALIZED) {
                *old = Layout::GENERAL;
            }
        };
        barrier!(BufferMemoryBarrier, it => ());
        barrier!(BufferMemoryBarrier2, it => ());
        barrier!(ImageMemoryBarrier, it => keep_texels(it.image, it.src_queue_family_index, &mut it.old_layout));
        barrier!(ImageMemoryBarrier2, it => keep_texels(it.image, it.src_queue_family_index, &mut it.old_layout));
    }
}
