//! What replay asks of the rewriter.

use crate::Roots;

/// The type of descriptor that a shader reads.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Class {
    Sampler,
    SampledImage,
    StorageImage,
    InputAttachment,
    UniformTexelBuffer,
    StorageTexelBuffer,
    UniformBuffer,
    StorageBuffer,
    AccelerationStructure,
    Tensor,
}

/// The descriptor at a captured offset lies at `first + offset / granule * stride` in the real heap.
#[derive(Clone, Copy, Debug)]
pub struct Spread {
    pub granule: u32,
    pub stride: u32,
    pub first: u32,
}

/// Where the descriptors of one class are.
#[derive(Clone, Copy, Debug)]
pub struct Slots {
    /// What `OpConstantSizeOfEXT` gave in capture.
    pub captured_size: u32,
    /// `None` if they are at their captured offsets.
    pub spread: Option<Spread>,
}

/// How to find an element of the array at `binding`, which has one for each `granule` bytes of the captured heap.
#[derive(Clone, Copy, Debug)]
pub struct Indexing {
    pub binding: u32,
    pub granule: u32,
    /// The binding of the uniform buffer that holds the address of the indices.
    pub address_binding: u32,
    pub address_offset: u32,
    /// Each element of the shader's array has an index of its own.
    pub per_element: bool,
    /// The index is the word shifted right, and masked.
    pub shift: u32,
    pub mask: u32,
    pub heap_offset: u32,
    pub index_stride: u32,
    pub array_stride: u32,
}

/// The sampler of a combined image and sampler that is taken apart.
#[derive(Clone, Copy, Debug)]
pub enum Sampler {
    Indexed(Indexing),
    Embedded { binding: u32 },
}

/// What becomes of a variable.
#[derive(Clone, Copy, Debug)]
pub enum Treatment {
    /// It stays as it is.
    Keep,
    /// It is at the address in the uniform buffer at this binding, or at the one that lies `indirect` bytes from there.
    Address {
        address_binding: u32,
        indirect: Option<u32>,
    },
    Indexed {
        resource: Indexing,
        sampler: Option<Sampler>,
    },
}

pub struct Plan<'a> {
    /// Each [variable](super::variables) by its id, with its new binding.
    pub variables: &'a [(u32, u32, Treatment)],
    pub roots: Roots,
    pub slots: &'a dyn Fn(Class) -> Slots,
    /// Where the captured bytes of the resource heap and of the sampler heap start in the real ones.
    pub data_offsets: [u32; 2],
}

/// What a shader does that cannot be rewritten.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("a shader that {0}")]
pub struct Unsupported(pub &'static str);

pub(super) const MALFORMED: Unsupported = Unsupported("is not well-formed SPIR-V");
