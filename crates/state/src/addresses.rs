//! Which buffer of a trace a device address is in.

use ash::vk::ObjectType;
use rustc_hash::FxHashMap;
use vkreplay_formats::typed::Call;
use vkreplay_formats::{Command, Id, Value};

use crate::objects::destroyed;
use crate::ranges::{Holder, RangeIndex, sized};

/// The live buffers that have an address. It serves [`Effect::by_buffer`](crate::effects::Effect::by_buffer).
#[derive(Default)]
pub struct AddressBook {
    sizes: FxHashMap<Id, u64>,
    buffers: RangeIndex<Id>,
}

impl AddressBook {
    /// The commands for [`AddressBook::observe`].
    pub fn follows(command: Command) -> bool {
        matches!(command, Command::CreateBuffer | Command::GetBufferDeviceAddress | Command::DestroyBuffer)
    }

    pub fn observe(&mut self, call: Call<Value<'_>>) {
        match call {
            Call::CreateBuffer(create) => {
                self.buffers.remove(create.buffer());
                self.sizes.insert(create.buffer(), create.create_info().size());
            }
            Call::GetBufferDeviceAddress(query) => {
                let (buffer, address) = (query.info().buffer(), call.value().result().u64());
                if let Some(size) = self.sizes.get(&buffer).filter(|_| address != 0) {
                    self.buffers.insert(buffer, sized(address, *size));
                }
            }
            Call::DestroyBuffer(_) => {
                for (_, buffer) in destroyed(call).filter(|(ty, _)| *ty == ObjectType::BUFFER) {
                    self.sizes.remove(&buffer);
                    self.buffers.remove(buffer);
                }
            }
            _ => {}
        }
    }

    /// A buffer that holds all these bytes, or else the first of them, and their offset in it.
    pub fn find(&self, address: u64, size: u64) -> Option<(Id, u64)> {
        let holder = Holder::nearest(self.buffers.holding(address, size)).or_else(|| self.buffers.furthest(address))?;
        Some((holder.key, holder.offset))
    }
}
