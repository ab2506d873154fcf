//! Translates device addresses where they are used. Memory and push constants keep the captured ones.
//!
//! Arguments are translated here, shaders are rewritten in [`shaders`] to look pointers up in the [`tables`], and
//! [`rays`] and [`streams`] give the device translated copies of the instances, binding tables and commands that it
//! reads by itself. Lower passes see real addresses only.
//!
//! Acceleration [`structures`] may get storage of replay's own.
//!
//! Where [`capture_replay`] addresses put buffers where they were, shaders are left as they are.

mod capture_replay;
mod groups;
mod jobs;
mod kernel;
mod lookups;
mod rays;
mod shaders;
mod space;
mod streams;
mod structures;
mod tables;

use std::rc::Rc;

use ash::vk;
use vkreplay_formats::Command;
use vkreplay_formats::schema::{Class, Field, Ty};
use vkreplay_formats::typed::{Decoded, walk};

use self::jobs::Jobs;
pub use self::lookups::Lookups;
use self::rays::Rays;
use self::space::Space;
use self::streams::{Streams, Tools};
pub use self::structures::Demands;
use self::structures::Storage;
use super::address_commands::{BARRIERS, has_address_barriers};
use crate::Result;
use crate::buffers::{Buffers, Event};
use crate::pass::{Below, Call, Pass, SUCCESS, Structure, view};
use crate::setup::DevicePlan;

pub fn plan(
    plan: &mut DevicePlan<'_>,
    lookups: &Lookups,
    demands: &mut Option<Rc<Demands>>,
) -> Result<Option<Box<dyn Pass>>> {
    let enables = |extension: &str| plan.captured_extensions.iter().any(|enabled| enabled == extension);
    let by_extension = enables("VK_KHR_buffer_device_address") || enables("VK_EXT_buffer_device_address");
    let (traces_rays, is_nvidias) = (enables("VK_KHR_acceleration_structure"), enables("VK_NV_ray_tracing"));
    let in_core =
        plan.info.chained::<view::PhysicalDeviceVulkan12Features>().is_some_and(|it| it.buffer_device_address())
            || plan
                .info
                .chained::<view::PhysicalDeviceBufferDeviceAddressFeatures>()
                .is_some_and(|it| it.buffer_device_address());
    if !(by_extension || in_core || is_nvidias) {
        return Ok(None);
    }
    let rays = traces_rays.then(|| Rays::new(plan));
    let usage = traces_rays.then(|| Rays::usage(plan.enables("VK_KHR_ray_tracing_pipeline")));
    let jobs = Jobs::new(usage.unwrap_or(vk::BufferUsageFlags::empty()));
    let follow_addresses = shaders::follow_addresses(plan);
    let (space, has_int64) = (Space::new(capture_replay::plan(plan, follow_addresses)), shaders::plan(plan));
    let (streams, has_barriers) = (Streams::plan(plan, space.keeps_addresses), has_address_barriers(plan));
    let storage = Storage::plan(plan, demands);
    let lookups = lookups::maps_addresses(&plan.fit.needs).then(|| lookups.clone());
    let inherits_heaps = plan.fit.needs.structures.contains("VkCommandBufferInheritanceDescriptorHeapInfoEXT");
    Ok(Some(Box::new(Addresses {
        space,
        storage,
        jobs,
        rays,
        streams,
        has_int64,
        has_barriers,
        lookups,
        inherits_heaps,
    })))
}

struct Addresses {
    has_int64: bool,
    /// Whether a barrier can name addresses. Barriers are frequent, so they are left alone otherwise.
    has_barriers: bool,
    space: Space,
    jobs: Jobs,
    storage: Option<Storage>,
    rays: Option<Rays>,
    streams: Option<Streams>,
    lookups: Option<Lookups>,
    inherits_heaps: bool,
}

struct Translator<'a, 'b> {
    space: &'a Space,
    below: &'a mut Below<'b>,
}

impl Translator<'_, '_> {
    /// An address of nothing is one that Vulkan ignores, or the program's own fault, and stays as it is.
    fn replace(&mut self, address: &mut u64, real: Option<u64>) {
        if let Some(real) = real {
            *address = real;
            self.below.report.count("device addresses relocated in arguments", 1);
        }
    }

