//! The images that stand for a captured swapchain's. They are made straight on the driver.

use ash::vk::{self, ImageCreateFlags as Flags, ImageUsageFlags as Usage};
use vkreplay_formats::codec::raw;
use vkreplay_formats::schema::EnumId;
use vkreplay_formats::{Command, Id};

use super::chain::Manner;
use super::copies::Source;
use super::layouts::PRESENTED;
use crate::driver::Driver;
use crate::{Error, Result, host_buffer};

const MOST_IMAGES: u32 = 64;
/// Pictures are copied out, and a snapshot's contents are copied in.
const ADDED_USAGE: Usage = Usage::from_raw(Usage::TRANSFER_SRC.as_raw() | Usage::TRANSFER_DST.as_raw());

pub struct Image {
    pub id: Id,
    pub own: vk::Image,
    memory: vk::DeviceMemory,
    /// The program's own images on the same memory. It draws through the latest, so that one is presented.
    aliases: Vec<vk::Image>,
    pub presented_on: Option<vk::Queue>,
}

pub struct Swapchain {
    pub manner: Manner,
    format: vk::Format,
    view_formats: Vec<vk::Format>,
    extent: vk::Extent2D,
    layers: u32,
    flags: Flags,
    usage: Usage,
    concurrent: bool,
    images: Vec<Image>,
}

impl Swapchain {
    /// # Safety
    /// The create info's chain must be valid.
    pub unsafe fn new(info: &vk::SwapchainCreateInfoKHR) -> Result<Self> {
        if info.image_extent.width == 0 || info.image_extent.height == 0 || info.image_array_layers == 0 {
            return Err(Error::invalid("it creates a swapchain of empty images"));
        }
        let mutable = info.flags.contains(vk::SwapchainCreateFlagsKHR::MUTABLE_FORMAT);
        // SAFETY: the caller's promise.
        let view_formats = unsafe {
            let list = raw::find::<vk::ImageFormatListCreateInfo>(info.p_next).filter(|_| mutable);
            list.map_or(&[][..], |list| raw::slice(list.p_view_formats, list.view_format_count)).to_vec()
        };
        let hurries = matches!(info.present_mode, vk::PresentModeKHR::IMMEDIATE | vk::PresentModeKHR::MAILBOX);
        Ok(Self {
            manner: Manner { surface: info.surface, colour_space: info.image_color_space, waits_for_refresh: !hurries },
            format: info.image_format,
            view_formats,
            extent: info.image_extent,
            layers: info.image_array_layers,
            flags: if mutable { Flags::MUTABLE_FORMAT | Flags::EXTENDED_USAGE } else { Flags::empty() },
            usage: info.image_usage,
            concurrent: info.image_sharing_mode == vk::SharingMode::CONCURRENT,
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
            // SAFETY: the image is new, and the memory is made for it.
            unsafe {
                let memory = host_buffer::allocate_for_image(driver, own)
                    .inspect_err(|_| driver.api.destroy_image(own, None))?;
                self.images.push(Image { id: Id::NULL, own, memory, aliases: Vec::new(), presented_on: None });
                driver.api.bind_image_memory(own, memory, 0).map_err(Error::from_driver(Command::BindImageMemory))?;
            }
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
        if self.concurrent && families.len() > 1 {
            info = info.sharing_mode(vk::SharingMode::CONCURRENT).queue_family_indices(&families);
        }
        let knows_lists =
            driver.physical.api_version() >= vk::API_VERSION_1_2 || driver.has("VK_KHR_image_format_list");
        if knows_lists && !self.view_formats.is_empty() {
            info = info.push_next(&mut list);
        }
        // SAFETY: the device has said that it can make such an image.
        unsafe { driver.api.create_image(&info, None) }.map_err(Error::from_driver(Command::CreateImage))
    }

    fn check_support(&self, driver: &Driver) -> Result<()> {
        let Some(format) = EnumId::Format.enumerant(self.format.as_raw().into()) else {
            return Err(Error::invalid("it creates a swapchain of an unknown format"));
        };
        // Extended usage need only suit one of the view formats.
        let usage = if self.flags.is_empty() { self.usage | ADDED_USAGE } else { ADDED_USAGE };
        let (physical, vk::Extent2D { width, height }) = (&driver.physical, self.extent);
        // SAFETY: the physical device is live, and the format is one that Vulkan has.
        let most = unsafe {
            physical.instance.api.get_physical_device_image_format_properties(
                physical.handle,
                self.format,
                vk::ImageType::TYPE_2D,
                vk::ImageTiling::OPTIMAL,
                usage,
                self.flags,
            )
        };
        let fits = |most: vk::ImageFormatProperties| {
            width <= most.max_extent.width && height <= most.max_extent.height && self.layers <= most.max_array_layers
        };
        if most.is_ok_and(fits) {
            return Ok(());
        }
        Err(Error::lacking(format_args!("{width}x{height} images of {} for {usage:?}, as a swapchain", format.name)))
    }

    /// Binds an image from [`Swapchain::create_image`] to the memory of the image at `index`.
    pub fn bind(&mut self, alias: vk::Image, index: u32, driver: &Driver) -> Result<()> {
        let image = self.image(index, driver)?;
        // SAFETY: both images are live, and the memory was made for one with the same needs.
        unsafe {
            let size = |image| driver.api.get_image_memory_requirements(image).size;
            if alias == vk::Image::null() || size(alias) != size(image.own) {
                return Err(Error::invalid("it binds an image of another kind to a swapchain's memory"));
            }
            image.aliases.push(alias);
            driver.api.bind_image_memory(alias, image.memory, 0).map_err(Error::from_driver(Command::BindImageMemory))
        }
    }

    /// Forgets an image of the program's, and says whether it was bound here.
    pub fn unbind(&mut self, alias: vk::Image) -> bool {
        let owner = self.images.iter_mut().find(|image| image.aliases.contains(&alias));
        owner.map(|image| image.aliases.retain(|other| *other != alias)).is_some()
    }

    /// The usage that the program asked for, if `image` is one of these and has more.
    pub fn narrower_usage(&self, image: vk::Image) -> Option<Usage> {
        let is_here = self.images.iter().any(|here| here.own == image || here.aliases.contains(&image));
        (is_here && !self.usage.contains(ADDED_USAGE)).then_some(self.usage)
    }

    /// Notes a present, and says what it shows.
    pub fn present(&mut self, index: u32, queue: vk::Queue, driver: &Driver) -> Result<Source> {
        let (format, extent) = (self.format, self.extent);
        let image = self.image(index, driver)?;
        image.presented_on = Some(queue);
        let shown = image.aliases.last().copied().unwrap_or(image.own);
        Ok(Source { id: image.id, image: shown, format, extent, layout: PRESENTED })
    }

    /// # Safety
    /// The images must be this driver's, and the device done with them.
    pub unsafe fn destroy(self, driver: &Driver) {
        for image in self.images {
            // SAFETY: the caller's promise.
            unsafe {
                driver.api.destroy_image(image.own, None);
                driver.api.free_memory(image.memory, None);
            }
        }
    }
}
