//! Enumerated operands as words, so that they can stand in a pattern over an instruction's operands.

use spirv::{BuiltIn, Decoration, Dim, GlslStd450Op, StorageClass};

pub const ARRAY_STRIDE: u32 = Decoration::ArrayStride as u32;
pub const BINDING: u32 = Decoration::Binding as u32;
pub const BUFFER_BLOCK: u32 = Decoration::BufferBlock as u32;
pub const BUILT_IN: u32 = Decoration::BuiltIn as u32;
pub const DESCRIPTOR_SET: u32 = Decoration::DescriptorSet as u32;
pub const OFFSET: u32 = Decoration::Offset as u32;
pub const SPEC_ID: u32 = Decoration::SpecId as u32;

pub const FUNCTION: u32 = StorageClass::Function as u32;
pub const PHYSICAL_STORAGE_BUFFER: u32 = StorageClass::PhysicalStorageBuffer as u32;
pub const PRIVATE: u32 = StorageClass::Private as u32;
pub const PUSH_CONSTANT: u32 = StorageClass::PushConstant as u32;
pub const STORAGE_BUFFER: u32 = StorageClass::StorageBuffer as u32;
pub const UNIFORM: u32 = StorageClass::Uniform as u32;
pub const WORKGROUP: u32 = StorageClass::Workgroup as u32;

pub const DIM_BUFFER: u32 = Dim::DimBuffer as u32;
pub const WORKGROUP_SIZE: u32 = BuiltIn::WorkgroupSize as u32;

/// The two GLSL.std.450 instructions that store through a pointer.
pub const MODF: u32 = GlslStd450Op::Modf as u32;
pub const FREXP: u32 = GlslStd450Op::Frexp as u32;