    fn call(&mut self, call: Call<'_>) {
        // Descriptors are the only arguments that have the address of an acceleration structure and not of a buffer.
        if let Call::WriteResourceDescriptorsEXT(call) = call {
            for info in call.resources() {
                let Some(range) = info.address_range().or_else(|| Some(info.texel_buffer()?.address_range())) else {
                    continue;
                };
                let (mut address, is_structure) =
                    (range.address(), info.ty() == vk::DescriptorType::ACCELERATION_STRUCTURE_KHR);
                let real = if is_structure { self.space.real_structure(address) } else { self.space.real(address) };
                self.replace(&mut address, real);
                range.set_address(address);
            }
            return;
        }
        if let Call::GetDescriptorEXT(call) = call
            && let info = call.descriptor_info()
            && let Some(mut address) = info.acceleration_structure()
        {
            let real = self.space.real_structure(address);
            self.replace(&mut address, real);
            return info.edit(|info| info.data.acceleration_structure = address);
        }
        walk::inputs(call, self);
    }
}

impl walk::Visitor for Translator<'_, '_> {
    fn longs(&mut self, field: &'static Field, addresses: &mut [u64]) {
        if field.ty == Ty::Address {
            addresses.iter_mut().for_each(|address| self.replace(address, self.space.real(*address)));
        }
    }
}

impl Addresses {
    /// Takes in what the capturing device answered, whoever asked.
    fn learn(&mut self, call: Call<'_>, below: &mut Below<'_>) -> Result<()> {
        let Some(captured) = below.captured.map(|call| call.result).filter(|address| *address != 0) else {
            return Ok(());
        };
        match call {
            Call::GetBufferDeviceAddress(call) => self.space.add_buffer(call.info().buffer(), captured, below),
            Call::GetAccelerationStructureDeviceAddressKHR(call) => {
                self.space.add_structure(call.info().acceleration_structure(), captured, below)
            }
            _ => Ok(()),
        }
    }

    fn follow_buffers(&mut self, call: Call<'_>, below: &mut Below<'_>) -> Result<u64> {
        for event in self.space.buffers.forward(call, below).map_err(capture_replay::explain)? {
            if let Event::Gone(buffer) = event {
                self.space.remove_buffer(&buffer, below.driver())?;
                self.storage.iter_mut().for_each(|storage| storage.release(below.position.call));
            }
        }
        Ok(SUCCESS)
    }

    fn create_buffer(&mut self, call: view::CreateBuffer<Decoded<'_>>, below: &mut Below<'_>) -> Result<u64> {
        let asks_for_address = capture_replay::prepare_buffer(call.create_info(), self.space.keeps_addresses);
        self.follow_buffers(call.into(), below)?;
        self.space.kept.extend(asks_for_address.then(|| call.buffer()));
        Ok(SUCCESS)
    }

    fn create_structure(
        &mut self,
        call: view::CreateAccelerationStructureKHR<Decoded<'_>>,
        below: &mut Below<'_>,
    ) -> Result<u64> {
        let buffer = call.create_info().buffer();
        self.storage.iter_mut().try_for_each(|storage| storage.place(call.create_info(), below))?;
        let returned = self.send(call.into(), below)?;
        self.space.new_structures.insert(call.acceleration_structure(), buffer);
        Ok(returned)
    }

    fn write_structure(&mut self, call: Call<'_>, below: &mut Below<'_>) -> Result<u64> {
        let commands = call.command_buffer().unwrap_or_default();
        Translator { space: &self.space, below }.call(call);
        let returned = self.send(call, below)?;
        if self.storage.is_some() {
            structures::publish(commands, below)?;
        }
        Ok(returned)
    }

