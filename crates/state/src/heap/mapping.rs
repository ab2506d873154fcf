//! Where the bindings of a shader lead: the eleven mapping sources, taken apart into what they have in common.

use vkreplay_formats::typed::{Source, Structure, view};

/// The bits of `VkSpirvResourceTypeFlagsEXT`.
pub mod resource {
    pub const SAMPLER: u32 = 1 << 0;
    pub const SAMPLED_IMAGE: u32 = 1 << 1;
    pub const READ_ONLY_IMAGE: u32 = 1 << 2;
    pub const READ_WRITE_IMAGE: u32 = 1 << 3;
    pub const COMBINED_SAMPLED_IMAGE: u32 = 1 << 4;
    pub const UNIFORM_BUFFER: u32 = 1 << 5;
    pub const READ_ONLY_STORAGE_BUFFER: u32 = 1 << 6;
    pub const READ_WRITE_STORAGE_BUFFER: u32 = 1 << 7;
    pub const ACCELERATION_STRUCTURE: u32 = 1 << 8;
    pub const TENSOR: u32 = 1 << 9;
    pub const ALL: u32 = 0x7FFF_FFFF;
}

/// An offset in the bytes that come with a command or with a ray-tracing shader.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Inline {
    PushData(u32),
    ShaderRecord(u32),
}

/// Where the index into a heap comes from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Index {
    /// There is none.
    Constant,
    Inline(Inline),
    /// From memory, at `address_offset` from an address in push data. With `per_element`, each element of an array has an
    /// index of its own there.
    Indirect {
        push_offset: u32,
        address_offset: u32,
        per_element: bool,
    },
}

/// Which bits of that word are the index.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Part {
    Whole,
    Image,
    Sampler,
}

impl Part {
    /// How far to shift the word to the right, and which bits to keep then.
    pub fn shift_and_mask(self) -> (u32, u32) {
        match self {
            Self::Whole => (0, u32::MAX),
            Self::Image => (0, 0xF_FFFF),
            Self::Sampler => (20, 0xFFF),
        }
    }
}

/// Reads what a draw's mappings depend on. `None` is for what is not known.
pub trait Inputs {
    fn inline_word(&mut self, place: Inline) -> Option<u32>;
    fn memory_word(&mut self, address: u64) -> Option<u32>;

    fn inline_address(&mut self, place: Inline) -> Option<u64> {
        let high = match place {
            Inline::PushData(offset) => Inline::PushData(offset.checked_add(4)?),
            Inline::ShaderRecord(offset) => Inline::ShaderRecord(offset.checked_add(4)?),
        };
        Some(u64::from(self.inline_word(place)?) | u64::from(self.inline_word(high)?) << 32)
    }

    fn memory_address(&mut self, address: u64) -> Option<u64> {
        Some(u64::from(self.memory_word(address)?) | u64::from(self.memory_word(address.checked_add(4)?)?) << 32)
    }
}

/// Where descriptors lie in one heap.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Place {
    pub heap_offset: u32,
    pub array_stride: u32,
    pub index: Index,
    pub index_stride: u32,
    pub part: Part,
}

impl Place {
    /// The offset in the heap. `element` is the binding's distance from the mapping's first, plus the index in its array.
    pub fn offset(&self, element: u32, inputs: &mut impl Inputs) -> Option<u64> {
        let element = u64::from(element);
        let word = match self.index {
            Index::Constant => 0,
            Index::Inline(place) => inputs.inline_word(place)?,
            Index::Indirect { push_offset, address_offset, per_element } => {
                let offset = u64::from(address_offset) + if per_element { 4 * element } else { 0 };
                let address = inputs.inline_address(Inline::PushData(push_offset))?;
                inputs.memory_word(address.checked_add(offset)?)?
            }
        };
        let (shift, mask) = self.part.shift_and_mask();
        let by_index = u64::from(word >> shift & mask) * u64::from(self.index_stride);
        by_index.checked_add(element * u64::from(self.array_stride))?.checked_add(self.heap_offset.into())
    }
}

/// A mapping to descriptors.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Descriptors {
    /// For every resource but a combined image and sampler. A sampler by itself is in the sampler heap.
    pub single: Place,
    /// For the two halves of a combined image and sampler.
    pub image: Place,
    pub sampler: Place,
    /// Samplers come from [`Mapping::embedded_sampler`], and not from their heap.
    pub embeds_sampler: bool,
}

