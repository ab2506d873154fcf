//! The rules of `VkDescriptorSetAllocateInfo`.

use std::collections::{BTreeMap, HashMap};

use ash::vk::{
    DescriptorPoolCreateFlags as PoolFlags, DescriptorSetLayoutCreateFlags as LayoutFlags, DescriptorType as Type,
};
use vkreplay_formats::{Command, Id, Value};

use super::{Findings, dead, type_name};
use crate::budget::Charge;
use crate::object::{Obj, SetLayout};
use crate::state::{State, variable_counts};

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
    pub fn check(&self, info: Value, state: &State, findings: &mut Findings) {
        let Some(pool) = state.objects.of(info.get("descriptorPool")) else {
            let why = dead(info.get("descriptorPool"));
            return findings.add(OWNER, "descriptorPool-parameter", format_args!("descriptorPool is {why}"));
        };
        let (room, count, mut wanted) = (self.rooms.get(&pool.id), info.get("descriptorSetCount").u64(), Counts::new());
        if count == 0 {
            findings.add(OWNER, "descriptorSetCount-arraylength", format_args!("descriptorSetCount is 0"));
        }
        for (index, handle) in info.get("pSetLayouts").iter().enumerate() {
            let Some((object, layout)) =
                state.objects.of(handle).and_then(|object| Some((object, object.set_layout()?)))
            else {
                findings.add(OWNER, "pSetLayouts-parameter", format_args!("pSetLayouts[{index}] is {}", dead(handle)));
                continue;
            };
            let variable_count = variable_counts(info).at(index).u32();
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
    pub fn note(&mut self, command: Command, call: Value, state: &State) {
        for ended in &state.objects.ended {
            let room = ended.owner.as_ref().and_then(|pool| self.rooms.get_mut(&pool.id));
            if let Some(((counts, _), room)) = self.taken.remove(&ended.id).zip(room) {
                room.sets += 1;
                counts.into_iter().for_each(|(ty, count)| *room.descriptors.entry(ty).or_default() += count);
            }
            self.rooms.remove(&ended.id);
        }
        let charge = |counts: &Counts| state.objects.ledger.charge((counts.len() + 4) * COUNT_BYTES);
        match command {
            Command::CreateDescriptorPool if state.objects.device_of(call).pools_must_suffice && !call.failed() => {
                let (info, mut descriptors) = (call.get("pCreateInfo"), Counts::new());
                for size in info.get("pPoolSizes").iter() {
                    *descriptors.entry(Type::from_raw(size.get("type").i32())).or_default() +=
                        size.get("descriptorCount").u64();
                }
                let room = Room { sets: info.get("maxSets").u64(), _charge: charge(&descriptors), descriptors };
                self.rooms.insert(call.get("pDescriptorPool").id(), room);
            }
            Command::AllocateDescriptorSets => {
                let Some(room) = self.rooms.get_mut(&call.get("pAllocateInfo").get("descriptorPool").id()) else {
                    return;
                };
                for (object, set) in call.get("pDescriptorSets").iter().filter_map(|handle| state.set_of(handle)) {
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

pub(super) fn check_free(call: Value, state: &State, findings: &mut Findings) {
    let pool = state.objects.of(call.get("descriptorPool"));
    if let Some(pool) = pool.filter(|pool| !pool.pool_flags().contains(PoolFlags::FREE_DESCRIPTOR_SET)) {
        let message = format_args!("{pool} was created without VK_DESCRIPTOR_POOL_CREATE_FREE_DESCRIPTOR_SET_BIT");
        findings.add_own("descriptorPool-00312", message);
    }
}
