//! Creates and destroys devices, each with its chain of passes.

use ash::vk::{Handle, ObjectType};
use vkreplay_formats::codec::native::IdsAsHandles;
use vkreplay_formats::{Call, Id, Malformed, typed};

use super::Replayer;
use super::chain::{Chain, RealDevice};
use super::instances::names;
use super::outcome::failed;
use super::table::{Object, Owner};
use crate::driver::Driver;
use crate::setup::DevicePlan;
use crate::{Cause, Error, Result, device_fault, passes};

/// Devices that may be alive at once.
const MOST_DEVICES: usize = 256;
/// Devices that are kept for the next time that the trace is played. A test suite may go through thousands.
const MOST_KEPT_DEVICES: usize = 8;

/// With several devices it is not known which one is lost, and the others must not be asked.
fn explain_loss<'a>(error: Error, drivers: impl IntoIterator<Item = &'a Driver>) -> Error {
    match Vec::from_iter(drivers)[..] {
        [driver] if error.is_device_lost() => device_fault::report(driver).into_iter().fold(error, Error::with_note),
        _ => error,
    }
}

impl Replayer {
    /// Of the calls on instances and physical devices, only `vkCreateDevice` reaches the driver.
    pub(super) fn instance_call(&mut self, call: &Call<'_>) -> Result<()> {
        self.native.decode(call, &IdsAsHandles)?;
        match self.native.view() {
            _ if failed(&self.native) => Ok(()),
            typed::Call::CreateDevice(_) => self.create_device(call, self.native.dispatched_on()),
            _ => self.instances.observe(call, &self.native, &mut self.objects),
        }
    }

    fn create_device(&mut self, call: &Call<'_>, physical: Id) -> Result<()> {
        let (instance, captured) = self.instances.of_physical(physical, &self.objects)?;
        let owner = self.chains.iter().position(Option::is_none).unwrap_or(self.chains.len());
        if owner == MOST_DEVICES {
            return Err(Malformed::Limit("devices that are alive at once").into());
        }
        let kept = self.kept_devices.iter().position(|kept| kept.created_by == self.position.call);
        if let Some(index) = kept {
            instance.real = Some(self.kept_devices[index].driver.physical.instance.clone());
        }
        let real = match &instance.real {
            Some(real) => real,
            None => {
                let wanted = self.screen.instance_extensions();
                instance.real.insert(self.setup.create_instance(
                    &instance.captured,
                    &wanted,
                    &self.options,
                    &mut self.report,
                )?)
            }
        };
        let real = self.setup.choose(real, captured, &self.options)?;
        let unplanned = self.report.clone();
        let (chain, device) = loop {
            let typed::Call::CreateDevice(create) = self.native.call() else { return Ok(()) };
            let info = create.create_info();
            let extensions = names(info.enabled_extension_names());
            let mut plan = DevicePlan {
                trace: &self.trace,
                options: &self.options,
                is_past_snapshot: self.is_past_snapshot,
                captured,
                captured_extensions: &extensions,
                real: &real,
                fit: self.setup.fit(&real),
                extensions: extensions.clone(),
                info,
                arena: &mut Default::default(),
                report: &mut self.report,
            };
            let chain = passes::plan(&mut plan, &self.screen, &self.alias_groups, &mut self.foresight)?;
            let lasting = passes::plan_lasting(&plan);
            if chain.len() + lasting.len() > Chain::MOST_PASSES {
                return Err(Error::failed("this device needs more adaptations than can be combined"));
            }
            let device = match kept {
                Some(index) => self.setup.settle(&mut plan).map(|()| self.kept_devices.swap_remove(index)),
                None => (self.setup.create_device(&mut plan)).map(|driver| RealDevice {
                    driver,
                    passes: lasting,
                    created_by: self.position.call,
                }),
            };
            let refusal = match device {
                Ok(device) => break (chain, device),
                Err(error) if matches!(error.cause(), Cause::Unsupported(_)) && !self.options.strict => error,
                Err(error) => return Err(error),
            };
            self.sieve = Some(self.setup.sift().ok_or(refusal)?);
            self.report = unplanned.clone();
            // The plan has changed the create info.
            self.native.decode(call, &IdsAsHandles)?;
        };
        if !self.device_names.contains(&real.name()) {
            self.device_names.push(real.name());
        }
        let id = self.native.outputs.first().map_or(Id::NULL, |slot| slot.id);
        let object =
            Object { handle: device.driver.api.handle().as_raw(), ty: ObjectType::DEVICE, owner: owner as Owner };
        self.chains.resize_with(self.chains.len().max(owner + 1), || None);
        self.chains[owner].insert(Chain::new(id, chain, device)).start(&mut self.report, &self.position)?;
        if id.is_object() {
            self.objects.insert(id, object, Id::NULL)?;
        }
        self.report.verdict()
    }

    pub(super) fn destroy_device(&mut self, owner: Owner) -> Result<()> {
        let Some(chain) = self.chains[owner as usize].take() else { return Ok(()) };
        let leftovers = self.objects.leftovers(owner);
        leftovers.iter().for_each(|(id, _)| self.objects.remove(*id));
        let (device, cleared) = chain.clear(&leftovers, &mut self.report, &self.position);
        let cleared = cleared.map_err(|error| explain_loss(error, [&device.driver]));
        if self.options.repeats && cleared.is_ok() && self.kept_devices.len() < MOST_KEPT_DEVICES {
            self.kept_devices.push(device);
            return Ok(());
        }
        cleared.and(device.destroy(&mut self.report, &self.position))
    }

    pub(super) fn destroy_kept_devices(&mut self) -> Result<()> {
        let kept = self.kept_devices.drain(..);
        kept.map(|device| device.destroy(&mut self.report, &self.position)).fold(Ok(()), Result::and)
    }

    /// Completes an error of the replay with its place, and with what a driver knows of it.
    #[cold]
    pub(super) fn explain(&self, error: Error) -> Error {
        explain_loss(error, self.chains.iter().flatten().map(|chain| &chain.shared.driver)).at(self.position)
    }
}
