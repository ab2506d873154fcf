//! What a part of a snapshot can be needed for.

use crate::objects::Key;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Need {
    Always,
    /// The object, with its memory, its layouts and its signal state.
    Exists(Key),
    /// What it holds too: texels, bytes, descriptors or commands.
    Contents(Key),
    /// The bytes of an allocation from one offset to another.
    Bytes(Key, u64, u64),
    /// The same bytes, which an image of opaque tiling takes for its texels.
    Texels(Key, u64, u64),
    /// The tag which tells replay that an allocation has texels in the capturing driver's layout.
    RawTexels(Key),
    /// The stored range of an allocation that starts at this offset.
    Chunk(Key, u64),
    /// A buffer over all of an allocation, to fill the parts that no buffer of the program covers.
    WholeBuffer(Key),
    /// Every buffer that has a device address.
    Pointers,
    /// Every acceleration structure.
    Structures,
    /// A descriptor buffer is bound.
    DescriptorBuffers,
    /// A descriptor heap is bound.
    DescriptorHeaps,
    /// One result of `vkGetDescriptorEXT`, by its index in `Plan::descriptors`.
    Descriptor(usize),
    /// Something that could not be saved, which is worth a warning only if the frames reach it.
    Loss(Loss),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Loss {
    Bytes,
    LastWriter,
    RawTexels,
}

impl Loss {
    pub const ALL: [Self; 3] = [Self::Bytes, Self::LastWriter, Self::RawTexels];

    pub fn warning(self) -> &'static str {
        match self {
            Self::Bytes => "the frames use memory whose contents were not saved, because no buffer can be bound to it",
            Self::LastWriter => {
                "an image shares memory with another resource, and this device cannot tell which wrote it last; \
                 trim on the capturing device"
            }
            Self::RawTexels => {
                "the frames may use texels that no image holds at their start, and this device cannot read them; \
                 trim on the capturing device"
            }
        }
    }
}

/// A run of records in the snapshot.
pub struct Section {
    pub need: Need,
    pub records: usize,
    /// An index into `Plan::uploads`, if the records upload those pieces and do nothing else.
    pub upload: Option<usize>,
}
