//! Puts a depth format that the device has in place of one that it lacks.

mod convert;
mod copies;

use std::collections::HashMap;

use ash::vk::{self, Format};
use vkreplay_formats::schema::{Class, EnumId, Field, Ty};
use vkreplay_formats::typed::walk::{self, Visitor};
use vkreplay_formats::{Command, Trace, typed};
use vkreplay_needs::format_name;

use self::convert::Direction;
use self::copies::Copies;
use super::prescan;
use crate::pass::{Below, Call, Pass, SUCCESS};
use crate::setup::{DevicePlan, Lowered};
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
            plan.report.approximate(format_args!("{} stands in for {}", format_name(real), format_name(own)));
            plan.lower(Lowered::Format(own));
            formats.0.push((own, real));
            if plan.fit.needs.uses(Command::CopyMemoryToImage)
                && plan.fit.offer.has_feature("hostImageCopy")
                && gets_depth_from_host(plan.trace, own)
            {
                plan.report.lack_offer(for_host_copies(own));
            }
        }
    }
    let copies = Copies::new(&plan.fit.needs);
    Ok((!formats.0.is_empty()).then(|| Box::new(Depth { formats, images: HashMap::new(), copies }) as Box<dyn Pass>))
}

fn for_host_copies(format: Format) -> String {
    format!("{}, for depth that the host copies in", format_name(format))
}

fn gets_depth_from_host(trace: &Trace, format: Format) -> bool {
    let mut formats = HashMap::new();
    prescan::any(
        trace,
        |command| matches!(command, Command::CreateImage | Command::CopyMemoryToImage),
        |call| match call {
            typed::Call::CreateImage(it) => {
                formats.insert(it.image(), it.create_info().format());
                false
            }
            typed::Call::CopyMemoryToImage(it) => {
                let info = it.copy_memory_to_image_info();
                formats.get(&info.dst_image()) == Some(&format)
                    && info.regions().iter().any(|it| it.image_subresource().aspect_mask == vk::ImageAspectFlags::DEPTH)
            }
            _ => false,
        },
    )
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
    fn words(&mut self, field: &'static Field, formats: &mut [u32]) {
        for format in formats.iter_mut().filter(|_| is_format(field)) {
            *format = self.pair(Format::from_raw(*format as i32)).map_or(*format, |(_, real)| real.as_raw() as u32);
        }
    }
}

impl Pass for Depth {
    fn claims(&self, command: Command) -> bool {
        matches!(command, Command::DestroyImage | Command::CopyMemoryToImage | Command::CmdCopyMemoryToImageIndirectKHR)
            || command == Command::WriteResourceDescriptorsEXT
            || copies::is_copy(command)
            || self.copies.watches(command)
            || (command.def().class != Class::Query && walk::can_hold(command, &is_format))
    }

    fn call(&mut self, call: Call<'_>, below: &mut Below<'_>) -> Result<u64> {
        if let Some(copy) = copies::Copy::of(call) {
            let Some(&(own, real)) = self.images.get(&copy.image) else { return below.forward(call) };
            let (from, to) = if copy.to_image { (own, real) } else { (real, own) };
            return self.copies.record(&copy, Direction::between(from, to), below).map(|()| SUCCESS);
        }
        match call {
            Call::CreateImage(create) => {
                let pair = self.formats.pair(create.create_info().format());
                walk::inputs(call, &mut self.formats);
                let returned = below.forward(call)?;
                self.images.extend(pair.map(|pair| (create.image(), pair)));
                return Ok(returned);
            }
            Call::DestroyImage(call) => drop(self.images.remove(&call.image())),
            Call::CmdCopyMemoryToImageIndirectKHR(call) => {
                let info = call.copy_memory_to_image_indirect_info();
                if let Some((own, _)) = self.images.get(&info.dst_image())
                    && info.image_subresources().iter().any(|it| it.aspect_mask == vk::ImageAspectFlags::DEPTH)
                {
                    return Err(Error::lacking(format_args!("{}, for an indirect copy of depth", format_name(*own))));
                }
            }
            Call::CopyMemoryToImage(call) => {
                let info = call.copy_memory_to_image_info();
                if let Some((own, _)) = self.images.get(&info.dst_image())
                    && info.regions().iter().any(|it| it.image_subresource().aspect_mask == vk::ImageAspectFlags::DEPTH)
                {
                    return Err(Error::lacking(for_host_copies(*own)));
                }
            }
            _ => {
                walk::inputs(call, &mut self.formats);
                return self.copies.forward(call, below);
            }
        }
        below.forward(call)
    }

    fn teardown(&mut self, below: &mut Below<'_>) -> Result<()> {
        self.copies.destroy(below.driver())
    }
}
