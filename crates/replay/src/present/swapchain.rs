//! The images that stand for a captured swapchain's. They are made straight on the driver.

use std::collections::HashMap;

use ash::vk::{self, Handle, ImageCreateFlags as Flags, ImageUsageFlags as Usage};
use vkreplay_formats::Id;
use vkreplay_formats::schema::EnumId;
use vkreplay_formats::typed::Decoded;

use super::copies::Source;
use super::layouts::PRESENTED;
use super::window_swapchain::Presentation;
use crate::driver::Driver;
use crate::pass::{Below, Issuer, Outgoing, SUCCESS, Structure, view};
use crate::{Error, Result, host_buffer};

const MOST_SWAPCHAINS: usize = 256;
const MOST_IMAGES: u32 = 64;
/// `VK_SWAPCHAIN_CREATE_MULTISAMPLED_RENDER_TO_SINGLE_SAMPLED_BIT_EXT`.
const MULTISAMPLED_RENDERING: vk::SwapchainCreateFlagsKHR = vk::SwapchainCreateFlagsKHR::from_raw(1 << 8);
/// Pictures are copied out, and a snapshot's contents are copied in.
const ADDED_USAGE: Usage = Usage::from_raw(Usage::TRANSFER_SRC.as_raw() | Usage::TRANSFER_DST.as_raw());

/// All the captured swapchains of a device, by handles that the driver never sees.
pub struct Swapchains {
    all: HashMap<vk::SwapchainKHR, Swapchain>,
    created: u64,
    /// What the device does not know. It is left out here, and the trace is refused if it makes use of it.
    unknown_usage: Usage,
}

impl Swapchains {
    pub fn new(unknown_usage: Usage) -> Self {
        Self { all: HashMap::new(), created: 0, unknown_usage }
    }

    pub fn create(&mut self, info: view::SwapchainCreateInfoKHR<Decoded<'_>>) -> Result<vk::SwapchainKHR> {
        if self.all.len() >= MOST_SWAPCHAINS {
            return Err(Error::invalid(format_args!("it has over {MOST_SWAPCHAINS} swapchains at once")));
        }
        self.created += 1;
        let handle = vk::SwapchainKHR::from_raw(self.created);
        self.all.insert(handle, Swapchain::new(info, info.image_usage() & !self.unknown_usage)?);
        Ok(handle)
    }

    pub fn get(&mut self, handle: vk::SwapchainKHR) -> Result<&mut Swapchain> {
        self.all.get_mut(&handle).ok_or_else(|| Error::invalid("it names a swapchain that does not exist"))
    }

    pub fn remove(&mut self, handle: vk::SwapchainKHR) -> Option<Swapchain> {
        self.all.remove(&handle)
    }

    pub fn handles(&self) -> Vec<vk::SwapchainKHR> {
        self.all.keys().copied().collect()
    }

    pub fn use_surface(&self, surface: vk::SurfaceKHR) -> bool {
        self.all.values().any(|swapchain| swapchain.presentation.surface == surface)
    }

    pub fn get_images(&mut self, call: view::GetSwapchainImagesKHR<Decoded<'_>>, below: &Below<'_>) -> Result<()> {
        let (swapchain, images) = (self.get(call.swapchain())?, call.swapchain_images());
        for index in 0..images.len() {
            let image = swapchain.image(index as u32, below.driver())?;
            let id = below.captured.map(|captured| captured.id_at(call.swapchain_images_ptr().wrapping_add(index)));
            image.id = id.filter(|id| id.is_object()).unwrap_or(image.id);
            images.set(index, image.own);
        }
        Ok(())
    }

