//! The rules of `VkDescriptorSetAllocateInfo`.

use std::collections::{BTreeMap, HashMap};

use ash::vk::{
    self, DescriptorPoolCreateFlags as PoolFlags, DescriptorSetLayoutCreateFlags as LayoutFlags, DescriptorType as Type,
};
use vkreplay_formats::typed::{Call, view};
use vkreplay_formats::{Id, Value};
use vkreplay_state::set::{Allocation, allocations};

use super::findings::{Findings, dead, type_name};
use crate::budget::Charge;
use crate::object::{Obj, SetLayout};
use crate::state::State;

const OWNER: &str = "VkDescriptorSetAllocateInfo";

type Counts = BTreeMap<Type, u64>;

/// What is left in a pool.
struct Room {
    sets: u64,
    descriptors: Counts,
    _charge: Charge,
}

/// The pools of devices on which running out is a misuse.
#[derive(Default)]
pub(super) struct Pools {
    rooms: HashMap<Id, Room>,
    /// What each of their sets took.
    taken: HashMap<Id, (Counts, Charge)>,
}

const COUNT_BYTES: usize = 64;

fn demand(layout: &SetLayout, variable_count: u32, counts: &mut Counts) {
    for binding in layout.bindings() {
        *counts.entry(binding.ty).or_default() += u64::from(binding.count_in_set(variable_count));
    }
}

impl Pools {
    pub fn check(&self, call: view::AllocateDescriptorSets<Value>, state: &State, findings: &mut Findings) {
        let info = call.allocate_info();
        let Some(pool) = state.objects.of::<vk::DescriptorPool>(info.descriptor_pool()) else {
            let why = dead(info.descriptor_pool());
            return findings.add(OWNER, "descriptorPool-parameter", format_args!("descriptorPool is {why}"));
        };
        let (room, count, mut wanted) =
            (self.rooms.get(&pool.id), u64::from(info.descriptor_set_count()), Counts::new());
        if count == 0 {
            findings.add(OWNER, "descriptorSetCount-arraylength", format_args!("descriptorSetCount is 0"));
        }
        for (index, Allocation { layout: id, variable_count, .. }) in allocations(call).enumerate() {
            let Some((object, layout)) =
                state.objects.of::<vk::DescriptorSetLayout>(id).and_then(|object| Some((object, object.set_layout()?)))
            else {
                findings.add(OWNER, "pSetLayouts-parameter", format_args!("pSetLayouts[{index}] is {}", dead(id)));
                continue;
            };
            check_layout(&format_args!("pSetLayouts[{index}] ({object})"), layout, variable_count, pool, findings);
            if room.is_some() {
                demand(layout, variable_count, &mut wanted);
            }
        }
        let Some(room) = room else { return };
        const WHY: &str = "and without Vulkan 1.1 or VK_KHR_maintenance1 a pool must not run out";
        if count > room.sets {
            let message = format_args!("{count} sets are asked of {pool}, which has room for {}, {WHY}", room.sets);
            findings.add(OWNER, "apiVersion-07895", message);
        }
        for (ty, count) in wanted {
            let (left, ty) = (room.descriptors.get(&ty).copied().unwrap_or(0), type_name(ty));
            if count > left {
                let message = format_args!("{count} of {ty} are asked of {pool}, which has room for {left}, {WHY}");
                findings.add(OWNER, "apiVersion-07896", message);
            }
        }
    }

