//! Translates device addresses where they are used. Memory and push constants keep the captured ones.
//!
//! Arguments are translated here, shaders are rewritten in [`shaders`] to look pointers up in the [`tables`], and
//! [`rays`] gives the device translated copies of the instances and binding tables that it reads by itself. Lower
//! passes see real addresses only.
//!
//! Where [`capture_replay`] addresses put buffers where they were, shaders are left as they are.

mod capture_replay;
mod groups;
mod kernel;
mod rays;
mod shaders;
mod space;
mod tables;

use ash::vk::{self, Handle};
use vkreplay_formats::Command;
use vkreplay_formats::dispatch::Args;
use vkreplay_formats::schema::{Class, Field, Ty};

use self::rays::Rays;
use self::space::Space;
use crate::buffers::{Buffers, Event};
use crate::device::DevicePlan;
use crate::pass::{self, Below, Pass, SUCCESS};
use crate::{Result, walk};

pub fn plan(plan: &mut DevicePlan<'_>) -> Result<Option<Box<dyn Pass>>> {
    let enables = |extension: &str| plan.captured_extensions.iter().any(|enabled| enabled == extension);
    let by_extension = enables("VK_KHR_buffer_device_address") || enables("VK_EXT_buffer_device_address");
    let (traces_rays, is_nvidias) = (enables("VK_KHR_acceleration_structure"), enables("VK_NV_ray_tracing"));
    let in_core = plan.chained::<vk::PhysicalDeviceVulkan12Features>().is_some_and(|it| it.buffer_device_address != 0)
        || plan
            .chained::<vk::PhysicalDeviceBufferDeviceAddressFeatures>()
            .is_some_and(|it| it.buffer_device_address != 0);
    if !(by_extension || in_core || is_nvidias) {
        return Ok(None);
    }
    let rays = traces_rays.then(|| Rays::new(plan.is_same_device(), plan.enables("VK_KHR_ray_tracing_pipeline")));
    let (space, has_int64) = (Space::new(capture_replay::plan(plan)), shaders::plan(plan));
    Ok(Some(Box::new(Addresses { space, rays, has_int64 })))
}

struct Addresses {
    has_int64: bool,
    space: Space,
    rays: Option<Rays>,
}

struct Translator<'a, 'b> {
    space: &'a Space,
    below: &'a mut Below<'b>,
}

impl walk::Visitor for Translator<'_, '_> {
    unsafe fn scalars(&mut self, field: &'static Field, first: *mut u8, count: usize) {
        if field.ty != Ty::Address {
            return;
        }
        // SAFETY: the walk's promise.
        for address in unsafe { std::slice::from_raw_parts_mut(first.cast::<u64>(), count) } {
            let is_structure = field.name == "accelerationStructure";
            let real = if is_structure { self.space.real_structure(*address) } else { self.space.real(*address) };
            // An address of nothing is one that Vulkan ignores, or the program's own fault.
            if let Some(real) = real {
                *address = real;
                self.below.report.count("device addresses relocated in arguments", 1);
            }
        }
    }
}

impl Addresses {
    /// Takes in what the capturing device answered, whoever asked.
    unsafe fn learn(&mut self, command: Command, args: &Args, below: &mut Below<'_>) -> Result<()> {
        let Some(captured) = below.captured.map(|call| call.result).filter(|address| *address != 0) else {
            return Ok(());
        };
        // SAFETY: the arguments are this command's.
        unsafe {
            match command {
                Command::GetBufferDeviceAddress => self.space.add_buffer(
                    pass::pointee::<vk::BufferDeviceAddressInfo>(args[1])?.buffer,
                    captured,
                    below,
                ),
                Command::GetAccelerationStructureDeviceAddressKHR => {
                    let info = pass::pointee::<vk::AccelerationStructureDeviceAddressInfoKHR>(args[1])?;
                    self.space.add_structure(info.acceleration_structure, captured, below)
                }
                _ => Ok(()),
            }
        }
    }
}

fn is_address_query(command: Command) -> bool {
    matches!(command, Command::GetBufferDeviceAddress | Command::GetAccelerationStructureDeviceAddressKHR)
}

impl Pass for Addresses {
    fn claims(&self, command: Command) -> bool {
        let takes_addresses = || walk::can_hold(command, &|field| field.ty == Ty::Address);
        Buffers::follows(command)
            || command == Command::AllocateMemory
            || is_address_query(command)
            || shaders::follows(command)
            || matches!(command, Command::GetDescriptorEXT | Command::GetAccelerationStructureHandleNV)
            || self.rays.is_some() && Rays::follows(command)
            || command.def().class == Class::Record && takes_addresses()
    }

    unsafe fn call_raw(&mut self, command: Command, args: &mut Args, below: &mut Below<'_>) -> Result<u64> {
        // SAFETY: the arguments are this command's.
        unsafe {
            if is_address_query(command) {
                self.learn(command, args, below)?;
                // A higher pass that asks for itself gets an address that both tables leave alone.
                return below.captured.map_or_else(|| below.forward_raw(command, args), |call| Ok(call.result));
            }
            if Buffers::follows(command) || command == Command::AllocateMemory {
                let makes = matches!(command, Command::CreateBuffer | Command::AllocateMemory);
                let (asks_for_address, out) =
                    (makes && capture_replay::prepare(command, args, self.space.keeps_addresses)?, args[3]);
                for event in self.space.buffers.forward(command, args, below).map_err(capture_replay::explain)? {
                    if let Event::Gone(buffer) = event {
                        self.space.remove_buffer(&buffer, below.driver())?;
                    }
                }
                if asks_for_address && command == Command::CreateBuffer {
                    self.space.kept.insert(*pass::pointee(out)?);
                }
                return Ok(SUCCESS);
            }
            match command {
                Command::GetAccelerationStructureHandleNV => {
                    below.report.lack("a translation of VK_NV_ray_tracing's handles, which replay has only for KHR");
                    return Ok(SUCCESS);
                }
                Command::DestroyAccelerationStructureKHR => {
                    self.space.remove_structure(Handle::from_raw(args[1]), below.driver())?;
                }
                Command::CmdBindPipeline | Command::BeginCommandBuffer => {}
                _ if shaders::follows(command) => {
                    shaders::rewrite(command, args, &mut self.space, self.has_int64, below)?
                }
                _ => walk::inputs(command, args, &mut Translator { space: &self.space, below }),
            }
            match &mut self.rays {
                Some(rays) if Rays::follows(command) => rays.call(command, args, &mut self.space, below),
                _ => below.forward_raw(command, args),
            }
        }
    }

    unsafe fn implied_raw(&mut self, command: Command, args: &mut Args, below: &mut Below<'_>) -> Result<()> {
        // SAFETY: the caller's promise.
        unsafe {
            self.learn(command, args, below)?;
            below.implied_raw(command, args)
        }
    }

    fn teardown(&mut self, below: &mut Below<'_>) -> Result<()> {
        // SAFETY: the device is idle, and nothing comes after this.
        unsafe {
            self.rays.iter_mut().for_each(|rays| rays.destroy(below.driver()));
            self.space.destroy(below.driver());
        }
        Ok(())
    }
}