    /// Binds the images that name a swapchain's memory, and sends the others down.
    pub fn bind_images(&mut self, call: view::BindImageMemory2<Decoded<'_>>, below: &mut Below<'_>) -> Result<u64> {
        let mut others = Vec::new();
        for bind in call.bind_infos() {
            match bind.chained::<view::BindImageMemorySwapchainInfoKHR>() {
                Some(link) => self.get(link.swapchain())?.bind(bind.image(), link.image_index(), below.driver())?,
                None => others.push(bind.raw()),
            }
        }
        if others.is_empty() {
            return Ok(SUCCESS);
        }
        if others.len() < call.bind_infos().len() {
            call.set_bind_infos(below.arena(), &others);
        }
        below.forward(call)
    }

    /// Forgets an image of the program's, and says whether it was bound to a swapchain's memory.
    pub fn unbind(&mut self, alias: vk::Image) -> bool {
        let mut images = self.all.values_mut().flat_map(|swapchain| &mut swapchain.images);
        let owner = images.find(|image| image.aliases.contains(&alias));
        owner.map(|image| image.aliases.retain(|other| *other != alias)).is_some()
    }

    /// The usage that the program asked for, if `image` is a swapchain's and has more.
    pub fn narrower_usage(&self, image: vk::Image) -> Option<Usage> {
        let is_it = |here: &Image| here.own == image || here.aliases.contains(&image);
        let owner = self.all.values().find(|swapchain| swapchain.images.iter().any(is_it))?;
        (!owner.usage.contains(ADDED_USAGE)).then_some(owner.usage)
    }
}

pub struct Image {
    id: Id,
    own: vk::Image,
    memory: vk::DeviceMemory,
    /// The program's own images on the same memory. It draws through the latest, so that one is presented.
    aliases: Vec<vk::Image>,
    pub presented_on: Option<vk::Queue>,
}

pub struct Swapchain {
    pub presentation: Presentation,
    format: vk::Format,
    view_formats: Vec<vk::Format>,
    extent: vk::Extent2D,
    layers: u32,
    flags: Flags,
    takes_multisampled_rendering: bool,
    usage: Usage,
    concurrent: bool,
    images: Vec<Image>,
}

impl Swapchain {
    fn new(info: view::SwapchainCreateInfoKHR<Decoded<'_>>, usage: Usage) -> Result<Self> {
        let (extent, layers) = (info.image_extent(), info.image_array_layers());
        if extent.width == 0 || extent.height == 0 || layers == 0 {
            return Err(Error::invalid("it creates a swapchain of empty images"));
        }
        let mutable = info.flags().contains(vk::SwapchainCreateFlagsKHR::MUTABLE_FORMAT);
        let list = info.chained::<view::ImageFormatListCreateInfo>().filter(|_| mutable);
        let waits_for_refresh =
            !matches!(info.present_mode(), vk::PresentModeKHR::IMMEDIATE | vk::PresentModeKHR::MAILBOX);
        Ok(Self {
            presentation: Presentation {
                surface: info.surface(),
                colour_space: info.image_color_space(),
                waits_for_refresh,
            },
            format: info.image_format(),
            view_formats: list.map(|list| list.view_formats().to_vec()).unwrap_or_default(),
            extent,
            layers,
            flags: if mutable { Flags::MUTABLE_FORMAT | Flags::EXTENDED_USAGE } else { Flags::empty() },
            takes_multisampled_rendering: info.flags().contains(MULTISAMPLED_RENDERING),
            usage,
            concurrent: info.image_sharing_mode() == vk::SharingMode::CONCURRENT,
            images: Vec::new(),
        })
    }

    /// The image at `index`, made on first use: only the trace knows how many there were.
    pub fn image(&mut self, index: u32, driver: &Driver) -> Result<&mut Image> {
        if index >= MOST_IMAGES {
            return Err(Error::invalid(format_args!("it has a swapchain of over {MOST_IMAGES} images")));
        }
        while self.images.len() <= index as usize {
            let own = self.create_image(driver)?;
            let memory = host_buffer::allocate_for_image(driver, own).inspect_err(|_| _ = driver.destroy(own))?;
            self.images.push(Image { id: Id::NULL, own, memory, aliases: Vec::new(), presented_on: None });
            driver.bind_image_memory(own, memory, 0)?;
        }
        Ok(&mut self.images[index as usize])
    }

