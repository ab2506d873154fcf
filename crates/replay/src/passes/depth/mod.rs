//! Puts a depth format that the device has in place of one that it lacks.

mod convert;
mod copies;

use std::collections::HashMap;

use ash::vk::{self, Format, Handle};
use vkreplay_formats::Command;
use vkreplay_formats::codec::raw;
use vkreplay_formats::dispatch::Args;
use vkreplay_formats::schema::{Class, EnumId, Field, Ty};
use vkreplay_needs::format_name;

use self::convert::Direction;
use self::copies::Copies;
use crate::device::DevicePlan;
use crate::pass::{self, Below, Pass};
use crate::walk::{self, Visitor};
use crate::{Error, Result};

/// Each format, and those with the same aspects that can stand in for it, the closest first.
const STAND_INS: [(Format, &[Format]); 5] = [
    (Format::X8_D24_UNORM_PACK32, &[Format::D32_SFLOAT]),
    (Format::D32_SFLOAT, &[Format::X8_D24_UNORM_PACK32]),
    (Format::D16_UNORM_S8_UINT, &[Format::D24_UNORM_S8_UINT, Format::D32_SFLOAT_S8_UINT]),
    (Format::D24_UNORM_S8_UINT, &[Format::D32_SFLOAT_S8_UINT]),
    (Format::D32_SFLOAT_S8_UINT, &[Format::D24_UNORM_S8_UINT]),
];

pub fn plan(plan: &mut DevicePlan<'_>) -> Result<Option<Box<dyn Pass>>> {
    if plan.is_same_device() {
        return Ok(None);
    }
    let mut formats = Formats(Vec::new());
    for (own, stand_ins) in STAND_INS {
        let fit = &plan.fit;
        let serves = |format: Format| {
            let mut images = fit.needs.images.iter().filter(|image| image.format() == own).peekable();
            // Render passes and pipelines can name a format that no image has.
            (images.peek().is_some()
                || fit.offer.format(format)[1].contains(vk::FormatFeatureFlags2::DEPTH_STENCIL_ATTACHMENT))
                && images.all(|image| fit.shortfall(plan.real, &image.with_format(format)).is_none())
        };
        if !fit.needs.used.contains(format_name(own).as_str()) || serves(own) {
            continue;
        }
        if let Some(&real) = stand_ins.iter().find(|format| serves(**format)) {
            plan.report.adapt(format_args!("{} stands in for {}", format_name(real), format_name(own)));
            plan.lower(&format_name(own));
            formats.0.push((own, real));
        }
    }
    let copies = Copies::new(&plan.fit.needs);
    Ok((!formats.0.is_empty()).then(|| Box::new(Depth { formats, images: HashMap::new(), copies }) as Box<dyn Pass>))
}

struct Depth {
    formats: Formats,
    /// The captured and the real format of each image that has a stand-in.
    images: HashMap<vk::Image, (Format, Format)>,
    copies: Copies,
}

/// Captured formats, each with its stand-in.
struct Formats(Vec<(Format, Format)>);

impl Formats {
    fn pair(&self, captured: Format) -> Option<(Format, Format)> {
        self.0.iter().copied().find(|(own, _)| *own == captured)
    }
}

fn is_format(field: &Field) -> bool {
    field.ty == Ty::Enum(EnumId::Format)
}

impl Visitor for Formats {
    unsafe fn scalars(&mut self, field: &'static Field, first: *mut u8, count: usize) {
        if is_format(field) {
            // SAFETY: `first` leads to `count` writable formats.
            for format in unsafe { raw::slice_mut(first.cast::<Format>(), count as u32) } {
                *format = self.pair(*format).map_or(*format, |(_, real)| real);
            }
        }
    }
}

impl Depth {
    unsafe fn create_image(&mut self, args: &mut Args, below: &mut Below<'_>) -> Result<u64> {
        // SAFETY: the arguments are those of `vkCreateImage`.
        unsafe {
            let pair = self.formats.pair(pass::pointee::<vk::ImageCreateInfo>(args[1])?.format);
            walk::inputs(Command::CreateImage, args, &mut self.formats);
            let returned = below.forward_raw(Command::CreateImage, args)?;
            let image = *pass::pointee(args[3])?;
            self.images.extend(pair.map(|pair| (image, pair)));
            Ok(returned)
        }
    }

    unsafe fn copy(&mut self, command: Command, args: &mut Args, below: &mut Below<'_>) -> Result<u64> {
        // SAFETY: the arguments are this command's.
        unsafe {
            let copy = copies::Copy::read(command, args)?;
            match self.images.get(&copy.image) {
                Some(&(own, real)) => {
                    let (from, to) = if copy.to_image { (own, real) } else { (real, own) };
                    self.copies.record(&copy, Direction::between(from, to), below).map(|()| pass::SUCCESS)
                }
                None => below.forward_raw(command, args),
            }
        }
    }

    unsafe fn copy_from_host(&mut self, args: &mut Args, below: &mut Below<'_>) -> Result<u64> {
        // SAFETY: the arguments are those of `vkCopyMemoryToImage`.
        unsafe {
            let info = pass::pointee::<vk::CopyMemoryToImageInfoEXT>(args[1])?;
            let mut aspects =
                raw::slice(info.p_regions, info.region_count).iter().map(|it| it.image_subresource.aspect_mask);
            match self.images.get(&info.dst_image) {
                Some((own, _)) if aspects.any(|aspect| aspect == vk::ImageAspectFlags::DEPTH) => {
                    Err(Error::lacking(format_args!("{}, for depth that the host copies in", format_name(*own))))
                }
                _ => below.forward_raw(Command::CopyMemoryToImage, args),
            }
        }
    }
}

impl Pass for Depth {
    fn claims(&self, command: Command) -> bool {
        matches!(command, Command::DestroyImage | Command::CopyMemoryToImage)
            || copies::is_copy(command)
            || self.copies.watches(command)
            || (command.def().class != Class::Query && walk::can_hold(command, &is_format))
    }

    unsafe fn call_raw(&mut self, command: Command, args: &mut Args, below: &mut Below<'_>) -> Result<u64> {
        // SAFETY: the arguments are this command's.
        unsafe {
            match command {
                Command::CreateImage => return self.create_image(args, below),
                Command::CopyMemoryToImage => return self.copy_from_host(args, below),
                Command::DestroyImage => drop(self.images.remove(&Handle::from_raw(args[1]))),
                _ if copies::is_copy(command) => return self.copy(command, args, below),
                _ => {
                    walk::inputs(command, args, &mut self.formats);
                    self.copies.watch(command, args, below);
                }
            }
            below.forward_raw(command, args)
        }
    }

    fn teardown(&mut self, below: &mut Below<'_>) -> Result<()> {
        // SAFETY: the device is idle.
        unsafe { self.copies.destroy(below.driver()) };
        Ok(())
    }
}
