//! Where the heaps that the driver gets have each captured descriptor, and the captured data.

use std::ops::Range;

use ash::vk::DescriptorType as Type;
use vkreplay_state::heap::{Bind, Sizes};

/// Offsets in mappings and in shaders have 32 bits, and some drivers take them as signed.
const MOST_BYTES: u64 = 1 << 31;
const COARSEST_GRANULE: u64 = 64;

/// What a device asks of one kind of heap.
#[derive(Clone, Copy, Debug, Default)]
pub struct Limits {
    pub alignment: u64,
    pub most: u64,
    pub reserved: u64,
    /// The same for a heap that embedded samplers are used with.
    pub reserved_with_embedded: u64,
}

/// One of the two devices.
#[derive(Clone, Copy)]
pub struct Side<'a> {
    pub sizes: &'a Sizes,
    pub limits: Limits,
}

/// What the trace does with one kind of heap.
pub struct Demand<'a> {
    pub types: &'a [Type],
    /// The size of the largest that it binds.
    pub largest: u64,
    pub may_read_data: bool,
    /// Whether bytes that were the same for two types in capture are the same here too.
    pub is_same_family: bool,
}

/// Each `granule` bytes of the captured heap have a slot of `stride` bytes, with room for a descriptor of every type.
///
/// Only a shader knows as which type it reads a descriptor, and drivers give the same bytes for several: zeros for every
/// null descriptor, or one for a uniform and a storage buffer. With a place for each, nothing has to be guessed.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Spread {
    pub granule: u64,
    pub stride: u64,
    firsts: Vec<(Type, u64)>,
}

impl Spread {
    fn new(granule: u64, types: &[Type], real: &Sizes) -> Self {
        let (mut firsts, mut end) = (Vec::new(), 0u64);
        for ty in types {
            let first = end.next_multiple_of(real.alignment(*ty));
            firsts.push((*ty, first));
            end = first + real.of(*ty);
        }
        let alignment = types.iter().map(|ty| real.alignment(*ty)).fold(granule, u64::max);
        Self { granule, stride: end.max(1).next_multiple_of(alignment), firsts }
    }

    /// Where a type is in each slot. `None` if the trace was not to have it.
    pub fn first(&self, ty: Type) -> Option<u64> {
        self.firsts.iter().find(|(other, _)| *other == ty).map(|(_, first)| *first)
    }

    /// By how much offsets and strides grow.
    pub fn factor(&self) -> u64 {
        self.stride / self.granule
    }
}

/// The layout of all real heaps of one kind. Pipelines are made for it, so it cannot depend on any one heap.
#[derive(Clone, Debug)]
pub struct Layout {
    /// `None` if descriptors lie at their captured offsets.
    pub spread: Option<Spread>,
    /// Where an unchanged copy of the captured heap starts, after the descriptors. Zero if there is none.
    pub data_offset: u64,
    /// Captured descriptors start at multiples of this.
    pub step: u64,
    /// The sizes of the shortest and the longest captured descriptor.
    pub shortest: usize,
    pub longest: u64,
    pub limits: Limits,
    captured_limits: Limits,
    /// That of the reserved range.
    alignment: u64,
}