    /// An image like the swapchain's, with no memory yet.
    pub fn create_image(&self, driver: &Driver) -> Result<vk::Image> {
        self.check_support(driver)?;
        let families: Vec<u32> = (0..driver.physical.queue_families.len() as u32).collect();
        let mut list = vk::ImageFormatListCreateInfo::default().view_formats(&self.view_formats);
        let mut info = vk::ImageCreateInfo::default()
            .flags(self.flags)
            .image_type(vk::ImageType::TYPE_2D)
            .format(self.format)
            .extent(self.extent.into())
            .mip_levels(1)
            .array_layers(self.layers)
            .samples(vk::SampleCountFlags::TYPE_1)
            .usage(self.usage | ADDED_USAGE);
        if self.takes_multisampled_rendering && driver.has("VK_EXT_multisampled_render_to_single_sampled") {
            info.flags |= Flags::MULTISAMPLED_RENDER_TO_SINGLE_SAMPLED_EXT;
        }
        if self.concurrent && families.len() > 1 {
            info = info.sharing_mode(vk::SharingMode::CONCURRENT).queue_family_indices(&families);
        }
        let knows_lists =
            driver.physical.api_version() >= vk::API_VERSION_1_2 || driver.has("VK_KHR_image_format_list");
        if knows_lists && !self.view_formats.is_empty() {
            info = info.push_next(&mut list);
        }
        driver.create_image(&info)
    }

    fn check_support(&self, driver: &Driver) -> Result<()> {
        let Some(format) = EnumId::Format.enumerant(self.format.as_raw().into()) else {
            return Err(Error::invalid("it creates a swapchain of an unknown format"));
        };
        // Extended usage need only suit one of the view formats.
        let usage = if self.flags.is_empty() { self.usage | ADDED_USAGE } else { ADDED_USAGE };
        let vk::Extent2D { width, height } = self.extent;
        let (physical, ty, tiling) = (driver.physical.handle, vk::ImageType::TYPE_2D, vk::ImageTiling::OPTIMAL);
        let most =
            driver.get_physical_device_image_format_properties(physical, self.format, ty, tiling, usage, self.flags);
        let fits = |most: vk::ImageFormatProperties| {
            width <= most.max_extent.width && height <= most.max_extent.height && self.layers <= most.max_array_layers
        };
        if most.is_ok_and(fits) {
            return Ok(());
        }
        Err(Error::lacking(format_args!("{width}x{height} images of {} for {usage:?}, as a swapchain", format.name)))
    }

    /// Binds an image from [`Swapchain::create_image`] to the memory of the image at `index`.
    fn bind(&mut self, alias: vk::Image, index: u32, driver: &Driver) -> Result<()> {
        let image = self.image(index, driver)?;
        let size = |image| driver.get_image_memory_requirements(image).map(|needs| needs.size);
        if alias.is_null() || size(alias)? != size(image.own)? {
            return Err(Error::invalid("it binds an image of another kind to a swapchain's memory"));
        }
        image.aliases.push(alias);
        driver.bind_image_memory(alias, image.memory, 0)
    }

    /// Notes a present, and says what it shows.
    pub fn present(&mut self, index: u32, queue: vk::Queue, driver: &Driver) -> Result<Source> {
        let (format, extent) = (self.format, self.extent);
        let image = self.image(index, driver)?;
        image.presented_on = Some(queue);
        let shown = image.aliases.last().copied().unwrap_or(image.own);
        Ok(Source { id: image.id, image: shown, format, extent, layout: PRESENTED })
    }

    /// The device must be done with the images.
    pub fn destroy(self, driver: &Driver) -> Result<()> {
        self.images.iter().try_for_each(|image| driver.destroy(image.own).and(driver.destroy(image.memory)))
    }
}