impl Descriptors {
    /// `packed` says that one word has the indices of both halves.
    fn new(single: Place, sampler: Place, packed: bool, embeds_sampler: bool) -> Self {
        let (image, sampler) = match packed {
            true => {
                (Place { part: Part::Image, ..single }, Place { index: single.index, part: Part::Sampler, ..sampler })
            }
            false => (single, sampler),
        };
        Self { single, image, sampler, embeds_sampler }
    }
}

/// What stands behind a mapped resource.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Backing {
    Descriptors(Descriptors),
    /// A uniform buffer is the resource heap's bytes at `heap_offset` plus a word of push data.
    HeapData {
        heap_offset: u32,
        push_offset: u32,
    },
    /// A uniform buffer is these bytes themselves.
    Data(Inline),
    /// A buffer or an acceleration structure is at the address that these bytes hold.
    Address(Inline),
    /// The same, but its address is in memory, at `address_offset` from an address in push data.
    IndirectAddress {
        push_offset: u32,
        address_offset: u32,
    },
}

impl Backing {
    fn parse<S: Source>(of: view::DescriptorSetAndBindingMappingEXT<S>) -> Option<Self> {
        let place = |heap_offset, array_stride, index, index_stride| Place {
            heap_offset,
            array_stride,
            index,
            index_stride,
            part: Part::Whole,
        };
        // The four sources with an index have the same members but for where the index is.
        macro_rules! indexed {
            ($it:ident, $indices:expr, $array_strides:expr) => {{
                let (indices, strides): ([Index; 2], [u32; 2]) = ($indices, $array_strides);
                Descriptors::new(
                    place($it.heap_offset(), strides[0], indices[0], $it.heap_index_stride()),
                    place($it.sampler_heap_offset(), strides[1], indices[1], $it.sampler_heap_index_stride()),
                    $it.use_combined_image_sampler_index(),
                    $it.embedded_sampler().is_some(),
                )
            }};
            ($it:ident, $indices:expr) => {
                indexed!($it, $indices, [$it.heap_array_stride(), $it.sampler_heap_array_stride()])
            };
        }
        macro_rules! indirect {
            ($it:ident, $per_element:expr) => {
                [($it.push_offset(), $it.address_offset()), ($it.sampler_push_offset(), $it.sampler_address_offset())]
                    .map(|(push_offset, address_offset)| Index::Indirect {
                        push_offset,
                        address_offset,
                        per_element: $per_element,
                    })
            };
        }
        let descriptors = if let Some(it) = of.constant_offset() {
            let single = place(it.heap_offset(), it.heap_array_stride(), Index::Constant, 0);
            let sampler = place(it.sampler_heap_offset(), it.sampler_heap_array_stride(), Index::Constant, 0);
            Descriptors::new(single, sampler, false, it.embedded_sampler().is_some())
        } else if let Some(it) = of.push_index() {
            indexed!(it, [it.push_offset(), it.sampler_push_offset()].map(Inline::PushData).map(Index::Inline))
        } else if let Some(it) = of.shader_record_index() {
            let offsets = [it.shader_record_offset(), it.sampler_shader_record_offset()];
            indexed!(it, offsets.map(Inline::ShaderRecord).map(Index::Inline))
        } else if let Some(it) = of.indirect_index() {
            indexed!(it, indirect!(it, false))
        } else if let Some(it) = of.indirect_index_array() {
            indexed!(it, indirect!(it, true), [0; 2])
        } else {
            return Self::without_descriptors(of);
        };
        Some(Self::Descriptors(descriptors))
    }

    fn without_descriptors<S: Source>(of: view::DescriptorSetAndBindingMappingEXT<S>) -> Option<Self> {
        let inline = |pushed: Option<u32>, in_record: Option<u32>| {
            pushed.map(Inline::PushData).or(in_record.map(Inline::ShaderRecord))
        };
        let in_heap =
            of.heap_data().map(|it| Self::HeapData { heap_offset: it.heap_offset(), push_offset: it.push_offset() });
        let indirect = (of.indirect_address())
            .map(|it| Self::IndirectAddress { push_offset: it.push_offset(), address_offset: it.address_offset() });
        let data = inline(of.push_data_offset(), of.shader_record_data_offset()).map(Self::Data);
        let address = inline(of.push_address_offset(), of.shader_record_address_offset()).map(Self::Address);
        in_heap.or(indirect).or(data).or(address)
    }

