//! One pass over a SPIR-V module, for what it asks of a device. A malformed module is read up to its fault.

use std::collections::HashMap;

use super::{Usage, name, note};
use crate::Value;

const MAGIC: u32 = 0x0723_0203;

const OP_EXTENSION: u32 = 10;
const OP_EXECUTION_MODE: u32 = 16;
const OP_CAPABILITY: u32 = 17;
const OP_TYPE_BOOL: u32 = 20;
const OP_TYPE_INT: u32 = 21;
const OP_TYPE_FLOAT: u32 = 22;
const OP_TYPE_VECTOR: u32 = 23;
const OP_TYPE_MATRIX: u32 = 24;
const OP_TYPE_ARRAY: u32 = 28;
const OP_TYPE_STRUCT: u32 = 30;
const OP_TYPE_POINTER: u32 = 32;
const OP_CONSTANT: u32 = 43;
const OP_CONSTANT_COMPOSITE: u32 = 44;
const OP_SPEC_CONSTANT: u32 = 50;
const OP_SPEC_CONSTANT_COMPOSITE: u32 = 51;
const OP_VARIABLE: u32 = 59;
const OP_DECORATE: u32 = 71;
const OP_MEMBER_DECORATE: u32 = 72;
const OP_EXECUTION_MODE_ID: u32 = 331;

const LOCAL_SIZE: u32 = 17;
const LOCAL_SIZE_ID: u32 = 38;
const SPEC_ID: u32 = 1;
const BUILT_IN: u32 = 11;
const WORKGROUP_SIZE: u32 = 25;
const WORKGROUP: u32 = 4;
const WORKGROUP_MEMORY_EXPLICIT_LAYOUT: u32 = 4428;

/// The length along each axis, with the specialization constant that overrides it.
#[derive(Clone, Copy)]
pub(super) struct WorkgroupSize([(u32, Option<u32>); 3]);

impl WorkgroupSize {
    pub fn note(&self, specialization: Value<'_>, usage: &mut Usage) {
        let specialized = |constant: u32| {
            let entry = specialization.get("pMapEntries").iter().find(|e| e.get("constantID").u32() == constant)?;
            let bytes = specialization.get("pData").bytes().get(entry.get("offset").u32() as usize..)?;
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
struct Module {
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
    let [MAGIC, version, _, _, _, instructions @ ..] = code else { return None };
    usage.shaders.version = usage.shaders.version.max(*version);
    let (mut module, mut rest, mut noted) = (Module::default(), instructions, [false; 512]);
    while let Some([head, operands @ ..]) = rest.first().and_then(|head| rest.split_off(..(head >> 16) as usize)) {
        let opcode = head & 0xFFFF;
        if noted.get_mut(opcode as usize).is_none_or(|noted| !std::mem::replace(noted, true)) {
            note(&mut usage.shaders.opcodes, opcode);
        }
        module.instruction(opcode, operands, usage);
    }
    let by_id = |id| (module.constants.get(&id).copied().unwrap_or(1), module.spec_ids.get(&id).copied());
    let literal = module.local_size.map(|size| size.map(|length| (length, None)));
    let size = module.local_size_ids.map(|ids| ids.map(by_id)).or(literal)?;
    usage.raise("maxComputeSharedMemorySize", module.shared_bytes);
    Some(WorkgroupSize(size))
}

impl Module {
    fn size(&self, ty: u32) -> u64 {
        self.sizes.get(&ty).copied().unwrap_or(0)
    }

    fn instruction(&mut self, opcode: u32, operands: &[u32], usage: &mut Usage) {
        let shaders = &mut usage.shaders;
        match (opcode, operands) {
            (OP_CAPABILITY, &[capability]) => {
                self.shared_blocks_alias |= capability == WORKGROUP_MEMORY_EXPLICIT_LAYOUT;
                note(&mut shaders.capabilities, capability);
            }
            (OP_EXTENSION, _) => {
                let mut text = bytemuck::cast_slice::<u32, u8>(operands).split(|byte| *byte == 0);
                note(&mut shaders.extensions, name(text.next().unwrap_or_default()));
            }
            (OP_EXECUTION_MODE | OP_EXECUTION_MODE_ID, &[_, mode, ref arguments @ ..]) => {
                note(&mut shaders.execution_modes, mode);
                match mode {
                    LOCAL_SIZE => self.local_size = arguments.try_into().ok(),
                    LOCAL_SIZE_ID => self.local_size_ids = arguments.try_into().ok(),
                    _ => {}
                }
            }
            (OP_DECORATE, &[target, SPEC_ID, constant]) => drop(self.spec_ids.insert(target, constant)),
            (OP_DECORATE, &[target, BUILT_IN, built_in]) | (OP_MEMBER_DECORATE, &[target, _, BUILT_IN, built_in]) => {
                note(&mut shaders.built_ins, built_in);
                if built_in == WORKGROUP_SIZE {
                    self.size_built_in = Some(target);
                }
            }
            (OP_CONSTANT | OP_SPEC_CONSTANT, &[_, id, value]) => drop(self.constants.insert(id, value)),
            (OP_CONSTANT_COMPOSITE | OP_SPEC_CONSTANT_COMPOSITE, &[_, id, x, y, z])
                if self.size_built_in == Some(id) =>
            {
                self.local_size_ids = Some([x, y, z]);
            }
            (OP_VARIABLE, &[ty, _, WORKGROUP, ref initializer @ ..]) => {
                usage.raise("shaderZeroInitializeWorkgroupMemory", initializer.len().min(1) as u64);
                let combine = if self.shared_blocks_alias { u64::max } else { u64::saturating_add };
                self.shared_bytes = combine(self.shared_bytes, self.size(ty));
            }
            (OP_TYPE_BOOL..=OP_TYPE_POINTER, &[id, ref definition @ ..]) => {
                let size = self.type_size(opcode, definition);
                self.sizes.insert(id, size);
            }
            _ => {}
        }
    }

    fn type_size(&self, opcode: u32, definition: &[u32]) -> u64 {
        match (opcode, definition) {
            (OP_TYPE_BOOL, _) => 4,
            (OP_TYPE_INT | OP_TYPE_FLOAT, &[bits, ..]) => u64::from(bits / 8),
            (OP_TYPE_VECTOR | OP_TYPE_MATRIX, &[element, count]) => self.size(element).saturating_mul(count.into()),
            (OP_TYPE_ARRAY, &[element, length]) => {
                let fixed = self.constants.get(&length).filter(|_| !self.spec_ids.contains_key(&length));
                self.size(element).saturating_mul(fixed.copied().unwrap_or(1).into())
            }
            (OP_TYPE_STRUCT, members) => members.iter().fold(0, |sum, ty| self.size(*ty).saturating_add(sum)),
            (OP_TYPE_POINTER, &[_, ty]) => self.size(ty),
            _ => 0,
        }
    }
}
