//! Gives each variable of a shader a mapping of its own, into the real heaps.

use ash::vk::DescriptorType as Type;
use vkreplay_spirv::heap::{Class, Indexing, Sampler, Treatment, Variable};
use vkreplay_state::heap::{
    Backing, Descriptors, Index, Inline, Kind, Mapping, Part, Place, Sizes, descriptor_type, mapping_of,
};

use super::layout::Layout;
use super::raw::{self, Original};
use crate::{Error, Result};

const NOWHERE: Place =
    Place { heap_offset: 0, array_stride: 0, index: Index::Constant, index_stride: 0, part: Part::Whole };

/// The new mappings of one shader, and what its variables become.
pub struct Remapping<'a> {
    layouts: &'a [Layout; 2],
    captured: &'a Sizes,
    keeps_addresses: bool,
    bindings: u32,
    pub mappings: Vec<raw::Mapping>,
    pub variables: Vec<(u32, u32, Treatment)>,
    pub reads_data: bool,
}

fn narrow(number: u64) -> Result<u32> {
    u32::try_from(number)
        .map_err(|_| Error::lacking("room in 32 bits for a mapping's offsets, with its larger descriptors"))
}

fn only(image: Place, sampler: Place, embeds_sampler: bool) -> Backing {
    Backing::Descriptors(Descriptors { single: image, image, sampler, embeds_sampler })
}

/// The place of the binding that is `element` after the mapping's first.
fn advanced(mut place: Place, element: u32) -> Place {
    if let Index::Indirect { address_offset, per_element: true, .. } = &mut place.index {
        *address_offset = address_offset.wrapping_add(element.wrapping_mul(4));
    }
    Place { heap_offset: place.heap_offset.wrapping_add(element.wrapping_mul(place.array_stride)), ..place }
}

impl<'a> Remapping<'a> {
    pub fn new(layouts: &'a [Layout; 2], captured: &'a Sizes, keeps_addresses: bool) -> Self {
        let (mappings, variables) = Default::default();
        Self { layouts, captured, keeps_addresses, bindings: 0, mappings, variables, reads_data: false }
    }

    fn bind(&mut self, backing: Option<(Backing, Original<'_>)>) -> u32 {
        self.mappings.extend(backing.map(|(backing, original)| raw::Mapping::new(self.bindings, backing, original)));
        self.bindings += 1;
        self.bindings - 1
    }

    /// A place in the captured heap, as one in the real heap.
    fn real(&self, place: Place, ty: Type) -> Result<Place> {
        let Some(spread) = &self.layouts[Kind::of(ty) as usize].spread else { return Ok(place) };
        let scaled = |number: u32| u64::from(number) * spread.factor();
        Ok(Place {
            heap_offset: narrow(scaled(place.heap_offset) + spread.first(ty).unwrap_or(0))?,
            array_stride: narrow(scaled(place.array_stride))?,
            index_stride: narrow(scaled(place.index_stride))?,
            ..place
        })
    }

    /// Maps an array over the whole heap, if the index of `place` is behind an address.
    fn indexing(&mut self, place: Place, ty: Type, original: Original<'_>) -> Result<Option<Indexing>> {
        let Index::Indirect { push_offset, address_offset, per_element } = place.index else { return Ok(None) };
        let spread = self.layouts[Kind::of(ty) as usize].spread.as_ref();
        let granule = narrow(spread.map_or(self.captured.alignment(ty), |spread| spread.granule))?;
        let array = self.real(Place { array_stride: granule, ..NOWHERE }, ty)?;
        let (Place { heap_offset, index_stride, array_stride, .. }, (shift, mask)) =
            (place, place.part.shift_and_mask());
        Ok(Some(Indexing {
            binding: self.bind(Some((only(array, NOWHERE, false), original))),
            address_binding: self.bind(Some((Backing::Data(Inline::PushData(push_offset)), original))),
            granule,
            address_offset,
            per_element,
            shift,
            mask,
            heap_offset,
            index_stride,
            array_stride,
        }))
    }

    /// What stands behind the variable as it is, or what it becomes.
    fn of_descriptors(
        &mut self,
        variable: &Variable,
        (descriptors, element): (Descriptors, u32),
        original: Original<'_>,
    ) -> Result<(Option<Backing>, Treatment)> {
        let (ty, is_combined) = (descriptor_type(variable.class), variable.is_combined);
        let embeds = descriptors.embeds_sampler && (is_combined || ty == Type::SAMPLER);
        if embeds && !is_combined {
            return Ok((Some(only(NOWHERE, NOWHERE, true)), Treatment::Keep));
        }
        let own = advanced(if is_combined { descriptors.image } else { descriptors.single }, element);
        let sampler = if is_combined && !embeds { advanced(descriptors.sampler, element) } else { NOWHERE };
        let indexing = if self.keeps_addresses { None } else { self.indexing(own, ty, original)? };
        let Some(resource) = indexing else {
            return Ok((Some(only(self.real(own, ty)?, self.real(sampler, Type::SAMPLER)?, embeds)), Treatment::Keep));
        };
        let sampler = if embeds {
            Some(Sampler::Embedded { binding: self.bind(Some((only(NOWHERE, NOWHERE, true), original))) })
        } else {
            self.indexing(sampler, Type::SAMPLER, original)?.map(Sampler::Indexed)
        };
        Ok((None, Treatment::Indexed { resource, sampler }))
    }

    fn of_mapping(
        &mut self,
        variable: &Variable,
        (backing, element): (Backing, u32),
        original: Original<'_>,
    ) -> Result<(Option<Backing>, Treatment)> {
        // Acceleration structures move even where buffers do not.
        let is_structure = variable.class == Class::AccelerationStructure;
        let (place, indirect) = match backing {
            Backing::Descriptors(descriptors) => {
                return self.of_descriptors(variable, (descriptors, element), original);
            }
            Backing::HeapData { heap_offset, push_offset } => {
                self.reads_data = true;
                let heap_offset = narrow(u64::from(heap_offset) + self.layouts[Kind::Resource as usize].data_offset)?;
                return Ok((Some(Backing::HeapData { heap_offset, push_offset }), Treatment::Keep));
            }
            Backing::Address(place) if is_structure || !self.keeps_addresses => (place, None),
            Backing::IndirectAddress { push_offset, address_offset } if is_structure || !self.keeps_addresses => {
                (Inline::PushData(push_offset), Some(address_offset))
            }
            _ => return Ok((Some(backing), Treatment::Keep)),
        };
        Ok((None, Treatment::Address { address_binding: self.bind(Some((Backing::Data(place), original))), indirect }))
    }

    /// A variable with no mapping is one that the entry point does not use.
    pub fn add(&mut self, variable: &Variable, mappings: &[(Mapping, Original<'_>)]) -> Result<()> {
        let (backing, treatment) = match mapping_of(variable, mappings.iter().map(|(mapping, _)| mapping)) {
            Some((index, element)) => {
                let (mapping, original) = mappings[index];
                let (backing, treatment) = self.of_mapping(variable, (mapping.backing, element), original)?;
                (backing.zip(Some(original)), treatment)
            }
            None => (None, Treatment::Keep),
        };
        let binding = self.bind(backing);
        self.variables.push((variable.id, binding, treatment));
        Ok(())
    }
}
