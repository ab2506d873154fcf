//! Has this device write each descriptor that the program had written, once.

use vkreplay_formats::typed::Decoded;
use vkreplay_state::heap::Kind;
use vkreplay_state::opaque::{self, Described, Request};

use super::meanings::is_zero;
use super::raw;
use super::state::DescriptorHeaps;
use crate::Result;
use crate::pass::{Below, Call};

/// An image of several planes, or a subsampled one, may take this many descriptors in a row.
const MOST_PIECES: usize = 4;

impl DescriptorHeaps {
    /// The call's outputs have the captured descriptors.
    pub(super) fn learn_descriptors(&mut self, call: Call<'_>, below: &mut Below<'_>) -> Result<()> {
        for (described, room) in opaque::written(call) {
            let mut request = described.request();
            if let Described::Sampler(sampler) = described {
                // A colour that was given up comes back with another index.
                request.details ^= u64::from(self.borders.translate(sampler, below)?);
            }
            let (kind, captured) = (Kind::of(request.ty) as usize, self.captured.descriptor(request.ty, room));
            if !captured.is_empty() && !self.meanings[kind].knows(captured, &request, &self.buffers) {
                self.learn_descriptor(described, request, room, below)?;
            }
        }
        Ok(())
    }

    fn learn_descriptor(
        &mut self,
        described: Described<Decoded<'_>>,
        request: Request,
        captured: &[u8],
        below: &mut Below<'_>,
    ) -> Result<()> {
        let (ty, kind) = (request.ty, Kind::of(request.ty) as usize);
        let (size, real_size) = (self.captured.descriptor(ty, captured).len(), self.real.of(ty).max(1) as usize);
        let spread = self.layouts[kind].spread.as_ref();
        if spread.is_some_and(|spread| spread.first(ty).is_none()) {
            below.report.lack("the captured layout of heaps, for descriptors of a vendor's own type");
            return Ok(());
        }
        if let Some(least) = self.alignments.unmet(&request) {
            below.report.lack(format_args!(
                "heap descriptors of type {ty:?} at addresses that are no multiples of {least}; capture with --for this device"
            ));
            return Ok(());
        }
        // Words, because drivers write through aligned pointers. What a like driver leaves alone keeps its captured bytes.
        let (is_alike, mut words) =
            (spread.is_none() && size == real_size, vec![0u64; (MOST_PIECES * real_size).div_ceil(8)]);
        if is_alike {
            let length = captured.len().min(MOST_PIECES * size);
            bytemuck::cast_slice_mut(&mut words)[..length].copy_from_slice(&captured[..length]);
        }
        raw::write_descriptor(described, &mut words, below)?;
        let real: &[u8] = bytemuck::cast_slice(&words);
        if !is_alike && !is_zero(&real[real_size..]) {
            below.report.lack("the captured layout of heaps, for an image that takes several descriptors");
        }
        let pieces =
            captured.chunks_exact(size).zip(real.chunks_exact(real_size)).take(if is_alike { MOST_PIECES } else { 1 });
        for (index, (captured, real)) in
            (0..).zip(pieces).filter(|(index, (captured, real))| *index == 0 || captured != real)
        {
            let request = Request { details: request.details.wrapping_add(index), ..request };
            if !self.is_same_device && self.meanings[kind].has_rival(ty, captured, real, &self.buffers) {
                below.report.warn(
                    "two image descriptors that had the same bytes in capture differ on this device, as for two layouts \
                     or aliased images; heaps get the one that was written last",
                );
            }
            self.meanings[kind].learn(captured, request, real, &self.buffers);
        }
        Ok(())
    }
}