    /// The call's addresses must be real ones already.
    fn send(&mut self, call: Call<'_>, below: &mut Below<'_>) -> Result<u64> {
        let (command, jobs, space) = (call.command(), &mut self.jobs, &mut self.space);
        match (&mut self.rays, &mut self.streams) {
            (Some(rays), _) if Rays::follows(command) => rays.call(call, space, jobs, below),
            (rays, Some(streams)) if streams.follows(command) => {
                streams.call(call, &mut Tools { jobs, space, groups: rays.as_ref().map(|rays| &rays.groups) }, below)
            }
            _ => jobs.call(call, below),
        }
    }
}

fn is_address_query(command: Command) -> bool {
    matches!(command, Command::GetBufferDeviceAddress | Command::GetAccelerationStructureDeviceAddressKHR)
}

impl Pass for Addresses {
    fn claims(&self, command: Command) -> bool {
        let takes_addresses = || {
            (self.has_barriers || !BARRIERS.contains(&command))
                && walk::can_hold(command, &|field| field.ty == Ty::Address)
        };
        let has_jobs = self.rays.is_some() || self.streams.as_ref().is_some_and(Streams::has_jobs);
        Buffers::follows(command)
            || command == Command::AllocateMemory
            || is_address_query(command)
            || shaders::follows(command)
            || matches!(command, Command::GetDescriptorEXT | Command::GetAccelerationStructureHandleNV)
            || command == Command::WriteResourceDescriptorsEXT
            || self.inherits_heaps && command == Command::BeginCommandBuffer
            || self.rays.is_some() && Rays::follows(command)
            || self.streams.as_ref().is_some_and(|streams| streams.follows(command))
            || has_jobs && Jobs::follows(command)
            || command.def().class == Class::Record && takes_addresses()
    }

    fn start(&mut self, below: &mut Below<'_>) -> Result<()> {
        if let Some(lookups) = &self.lookups {
            lookups.set(self.space.roots(below.driver())?, self.space.keeps_addresses);
        }
        Ok(())
    }

    fn call(&mut self, call: Call<'_>, below: &mut Below<'_>) -> Result<u64> {
        let command = call.command();
        match call {
            _ if is_address_query(command) => {
                self.learn(call, below)?;
                // A higher pass that asks for itself gets an address that both tables leave alone.
                return below.captured.map_or_else(|| below.forward(call), |call| Ok(call.result));
            }
            // No descriptor buffer is ever bound. The driver would write its own size into room for the captured one.
            Call::GetDescriptorEXT(_) if !below.is_claimed(command) => return Ok(SUCCESS),
            Call::CreateBuffer(call) => return self.create_buffer(call, below),
            Call::AllocateMemory(allocate) => {
                capture_replay::prepare_memory(allocate.allocate_info(), self.space.keeps_addresses);
                return self.follow_buffers(call, below);
            }
            _ if Buffers::follows(command) => return self.follow_buffers(call, below),
            Call::GetAccelerationStructureHandleNV(_) => {
                below.report.lack("a translation of VK_NV_ray_tracing's handles, which replay has only for KHR");
                return Ok(SUCCESS);
            }
            Call::CreateAccelerationStructureKHR(call) => return self.create_structure(call, below),
            Call::DestroyAccelerationStructureKHR(call) => {
                self.space.new_structures.remove(&call.acceleration_structure());
            }
            _ if structures::is_write(command) => return self.write_structure(call, below),
            // These are frequent, and have no address.
            Call::CmdBindPipeline(_) => {}
            Call::BeginCommandBuffer(_) if !self.inherits_heaps => {}
            _ if shaders::follows(command) => shaders::rewrite(call, &mut self.space, self.has_int64, below)?,
            _ => Translator { space: &self.space, below }.call(call),
        }
        self.send(call, below)
    }

    fn implied(&mut self, call: Call<'_>, below: &mut Below<'_>) -> Result<()> {
        self.learn(call, below)?;
        below.implied(call)
    }

    fn teardown(&mut self, below: &mut Below<'_>) -> Result<()> {
        self.space.destroy(below.driver());
        self.storage.iter_mut().try_for_each(|storage| storage.destroy(below.driver()))?;
        self.streams.iter_mut().try_for_each(|streams| streams.destroy(below.driver()))?;
        self.jobs.destroy(below.driver())
    }
}
