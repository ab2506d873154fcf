//! Putting implied calls into the trace.

use ash::vk;
use vkreplay_formats::container::journal::Order;
use vkreplay_formats::dispatch::Args;
use vkreplay_formats::record::kind;
use vkreplay_formats::typed::{Call, Issuer, Native};
use vkreplay_formats::{Command, Malformed};

use crate::context::Context;
use crate::names::Names;
use crate::thread::Thread;

/// `observe` sees its words first. The thread must not be in the middle of another record.
pub fn record_implied(
    context: &Context,
    thread: &mut Thread,
    call: Call<Native<'_>>,
    result: u64,
    observe: impl FnOnce(&[u32]),
) {
    let (mut names, words) = (Names::new(context, call), &mut thread.words);
    words.clear();
    match names.encode_inputs(words).and_then(|()| names.encode_outputs(result, words)) {
        Ok(()) => {
            observe(words);
            thread.publish_call(Order::Step, call.command(), kind::IMPLIED);
        }
        Err(cause) => context.capture.fail(cause),
    }
}

/// Takes calls that go into the trace and never to the driver. They tell a replay what happened outside the program.
pub struct Note<'a>(pub &'a Context, pub &'a mut Thread);

impl Issuer for Note<'_> {
    type Error = vk::Result;

    fn own_device(&self) -> vk::Device {
        self.0.own_device()
    }

    unsafe fn issue(self, command: Command, args: Args) -> Result<u64, vk::Result> {
        // SAFETY: an issuer is given arguments that are valid for the command.
        record_implied(self.0, self.1, unsafe { Call::native(command, &args) }, 0, |_| ());
        Ok(0)
    }

    fn malformed(cause: Malformed) -> vk::Result {
        <&Context>::malformed(cause)
    }
}
