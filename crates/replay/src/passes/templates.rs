//! Turns the writes that the decoder leaves in a template update into the data that the driver reads.

use ash::vk;
use rustc_hash::FxHashMap;
use vkreplay_formats::Command;
use vkreplay_formats::codec::raw;
use vkreplay_formats::codec::template::{self, TemplateWrites};
use vkreplay_formats::dispatch::Args;

use crate::device::DevicePlan;
use crate::pass::{self, Below, Pass};
use crate::{Error, Result};

pub fn plan(_: &mut DevicePlan<'_>) -> Result<Option<Box<dyn Pass>>> {
    Ok(Some(Box::<Templates>::default()))
}

#[derive(Default)]
struct Templates {
    entries: FxHashMap<u64, Vec<vk::DescriptorUpdateTemplateEntry>>,
}

impl Templates {
    /// # Safety
    /// `writes` must be null or the decoder's `pData`.
    unsafe fn data(&self, template: u64, writes: u64, below: &mut Below<'_>) -> Result<u64> {
        // SAFETY: the caller's promise; the entries were packed when the template was created.
        let data = self.entries.get(&template).and_then(|entries| unsafe {
            let none = TemplateWrites { count: 0, writes: std::ptr::null() };
            template::scatter(
                entries,
                (writes as *const TemplateWrites).as_ref().copied().unwrap_or(none),
                below.arena(),
            )
        });
        data.map(|data| data as u64).ok_or_else(|| Error::invalid("the descriptors do not match their update template"))
    }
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

    unsafe fn call_raw(&mut self, command: Command, args: &mut Args, below: &mut Below<'_>) -> Result<u64> {
        // SAFETY: the arguments are this command's.
        unsafe {
            match command {
                Command::CreateDescriptorUpdateTemplate => {
                    let info = pass::pointee::<vk::DescriptorUpdateTemplateCreateInfo>(args[1])?;
                    let entries = raw::slice_mut(info.p_descriptor_update_entries, info.descriptor_update_entry_count);
                    template::pack(entries);
                    let entries = entries.to_vec();
                    let returned = below.forward_raw(command, args)?;
                    self.entries.insert(*pass::pointee(args[3])?, entries);
                    return Ok(returned);
                }
                Command::DestroyDescriptorUpdateTemplate => drop(self.entries.remove(&args[1])),
                Command::UpdateDescriptorSetWithTemplate => args[3] = self.data(args[2], args[3], below)?,
                Command::CmdPushDescriptorSetWithTemplate => args[4] = self.data(args[1], args[4], below)?,
                _ => {
                    let info = pass::pointee::<vk::PushDescriptorSetWithTemplateInfoKHR>(args[1])?;
                    let template = vk::Handle::as_raw(info.descriptor_update_template);
                    info.p_data = self.data(template, info.p_data as u64, below)? as *const _;
                }
            }
            below.forward_raw(command, args)
        }
    }
}
