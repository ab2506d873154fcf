//! Turns the writes that the decoder leaves in a template update into the data that the driver reads.
//!
//! Data has no typed view, so no lower pass may claim these calls, and this one hands them straight to the driver.

use ash::vk;
use rustc_hash::FxHashMap;
use vkreplay_formats::Command;
use vkreplay_formats::typed::PackedTemplate;

use crate::pass::{Below, Call, Issuer, Pass};
use crate::setup::DevicePlan;
use crate::{Error, Result};

pub fn plan(_: &mut DevicePlan<'_>) -> Result<Option<Box<dyn Pass>>> {
    Ok(Some(Box::<Templates>::default()))
}

#[derive(Default)]
struct Templates {
    all: FxHashMap<vk::DescriptorUpdateTemplate, PackedTemplate>,
}

impl Pass for Templates {
    fn claims(&self, command: Command) -> bool {
        use Command::*;
        matches!(
            command,
            CreateDescriptorUpdateTemplate
                | DestroyDescriptorUpdateTemplate
                | UpdateDescriptorSetWithTemplate
                | CmdPushDescriptorSetWithTemplate
                | CmdPushDescriptorSetWithTemplate2
        )
    }

    fn call(&mut self, call: Call<'_>, below: &mut Below<'_>) -> Result<u64> {
        let handle = match call {
            Call::CreateDescriptorUpdateTemplate(create) => {
                let (template, returned) = (PackedTemplate::new(create.create_info()), below.forward(call)?);
                self.all.insert(create.descriptor_update_template(), template);
                return Ok(returned);
            }
            Call::DestroyDescriptorUpdateTemplate(destroy) => {
                self.all.remove(&destroy.descriptor_update_template());
                return below.forward(call);
            }
            Call::UpdateDescriptorSetWithTemplate(call) => call.descriptor_update_template(),
            Call::CmdPushDescriptorSetWithTemplate(call) => call.descriptor_update_template(),
            Call::CmdPushDescriptorSetWithTemplate2(call) => {
                call.push_descriptor_set_with_template_info().descriptor_update_template()
            }
            _ => return below.forward(call),
        };
        let args = self.all.get(&handle).and_then(|template| template.arguments(call, below.arena()));
        let args = args.ok_or_else(|| Error::invalid("the descriptors do not match their update template"))?;
        // SAFETY: the arguments are a decoded call's, with data that is laid out as the driver's template says.
        unsafe { below.driver().issue(call.command(), args) }
    }
}