    /// The address of the buffer or acceleration structure, for the sources that have one.
    pub fn address(&self, inputs: &mut impl Inputs) -> Option<u64> {
        match *self {
            Self::Address(place) => inputs.inline_address(place),
            Self::IndirectAddress { push_offset, address_offset } => {
                let table = inputs.inline_address(Inline::PushData(push_offset))?;
                inputs.memory_address(table.checked_add(address_offset.into())?)
            }
            _ => None,
        }
    }

    /// Whether it is the driver, and not the shader, that follows a device address.
    pub fn follows_address(&self) -> bool {
        match self {
            Self::Descriptors(descriptors) => matches!(descriptors.single.index, Index::Indirect { .. }),
            Self::HeapData { .. } | Self::Data(_) => false,
            Self::Address(_) | Self::IndirectAddress { .. } => true,
        }
    }
}

/// A `VkDescriptorSetAndBindingMappingEXT`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Mapping {
    pub set: u32,
    pub first_binding: u32,
    pub binding_count: u32,
    /// Of [`resource`] bits.
    pub resource_mask: u32,
    pub backing: Backing,
}

impl Mapping {
    /// `None` for a source that Vulkan does not have.
    pub fn parse<S: Source>(of: view::DescriptorSetAndBindingMappingEXT<S>) -> Option<Self> {
        Some(Self {
            set: of.descriptor_set(),
            first_binding: of.first_binding(),
            binding_count: of.binding_count(),
            resource_mask: of.resource_mask(),
            backing: Backing::parse(of)?,
        })
    }

    /// Those of a pipeline's stage or of a shader object, each with its structure.
    pub fn all_of<S: Source>(
        shader: impl Structure<Source = S>,
    ) -> impl Iterator<Item = (Self, view::DescriptorSetAndBindingMappingEXT<S>)> {
        let info = shader.chained::<view::ShaderDescriptorSetAndBindingMappingInfoEXT>();
        info.into_iter().flat_map(|info| info.mappings()).filter_map(|it| Some((Self::parse(it)?, it)))
    }

    pub fn embedded_sampler<S: Source>(
        of: view::DescriptorSetAndBindingMappingEXT<S>,
    ) -> Option<view::SamplerCreateInfo<S>> {
        (of.constant_offset().and_then(|it| it.embedded_sampler()))
            .or_else(|| of.push_index()?.embedded_sampler())
            .or_else(|| of.indirect_index()?.embedded_sampler())
            .or_else(|| of.indirect_index_array()?.embedded_sampler())
            .or_else(|| of.shader_record_index()?.embedded_sampler())
    }

    /// If it maps a resource with one of these [`resource`] bits: the distance of its binding from the first.
    pub fn element_of(&self, set: u32, binding: u32, resource: u32) -> Option<u32> {
        let element = binding.checked_sub(self.first_binding).filter(|element| *element < self.binding_count)?;
        (set == self.set && self.resource_mask & resource != 0).then_some(element)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Push data has the address 0x1_0000_1000 at offset 8, and each word of memory holds two packed indices.
    struct Draw;

    impl Inputs for Draw {
        fn inline_word(&mut self, place: Inline) -> Option<u32> {
            match place {
                Inline::PushData(8) => Some(0x1000),
                Inline::PushData(12) => Some(1),
                _ => None,
            }
        }

        fn memory_word(&mut self, address: u64) -> Option<u32> {
            let word = u32::try_from(address.checked_sub(0x1_0000_1000)? / 4).ok()?;
            Some((word + 1) << 20 | word)
        }
    }

    #[test]
    fn a_packed_index_serves_both_halves_from_the_word_of_the_image() {
        let index = Index::Indirect { push_offset: 8, address_offset: 16, per_element: true };
        let image = Place { heap_offset: 1000, array_stride: 0, index, index_stride: 64, part: Part::Whole };
        let unpushed = Index::Indirect { push_offset: 0, address_offset: 0, per_element: true };
        let sampler = Place { heap_offset: 32, index: unpushed, index_stride: 16, ..image };
        let packed = Descriptors::new(image, sampler, true, false);
        assert_eq!(packed.image.offset(2, &mut Draw), Some(1000 + 6 * 64));
        assert_eq!(packed.sampler.offset(2, &mut Draw), Some(32 + 7 * 16));
        assert_eq!(packed.single.offset(2, &mut Draw), Some(1000 + (7 << 20 | 6) * 64));
        assert_eq!(Descriptors::new(image, sampler, false, false).sampler.offset(2, &mut Draw), None);
    }
}
