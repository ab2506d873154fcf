//! The copy of a stream that has the real addresses.

use ash::vk;
use vkreplay_formats::typed::Decoded;

use super::state::{Streams, Tools};
use crate::pass::{Below, view};
use crate::passes::addresses::kernel::{Job, Kind};
use crate::spans::Span;
use crate::{Error, Result};

/// The most invocations that share the sequences of a list of streams.
pub const INVOCATIONS: u32 = 4096;
/// What is copied of the one sequence of a stream that has no stride.
const MOST_UNSTRIDED_BYTES: u64 = 1 << 16;

/// A row of sequences. The addresses are real ones.
pub struct Stream<'a> {
    pub address: u64,
    pub size: u64,
    pub stride: u64,
    pub most_sequences: u32,
    /// The address of their number, or zero.
    pub count: u64,
    /// The offsets in a sequence at which it has addresses.
    pub places: &'a [u32],
}

pub struct Copied {
    pub address: u64,
    pub size: u64,
    pub sequences: u32,
    /// The address of what the kernel knows of it: `Stream` in `translate.comp`.
    pub description: u64,
}

/// What the kernel finds at the head of a list of descriptions.
pub fn head_of(list: u64, length: usize) -> [u64; 2] {
    [list, length as u64]
}

impl Tools<'_> {
    /// Records the job that copies the streams of the list at `head`. It must come outside a render pass.
    pub(super) fn copy_list(
        &mut self,
        commands: vk::CommandBuffer,
        head: Span,
        invocations: u32,
        below: &mut Below<'_>,
    ) -> Result<()> {
        let buffers = self.space.roots(below.driver())?.buffers;
        let job = Job { kind: Kind::Streams, source: head.address, buffers, ..Job::default() };
        self.jobs.run(commands, &[(job, invocations.clamp(1, INVOCATIONS))], below)
    }

    pub(super) fn copy_now(&mut self, commands: vk::CommandBuffer, copy: &Copied, below: &mut Below<'_>) -> Result<()> {
        let list = self.jobs.keep(commands, &copy.description.to_ne_bytes(), below.driver())?;
        let head = self.jobs.keep(commands, bytemuck::bytes_of(&head_of(list.address, 1)), below.driver())?;
        self.copy_list(commands, head, copy.sequences, below)
    }
}

impl Streams {
    /// Makes room for a copy and describes it. Nothing is recorded yet.
    pub(super) fn describe(
        &mut self,
        commands: vk::CommandBuffer,
        stream: &Stream<'_>,
        tools: &mut Tools<'_>,
        below: &mut Below<'_>,
    ) -> Result<Copied> {
        let (stride, most) = match stream.stride {
            0 => (stream.size.clamp(1, MOST_UNSTRIDED_BYTES), stream.most_sequences.min(1)),
            stride => (stride.min(stream.size.max(1)), stream.most_sequences),
        };
        let size = stream.size.min(stride.saturating_mul(most.into()));
        let too_large = |_| Error::lacking("a translation of a stream of indirect commands that has over 4 GiB");
        let (bytes, sequences) = (u32::try_from(size).map_err(too_large)?, size.div_ceil(stride) as u32);
        let needs = vk::MemoryRequirements { size: size.max(4), alignment: 256, memory_type_bits: u32::MAX };
        let address = self.copies.take(&mut self.recordings.of(commands).copies, needs, below.driver())?;
        let addresses = [stream.address, address, stream.count];
        let numbers = [bytes, stride.min(u32::MAX.into()) as u32, sequences, stream.places.len() as u32];
        let words = [bytemuck::cast_slice(&addresses), &numbers[..], stream.places].concat();
        let description = tools.jobs.keep(commands, bytemuck::cast_slice(&words), below.driver())?.address;
        below.report.count("streams of indirect commands relocated", 1);
        Ok(Copied { address, size: needs.size, sequences, description })
    }

    /// Makes the range of an indirect copy lead to real addresses, which each of its commands has at these places.
    pub(super) fn translate_copies(
        &mut self,
        commands: vk::CommandBuffer,
        range: view::StridedDeviceAddressRangeKHR<Decoded<'_>>,
        count: u32,
        places: &[u32],
        tools: &mut Tools<'_>,
        below: &mut Below<'_>,
    ) -> Result<()> {
        if count == 0 {
            return Ok(());
        }
        if self.transfer_commands.contains(&commands) {
            return Err(Error::lacking(
                "compute shaders on a transfer queue, to relocate an indirect copy's addresses",
            ));
        }
        let (address, size, stride) = (range.address(), range.size(), range.stride());
        let stream = Stream { address, size, stride, most_sequences: count, count: 0, places };
        let copy = self.describe(commands, &stream, tools, below)?;
        range.set_address(copy.address);
        range.set_size(copy.size);
        tools.copy_now(commands, &copy, below)
    }
}
