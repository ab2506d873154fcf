//! Which objects an encoded call makes and ends.
//!
//! The tables of live objects stay with their users, since they hold different things: a snapshot the calls that make
//! an object again, and the inspector its name and its history.

use ash::vk::ObjectType;
use vkreplay_formats::schema::Class;
use vkreplay_formats::typed::Call;
use vkreplay_formats::{Id, Value};

/// An object among a call's outputs.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Made {
    pub ty: ObjectType,
    pub id: Id,
    /// Its place in its output, which is also that of its create info. Null handles count.
    pub index: usize,
}

/// The objects that a call creates, and those that a query hands out which `is_known` does not know, such as queues.
pub fn made(call: Call<Value<'_>>, is_known: impl Fn(ObjectType, Id) -> bool) -> Vec<Made> {
    let (def, mut made) = (call.command().def(), Vec::new());
    if !matches!(def.class, Class::Create | Class::Query) {
        return made;
    }
    for (_, output) in call.value().fields().skip(def.inputs.len()) {
        let mut index = 0;
        let mut note = |handle: Value<'_>| {
            let (ty, id) = (handle.object_type().unwrap_or_default(), handle.id());
            if id.is_object() && (def.class == Class::Create || !is_known(ty, id)) {
                made.push(Made { ty, id, index });
            }
            index += 1;
        };
        match output.object_type() {
            Some(_) => output.iter().for_each(note),
            None => output.each_handle(&mut note),
        }
    }
    made
}

/// The objects that a call destroys or frees by name. What they [own](owner) ends with them.
pub fn destroyed(call: Call<Value<'_>>) -> impl Iterator<Item = (ObjectType, Id)> {
    let handles = call.command().def().destroyed().map(|field| call.value().get(field.name));
    handles.into_iter().flat_map(Value::iter).map(|handle| (handle.object_type().unwrap_or_default(), handle.id()))
}

/// The pool or the swapchain that owns the objects which a call makes.
pub fn owner(call: Call<Value<'_>>) -> Option<(ObjectType, Id)> {
    match call {
        Call::AllocateDescriptorSets(call) => {
            Some((ObjectType::DESCRIPTOR_POOL, call.allocate_info().descriptor_pool()))
        }
        Call::AllocateCommandBuffers(call) => Some((ObjectType::COMMAND_POOL, call.allocate_info().command_pool())),
        Call::GetSwapchainImagesKHR(call) => Some((ObjectType::SWAPCHAIN_KHR, call.swapchain())),
        _ => None,
    }
}

/// The object that a call is made on: its first argument. `None` for a global command.
pub fn dispatched_on(call: Call<Value<'_>>) -> Option<(ObjectType, Id)> {
    let (_, first) = call.value().fields().next()?;
    Some((first.object_type()?, first.id()))
}