impl Layout {
    /// `Err` has the size that the largest heap would need.
    pub fn choose(demand: &Demand<'_>, captured: Side<'_>, real: Side<'_>) -> Result<Self, u64> {
        let (types, most) = (demand.types, real.limits.most.min(MOST_BYTES));
        let sizes = || types.iter().map(|ty| captured.sizes.of(*ty).max(1));
        let plain = Self {
            spread: None,
            data_offset: 0,
            step: types.iter().map(|ty| captured.sizes.alignment(*ty)).min().unwrap_or(COARSEST_GRANULE),
            shortest: sizes().min().unwrap_or(1) as usize,
            longest: sizes().max().unwrap_or(1),
            limits: real.limits,
            captured_limits: captured.limits,
            alignment: [Type::SAMPLER, Type::SAMPLED_IMAGE, Type::UNIFORM_BUFFER]
                .map(|ty| real.sizes.alignment(ty))
                .into_iter()
                .fold(256, u64::max),
        };
        let size = |layout: &Self| layout.end(demand.largest).saturating_add(real.limits.reserved_with_embedded);
        let with_data = |spread: Option<Spread>| {
            let mut layout = Self { spread, ..plain.clone() };
            if demand.may_read_data {
                layout.data_offset = layout.end(demand.largest.max(1));
            }
            layout
        };
        let fits_in_place = types.iter().all(|ty| {
            real.sizes.of(*ty) <= captured.sizes.of(*ty) && real.sizes.alignment(*ty) <= captured.sizes.alignment(*ty)
        });
        let is_alike = demand.is_same_family && types.iter().all(|ty| real.sizes.of(*ty) == captured.sizes.of(*ty));
        // A coarser granule serves as long as no descriptor turns up inside one.
        let granules = std::iter::successors(Some(plain.step), |it| (*it < COARSEST_GRANULE).then_some(it * 2));
        let mut spreads = granules.map(|granule| with_data(Some(Spread::new(granule, types, real.sizes))));
        let finest = spreads.next().filter(|_| !(fits_in_place && is_alike));
        match finest {
            Some(finest) if size(&finest) <= most => Ok(finest),
            _ if fits_in_place => Ok(Some(with_data(None)).filter(|it| size(it) <= most).unwrap_or(plain.clone())),
            finest => spreads.find(|it| size(it) <= most).ok_or_else(|| finest.as_ref().map_or(u64::MAX, size)),
        }
    }

    /// Where the descriptors and the data of a captured heap of this size end.
    fn end(&self, size: u64) -> u64 {
        let end = match &self.spread {
            _ if self.data_offset != 0 => self.data_offset.saturating_add(size),
            Some(spread) => size.div_ceil(spread.granule).saturating_mul(spread.stride),
            None => size,
        };
        end.min(u64::MAX / 2).next_multiple_of(self.alignment)
    }

    /// Whether the descriptors of a captured heap end before the data start.
    pub fn has_room_for(&self, size: u64) -> bool {
        self.data_offset == 0 || Self { data_offset: 0, ..self.clone() }.end(size) <= self.data_offset
    }

    /// The size of the real heap, and its reserved range.
    pub fn extent(&self, captured: &Bind) -> (u64, Range<u64>) {
        let reserved = captured.reserved.end - captured.reserved.start;
        let needed = match reserved >= self.captured_limits.reserved_with_embedded {
            true => self.limits.reserved_with_embedded.max(self.limits.reserved),
            false => self.limits.reserved,
        };
        let end = self.end(captured.size);
        // The program's heap may be as large as this device allows.
        if self.spread.is_none() && reserved >= needed && captured.reserved.end <= captured.size {
            (if self.data_offset == 0 { captured.size } else { end }, captured.reserved.clone())
        } else {
            (end + needed, end..end + needed)
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const TYPES: [Type; 2] = [Type::SAMPLED_IMAGE, Type::UNIFORM_BUFFER];

    /// A device that has no alignments.
    fn sizes(image: u64, buffer: u64) -> Sizes {
        let mut sizes = Sizes::default();
        TYPES.into_iter().zip([image, buffer]).for_each(|(ty, size)| sizes.set_exact(ty, size));
        sizes
    }

    fn choose(captured: &Sizes, real: &Sizes, most: u64, is_same_family: bool) -> Result<Layout, u64> {
        let demand = Demand { types: &TYPES, largest: 1024, may_read_data: true, is_same_family };
        let side = |sizes| Side { sizes, limits: Limits { most, ..Limits::default() } };
        Layout::choose(&demand, side(captured), side(real))
    }

    #[test]
    fn descriptors_stay_in_place_on_a_like_device_and_the_data_follow_if_there_is_room() {
        let like = sizes(32, 16);
        let placed = |most| choose(&like, &like, most, true).map(|it| (it.spread, it.data_offset));
        assert_eq!([placed(2048), placed(1024)], [Ok((None, 1024)), Ok((None, 0))]);
        assert!(choose(&like, &like, 1 << 20, false).unwrap().spread.is_some());
    }

    #[test]
    fn larger_descriptors_get_the_finest_granule_that_fits() {
        let granule = |most| choose(&sizes(32, 16), &sizes(64, 16), most, true).map(|it| it.spread.unwrap().granule);
        assert_eq!([granule(81 << 10), granule(6 << 10), granule(2 << 10)], [Ok(1), Ok(16), Err(81 << 10)]);
    }
}
