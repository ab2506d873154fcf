//! Giving a driver the data of a descriptor update template, which a decoded call has as writes.

use ash::vk;

use super::source::Decoded;
use super::structure::Structure;
use super::{Call, view};
use crate::codec::arena::Arena;
use crate::codec::template::{self, TemplateWrites};
use crate::dispatch::{Args, pointer};

/// A template whose entries lie one after another, whatever offsets and strides the program gave them.
pub struct PackedTemplate(Vec<vk::DescriptorUpdateTemplateEntry>);

impl PackedTemplate {
    /// Changes the create info to match.
    pub fn new(info: view::DescriptorUpdateTemplateCreateInfo<Decoded<'_>>) -> Self {
        let mut entries = info.descriptor_update_entries().to_vec();
        template::pack(&mut entries);
        entries.iter().enumerate().for_each(|(index, entry)| info.descriptor_update_entries().set(index, *entry));
        Self(entries)
    }

    /// The arguments of an update or a push as a driver takes them; `None` if its writes do not match the entries.
    pub fn arguments(&self, call: Call<Decoded<'_>>, arena: &mut Arena) -> Option<Args> {
        let mut data = |writes: *const u8| {
            // SAFETY: the `pData` of a decoded call is null or leads to this structure, and its writes are decoded too.
            unsafe {
                let none = TemplateWrites { count: 0, writes: std::ptr::null() };
                template::scatter(&self.0, writes.cast::<TemplateWrites>().as_ref().copied().unwrap_or(none), arena)
            }
        };
        let last = match call {
            Call::UpdateDescriptorSetWithTemplate(call) => data(call.data_ptr())?,
            Call::CmdPushDescriptorSetWithTemplate(call) => data(call.data_ptr())?,
            Call::CmdPushDescriptorSetWithTemplate2(call) => {
                let mut info = call.push_descriptor_set_with_template_info().raw();
                info.p_data = data(info.p_data.cast())?.cast();
                arena.copy(&[info]).cast_const().cast()
            }
            _ => return None,
        };
        let mut args = call.args();
        args[call.command().def().inputs.last()?.offset as usize / size_of::<u64>()] = pointer(last);
        Some(args)
    }
}
