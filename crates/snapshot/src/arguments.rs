//! Copies of arguments, for a driver that may change what it is given.

use ash::vk::ObjectType;
use vkreplay_formats::codec::encode::{self, Namer};
use vkreplay_formats::codec::liveness::{Fact, Facts};
use vkreplay_formats::codec::native::{NativeCall, Resolver};
use vkreplay_formats::dispatch::Args;
use vkreplay_formats::{Call, Command, Id, Malformed};

use crate::script::made_up_fact;
use crate::words::call_of;

/// Numbers the handles of one call as they come.
#[derive(Default)]
struct Handles(Vec<u64>);

impl Facts for Handles {
    fn fact(&self, ty: ObjectType, _: u64) -> Fact {
        made_up_fact(ty)
    }
}

impl Namer for Handles {
    fn id(&mut self, _: ObjectType, handle: u64) -> Id {
        self.0.push(handle);
        Id(self.0.len() as u32)
    }

    fn output_id(&mut self, ty: ObjectType, handle: u64) -> Id {
        self.id(ty, handle)
    }
}

impl Resolver for Handles {
    fn handle(&self, _: ObjectType, id: Id) -> Option<u64> {
        self.0.get((id.0 as usize).checked_sub(1)?).copied()
    }
}

/// A call whose inputs are copies, which may be changed and outlast the originals. Its outputs are the caller's own.
///
/// # Safety
/// `args` must be valid for the command, which must take no template data.
pub unsafe fn with_copied_inputs(command: Command, args: &Args) -> Result<NativeCall, Malformed> {
    let (mut handles, mut words, mut copy) = (Handles::default(), Vec::new(), NativeCall::default());
    // SAFETY: the caller's promise.
    unsafe { encode::inputs(command, args, &mut handles, &mut words) }?;
    copy.decode(&Call { returned: false, ..call_of(command, &words) }, &handles)?;
    for (index, given) in args.iter().enumerate() {
        if command.def().inputs.iter().all(|input| usize::from(input.offset) / 8 != index) {
            copy.args[index] = *given;
        }
    }
    Ok(copy)
}