    /// Takes in a call that the state has already seen.
    pub fn note(&mut self, call: Call<Value>, state: &State) {
        for ended in &state.objects.ended {
            let room = ended.owner.as_ref().and_then(|pool| self.rooms.get_mut(&pool.id));
            if let Some(((counts, _), room)) = self.taken.remove(&ended.id).zip(room) {
                room.sets += 1;
                counts.into_iter().for_each(|(ty, count)| *room.descriptors.entry(ty).or_default() += count);
            }
            self.rooms.remove(&ended.id);
        }
        let charge = |counts: &Counts| state.objects.ledger.charge((counts.len() + 4) * COUNT_BYTES);
        match call {
            Call::CreateDescriptorPool(create)
                if state.objects.device_of(call).pools_must_suffice && !call.value().failed() =>
            {
                let (info, mut descriptors) = (create.create_info(), Counts::new());
                for size in info.pool_sizes() {
                    *descriptors.entry(size.ty).or_default() += u64::from(size.descriptor_count);
                }
                let room = Room { sets: info.max_sets().into(), _charge: charge(&descriptors), descriptors };
                self.rooms.insert(create.descriptor_pool(), room);
            }
            Call::AllocateDescriptorSets(call) => {
                let Some(room) = self.rooms.get_mut(&call.allocate_info().descriptor_pool()) else { return };
                for (object, set) in call.descriptor_sets().iter().filter_map(|id| state.set_of(id)) {
                    let mut counts = Counts::new();
                    demand(&set.layout, set.variable_count, &mut counts);
                    room.sets = room.sets.saturating_sub(1);
                    for (ty, count) in &mut counts {
                        let left = room.descriptors.entry(*ty).or_default();
                        *count = (*count).min(*left);
                        *left -= *count;
                    }
                    let charge = charge(&counts);
                    self.taken.insert(object.id, (counts, charge));
                }
            }
            _ => {}
        }
    }
}

fn check_layout(
    name: &dyn std::fmt::Display,
    layout: &SetLayout,
    variable_count: u32,
    pool: &Obj,
    findings: &mut Findings,
) {
    let unallocatable = [
        (LayoutFlags::PUSH_DESCRIPTOR_KHR, "pSetLayouts-00308", "push descriptors"),
        (LayoutFlags::DESCRIPTOR_BUFFER_EXT, "pSetLayouts-08009", "descriptor buffers"),
    ];
    for (_, rule, purpose) in unallocatable.into_iter().filter(|(flag, ..)| layout.flags.contains(*flag)) {
        findings.add(OWNER, rule, format_args!("{name} is a layout for {purpose}, so no set can be allocated with it"));
    }
    let special_pools = [
        (
            LayoutFlags::UPDATE_AFTER_BIND_POOL,
            PoolFlags::UPDATE_AFTER_BIND,
            "pSetLayouts-03044",
            "UPDATE_AFTER_BIND_BIT",
        ),
        (LayoutFlags::HOST_ONLY_POOL_EXT, PoolFlags::HOST_ONLY_EXT, "pSetLayouts-04610", "HOST_ONLY_BIT_EXT"),
    ];
    for (layout_flag, pool_flag, rule, bit) in special_pools {
        if layout.flags.contains(layout_flag) && !pool.pool_flags().contains(pool_flag) {
            findings.add(
                OWNER,
                rule,
                format_args!("{name} needs a pool with VK_DESCRIPTOR_POOL_CREATE_{bit}, which {pool} lacks"),
            );
        }
    }
    if let Some(binding) = layout.bindings().last().filter(|last| last.is_variable() && variable_count > last.count) {
        let (number, most) = (binding.number, binding.count);
        let message =
            format_args!("the variable count is {variable_count}, but binding {number} of {name} has at most {most}");
        findings.add(OWNER, "pSetLayouts-09380", message);
    }
}

pub(super) fn check_free(pool: Id, state: &State, findings: &mut Findings) {
    let pool = state.objects.of::<vk::DescriptorPool>(pool);
    if let Some(pool) = pool.filter(|pool| !pool.pool_flags().contains(PoolFlags::FREE_DESCRIPTOR_SET)) {
        let message = format_args!("{pool} was created without VK_DESCRIPTOR_POOL_CREATE_FREE_DESCRIPTOR_SET_BIT");
        findings.add_own("descriptorPool-00312", message);
    }
}
