//! Which real queue stands for each captured one.

use std::collections::BTreeMap;

use ash::vk::{self, QueueFlags as Flags};

/// The queues of one `VkDeviceQueueCreateInfo`.
#[derive(Clone, Debug, PartialEq)]
pub struct Request {
    pub family: u32,
    pub flags: vk::DeviceQueueCreateFlags,
    pub priorities: Vec<f32>,
}

#[derive(Debug, Default)]
pub struct Mapping {
    /// The real family for each captured one; none where the device has nothing like it.
    pub families: Vec<Option<u32>>,
    /// The real index of each captured family, flags and index.
    pub indices: BTreeMap<(u32, vk::DeviceQueueCreateFlags, u32), u32>,
    pub requests: Vec<Request>,
    /// The flags that the real queues are made without.
    pub dropped: vk::DeviceQueueCreateFlags,
}

/// What a family can do, of the things in `relevant`.
fn abilities(family: &vk::QueueFamilyProperties, relevant: Flags) -> Flags {
    let transfers = family.queue_flags.intersects(Flags::GRAPHICS | Flags::COMPUTE);
    (family.queue_flags | if transfers { Flags::TRANSFER } else { Flags::empty() }) & relevant
}

fn serves(real: &vk::QueueFamilyProperties, captured: &vk::QueueFamilyProperties, relevant: Flags) -> bool {
    // A granularity of zero allows only whole images.
    let (own, other) = (real.min_image_transfer_granularity, captured.min_image_transfer_granularity);
    let is_as_fine = [(own.width, other.width), (own.height, other.height), (own.depth, other.depth)]
        .into_iter()
        .all(|(own, other)| other == 0 || other.checked_rem(own) == Some(0));
    real.queue_count > 0 && abilities(real, relevant).contains(abilities(captured, relevant)) && is_as_fine
}

impl Mapping {
    pub fn new(
        captured: &[vk::QueueFamilyProperties],
        real: &[vk::QueueFamilyProperties],
        relevant: Flags,
        requests: &[Request],
        dropped: vk::DeviceQueueCreateFlags,
    ) -> Self {
        let choose = |(index, own): (usize, &vk::QueueFamilyProperties)| {
            let fitting = real.iter().enumerate().filter(|(_, other)| serves(other, own, relevant));
            let (chosen, _) = fitting.min_by_key(|(at, other)| {
                let lacks_timestamps = own.timestamp_valid_bits > 0 && other.timestamp_valid_bits == 0;
                (lacks_timestamps, abilities(other, relevant).as_raw().count_ones(), *at != index)
            })?;
            Some(chosen as u32)
        };
        let mut mapping =
            Self { families: captured.iter().enumerate().map(choose).collect(), dropped, ..Self::default() };
        for request in requests {
            let Some(family) = mapping.family(request.family) else { continue };
            for (index, priority) in (0..).zip(&request.priorities) {
                let real_index =
                    mapping.take(family, request.flags & !dropped, *priority, real[family as usize].queue_count);
                mapping.indices.insert((request.family, request.flags, index), real_index);
            }
        }
        mapping
    }

    pub fn family(&self, captured: u32) -> Option<u32> {
        *self.families.get(captured as usize)?
    }

    /// The real index of a captured queue. One that is asked for without the flags that are dropped is found too.
    pub fn index(&self, (family, flags, index): (u32, vk::DeviceQueueCreateFlags, u32)) -> Option<u32> {
        [flags, flags | self.dropped].into_iter().find_map(|flags| self.indices.get(&(family, flags, index)).copied())
    }

    /// A queue of its own while the family has any left, and then each of them in turn.
    fn take(&mut self, family: u32, flags: vk::DeviceQueueCreateFlags, priority: f32, most: u32) -> u32 {
        let taken: usize = self.requests.iter().filter(|it| it.family == family).map(|it| it.priorities.len()).sum();
        let at = self.requests.iter().position(|it| (it.family, it.flags) == (family, flags)).unwrap_or_else(|| {
            self.requests.push(Request { family, flags, priorities: Vec::new() });
            self.requests.len() - 1
        });
        let given = self
            .indices
            .keys()
            .filter(|key| self.family(key.0) == Some(family) && key.1 & !self.dropped == flags)
            .count();
        let priorities = &mut self.requests[at].priorities;
        if taken < most as usize || priorities.is_empty() {
            priorities.push(priority);
        }
        (given % priorities.len()) as u32
    }

    pub fn shares_queues(&self) -> bool {
        self.requests.iter().map(|request| request.priorities.len()).sum::<usize>() < self.indices.len()
    }

    pub fn is_identity(&self) -> bool {
        self.indices.iter().all(|((family, flags, index), real)| {
            self.family(*family) == Some(*family) && index == real && !flags.intersects(self.dropped)
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const ALL: Flags = Flags::from_raw(0b111);

    fn family(queue_flags: Flags, queue_count: u32, step: u32) -> vk::QueueFamilyProperties {
        let min_image_transfer_granularity = vk::Extent3D { width: step, height: step, depth: step };
        vk::QueueFamilyProperties { queue_flags, queue_count, min_image_transfer_granularity, timestamp_valid_bits: 64 }
    }

    fn requests(counts: &[usize]) -> Vec<Request> {
        let request =
            |(family, count): (_, &usize)| Request { family, flags: Default::default(), priorities: vec![1.0; *count] };
        (0..).zip(counts).map(request).collect()
    }

    #[test]
    fn families_go_to_the_least_able_that_serves() {
        let captured = [family(ALL, 1, 1), family(Flags::TRANSFER, 1, 1), family(Flags::COMPUTE, 1, 1)];
        let real = [family(Flags::TRANSFER, 1, 16), family(Flags::COMPUTE, 4, 1), family(ALL, 1, 1)];
        let mapping = Mapping::new(&captured, &real, ALL, &requests(&[1, 1, 1]), Default::default());
        assert_eq!(mapping.families, [Some(2), Some(1), Some(1)]);
        assert_eq!(Vec::from_iter(mapping.indices.values().copied()), [0, 0, 1]);
        assert!(!mapping.shares_queues() && !mapping.is_identity());
        assert!(Mapping::new(&real, &real, ALL, &requests(&[1, 3, 1]), Default::default()).is_identity());
        assert_eq!(Mapping::new(&captured, &real[..2], ALL, &requests(&[1]), Default::default()).family(0), None);
    }

    #[test]
    fn surplus_queues_share_in_turn() {
        let mapping =
            Mapping::new(&[family(ALL, 16, 1)], &[family(ALL, 2, 1)], ALL, &requests(&[5]), Default::default());
        assert_eq!(Vec::from_iter(mapping.indices.values().copied()), [0, 1, 0, 1, 0]);
        assert!(mapping.shares_queues() && mapping.requests == requests(&[2]));
    }
}
