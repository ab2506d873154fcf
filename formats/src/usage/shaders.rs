//! One pass over a SPIR-V module, for what it asks of a device. A malformed module is read up to its fault.

use std::collections::HashMap;

use vkreplay_spirv::operands::{BUILT_IN, SPEC_ID, WORKGROUP, WORKGROUP_SIZE};
use vkreplay_spirv::{Capability, ExecutionMode, Module, Op};

use super::{Usage, name, note};
use crate::Value;
use crate::typed::view;

/// The length along each axis, with the specialization constant that overrides it.
#[derive(Clone, Copy)]
pub(super) struct WorkgroupSize([(u32, Option<u32>); 3]);

impl WorkgroupSize {
    pub fn note(&self, specialization: Option<view::SpecializationInfo<Value<'_>>>, usage: &mut Usage) {
        let specialized = |constant: u32| {
            let entry = specialization?.map_entries().iter().find(|entry| entry.constant_id == constant)?;
            let bytes = specialization?.data().get(entry.offset as usize..)?;
            bytes.first_chunk().copied().map(u32::from_le_bytes)
        };
        let lengths = self.0.map(|(length, constant)| u64::from(constant.and_then(specialized).unwrap_or(length)));
        usage.raise("maxComputeWorkGroupInvocations", lengths.into_iter().fold(1, u64::saturating_mul));
        for (axis, length) in lengths.into_iter().enumerate() {
            usage.raise(&format!("maxComputeWorkGroupSize[{axis}]"), length);
        }
    }
}

#[derive(Default)]
struct Declarations {
    constants: HashMap<u32, u32>,
    spec_ids: HashMap<u32, u32>,
    /// The least bytes of each type; of a pointer, those of what it points to.
    sizes: HashMap<u32, u64>,
    local_size: Option<[u32; 3]>,
    local_size_ids: Option<[u32; 3]>,
    size_built_in: Option<u32>,
    shared_bytes: u64,
    shared_blocks_alias: bool,
}

/// Notes what `code` uses, and gives the size of its workgroup if it has one.
pub(super) fn read(code: &[u32], usage: &mut Usage) -> Option<WorkgroupSize> {
    let module = Module::parse(code).ok()?;
    usage.shaders.version = usage.shaders.version.max(module.version());
    let (mut declared, mut noted) = (Declarations::default(), [false; 512]);
    for instruction in module.instructions() {
        let opcode = instruction.opcode();
        if noted.get_mut(opcode as usize).is_none_or(|noted| !std::mem::replace(noted, true)) {
            note(&mut usage.shaders.opcodes, opcode);
        }
        if let Some(op) = instruction.op {
            declared.instruction(op, instruction.operands(), usage);
        }
    }
    let by_id = |id| (declared.constants.get(&id).copied().unwrap_or(1), declared.spec_ids.get(&id).copied());
    let literal = declared.local_size.map(|size| size.map(|length| (length, None)));
    let size = declared.local_size_ids.map(|ids| ids.map(by_id)).or(literal)?;
    usage.raise("maxComputeSharedMemorySize", declared.shared_bytes);
    Some(WorkgroupSize(size))
}

impl Declarations {
    fn size(&self, ty: u32) -> u64 {
        self.sizes.get(&ty).copied().unwrap_or(0)
    }

    fn instruction(&mut self, op: Op, operands: &[u32], usage: &mut Usage) {
        let shaders = &mut usage.shaders;
        match (op, operands) {
            (Op::Capability, &[capability]) => {
                self.shared_blocks_alias |= capability == Capability::WorkgroupMemoryExplicitLayoutKHR as u32;
                note(&mut shaders.capabilities, capability);
            }
            (Op::Extension, _) => {
                let mut text = bytemuck::cast_slice::<u32, u8>(operands).split(|byte| *byte == 0);
                note(&mut shaders.extensions, name(text.next().unwrap_or_default()));
            }
            (Op::ExecutionMode | Op::ExecutionModeId, &[_, mode, ref arguments @ ..]) => {
                note(&mut shaders.execution_modes, mode);
                match ExecutionMode::from_u32(mode) {
                    Some(ExecutionMode::LocalSize) => self.local_size = arguments.try_into().ok(),
                    Some(ExecutionMode::LocalSizeId) => self.local_size_ids = arguments.try_into().ok(),
                    _ => {}
                }
            }
            (Op::Decorate, &[target, SPEC_ID, constant]) => drop(self.spec_ids.insert(target, constant)),
            (Op::Decorate, &[target, BUILT_IN, built_in]) | (Op::MemberDecorate, &[target, _, BUILT_IN, built_in]) => {
                note(&mut shaders.built_ins, built_in);
                if built_in == WORKGROUP_SIZE {
                    self.size_built_in = Some(target);
                }
            }
            (Op::Constant | Op::SpecConstant, &[_, id, value]) => drop(self.constants.insert(id, value)),
            (Op::ConstantComposite | Op::SpecConstantComposite, &[_, id, x, y, z])
                if self.size_built_in == Some(id) =>
            {
                self.local_size_ids = Some([x, y, z]);
            }
            (Op::Variable, &[ty, _, WORKGROUP, ref initializer @ ..]) => {
                usage.raise("shaderZeroInitializeWorkgroupMemory", initializer.len().min(1) as u64);
                let combine = if self.shared_blocks_alias { u64::max } else { u64::saturating_add };
                self.shared_bytes = combine(self.shared_bytes, self.size(ty));
            }
            (_, &[id, ref definition @ ..]) if op.is_type() => {
                let size = self.type_size(op, definition);
                self.sizes.insert(id, size);
            }
            _ => {}
        }
    }

    fn type_size(&self, op: Op, definition: &[u32]) -> u64 {
        match (op, definition) {
            (Op::TypeBool, _) => 4,
            (Op::TypeInt | Op::TypeFloat, &[bits, ..]) => u64::from(bits / 8),
            (Op::TypeVector | Op::TypeMatrix, &[element, count]) => self.size(element).saturating_mul(count.into()),
            (Op::TypeArray, &[element, length]) => {
                let fixed = self.constants.get(&length).filter(|_| !self.spec_ids.contains_key(&length));
                self.size(element).saturating_mul(fixed.copied().unwrap_or(1).into())
            }
            (Op::TypeStruct, members) => members.iter().fold(0, |sum, ty| self.size(*ty).saturating_add(sum)),
            (Op::TypePointer, &[_, ty]) => self.size(ty),
            _ => 0,
        }
    }
}
