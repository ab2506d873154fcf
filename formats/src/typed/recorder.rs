//! Making up encoded calls, with no driver.

use ash::vk::{self, Handle};

use super::Issuer;
use crate::codec::encode::{self, HandlesAreIds};
use crate::codec::raw;
use crate::dispatch::Args;
use crate::schema::{Class, Shape, Ty};
use crate::{Call, Command, Id, Malformed};

/// Takes [`Outgoing`](super::Outgoing) calls whose handles are ids, and keeps them encoded. Every call succeeds.
pub struct Recorder {
    device: Id,
    last_id: u32,
    calls: Vec<(Command, Vec<u32>)>,
}

impl Recorder {
    /// The objects that its calls create get the ids after `device`'s.
    pub fn new(device: Id) -> Self {
        Self { device, last_id: device.0, calls: Vec::new() }
    }

    /// The calls so far, numbered from one.
    pub fn calls(&self) -> impl DoubleEndedIterator<Item = Call<'_>> {
        self.calls.iter().enumerate().map(|(index, (command, words))| Call {
            command: *command,
            number: index as u64 + 1,
            thread: 0,
            implied: false,
            returned: true,
            words,
        })
    }

    /// Forgets the calls, but not which ids are taken.
    pub fn clear(&mut self) {
        self.calls.clear();
    }
}

impl Issuer for &mut Recorder {
    type Error = Malformed;

    fn own_device(&self) -> vk::Device {
        vk::Device::from_raw(self.device.0.into())
    }

    unsafe fn issue(self, command: Command, args: Args) -> Result<u64, Malformed> {
        let (def, base, mut words) = (command.def(), args.as_ptr().cast(), Vec::new());
        // SAFETY: the arguments are the command's, so each output has room for as many handles as its count says.
        unsafe {
            for field in def.outputs.iter().filter(|_| def.class == Class::Create) {
                let (Ty::Handle(ty), Shape::Pointer(len)) = (field.ty, field.shape) else { continue };
                for index in 0..raw::count(len, base).unwrap_or(0) {
                    self.last_id += 1;
                    let place = raw::read::<*mut u8>(base, field.offset).add(index * field.ty.size());
                    raw::write_handle(ty, place, self.last_id.into());
                }
            }
            encode::call(command, &args, 0, &mut HandlesAreIds, &mut words)?;
        }
        self.calls.push((command, words));
        Ok(0)
    }

    fn malformed(cause: Malformed) -> Malformed {
        cause
    }
}
