//! Descriptions of Vulkan's commands, structures and enums.
//!
//! A command is described like a structure whose members are its arguments, each in a slot of eight bytes. One field
//! refers to another by that field's offset. Sizes and offsets are those of the machine that is built for, and nothing
//! in a trace depends on them.

mod facts;

use ash::vk;
pub use facts::*;

pub use crate::generated::commands::{COMMANDS, Command};
pub use crate::generated::enums::{ENUMS, EnumId};
pub use crate::generated::structs::{STRUCTS, StructId};

/// The versions (`VK_VERSION_1_3`) and extensions of which any one brings a thing. Empty for Vulkan 1.0.
pub type Providers = &'static [&'static str];

/// A member or parameter that is recorded. `sType`, `pNext`, callbacks and window-system types have none.
#[derive(Clone, Copy, Debug)]
pub struct Field {
    pub name: &'static str,
    pub offset: u16,
    pub ty: Ty,
    pub shape: Shape,
    pub live: Live,
    /// A pointer that may be null whatever its count.
    pub nullable: bool,
    /// The registry does not promise that it is valid.
    pub unchecked: bool,
}

/// What one element of a field is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Ty {
    U8,
    Char,
    U16,
    U32,
    I32,
    F32,
    Bool,
    U64,
    /// `size_t`, which has 64 bits in a trace.
    Size,
    I64,
    F64,
    Address,
    Enum(EnumId),
    Flags(EnumId),
    Flags64(EnumId),
    Handle(vk::ObjectType),
    /// A handle whose type is in another field.
    AnyHandle(u16),
    /// Four words, of which those that Vulkan ignores are zero.
    ClearValue,
    String,
    Struct(StructId),
}

/// How a field holds its elements.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Shape {
    Inline,
    /// A member of a union, there only when its selector says so.
    Variant,
    /// An inline array, with the field that says how much of it is used.
    Array(u16, Option<u16>),
    Pointer(Len),
    /// A pointer with a count and a stride.
    Strided(u16, u16),
    /// A counted array of pointers to one element each.
    Pointers(u16),
    /// A counted array of pointers to one element for each geometry of the matching build info.
    PerGeometry(u16, u16),
    /// Data laid out by an update template, recorded as the descriptor writes that it stands for.
    Template(u16),
}

/// How many elements a pointer leads to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Len {
    One,
    Fixed(u16),
    Count(u16),
    /// A `size_t` or a `VkDeviceSize`.
    Count64(u16),
    /// A size in bytes of an array of words.
    Words(u16),
    /// One word for each 32 samples.
    SampleMask(u16),
    /// A count at an offset behind a pointer.
    Behind(u16, u16),
    /// The bytes that a host image copy reads.
    Texels,
}

/// When Vulkan reads a field. One that it ignores is recorded as zero or null.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Live {
    Always,
    /// When another field has one of these values.
    When(u16, &'static [u32]),
    If(Condition),
}

/// What an enclosing structure or command decides about the fields inside it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Condition {
    BasePipeline,
    BlendAttachments,
    ColorBlend,
    CoverageTable,
    DepthClampRange,
    DepthStencil,
    DestinationSet,
    DiscardRectangles,
    ExclusiveScissors,
    FramebufferViews,
    ImageView,
    InheritedPass,
    InputAssembly,
    Multisample,
    PipelineLayout,
    Rasterization,
    RenderPass,
    RenderingFormats,
    SampleLocations,
    SampleMask,
    Sampler,
    Scissors,
    Secondary,
    ShadingRatePalettes,
    Stages,
    Tessellation,
    VertexInput,
    ViewportScalings,
    ViewportState,
    Viewports,
}

#[derive(Debug)]
pub struct StructDef {
    pub id: StructId,
    pub name: &'static str,
    pub size: u16,
    /// Present when the structure starts with `sType` and `pNext`.
    pub structure_type: Option<u32>,
    /// The structures whose chains it may stand in.
    pub extends: &'static [StructId],
    pub providers: Providers,
    pub fields: &'static [Field],
}

/// Whose dispatch table a command is in, or which kind an extension is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Level {
    Instance,
    Device,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Class {
    /// Records into a command buffer.
    Record,
    /// Takes its place in the trace when it starts, with success as its result until an outcome says otherwise.
    Early,
    /// Its output handles are new objects.
    Create,
    /// Its last input is the object, or objects, that it ends.
    Destroy,
    /// Asks for something; its output handles may have been seen before.
    Query,
    Action,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Returns {
    Nothing,
    Result,
    U32,
    U64,
}

#[derive(Debug)]
pub struct CommandDef {
    pub command: Command,
    pub name: &'static str,
    pub aliases: &'static [&'static str],
    pub providers: Providers,
    pub level: Level,
    pub class: Class,
    pub returns: Returns,
    /// Has straight-line code beside its tables.
    pub hot: bool,
    pub outputs_survive_errors: bool,
    pub(crate) signature: u16,
    pub inputs: &'static [Field],
    pub outputs: &'static [Field],
}

#[derive(Debug)]
pub struct EnumDef {
    pub name: &'static str,
    /// Sorted by value.
    pub values: &'static [Enumerant],
}

#[derive(Debug)]
pub struct Enumerant {
    pub value: i64,
    pub name: &'static str,
    pub providers: Providers,
}

impl Command {
    pub const COUNT: usize = COMMANDS.len();

    #[inline]
    pub fn def(self) -> &'static CommandDef {
        &COMMANDS[self as usize]
    }

    pub fn name(self) -> &'static str {
        self.def().name
    }

    /// The command of the form `vkDestroyX(device, x, pAllocator)` for a type of object, if it has one.
    pub fn destroying(ty: vk::ObjectType) -> Option<Self> {
        let ends = |field: &Field| (field.ty, field.shape, field.offset) == (Ty::Handle(ty), Shape::Inline, 8);
        COMMANDS.iter().find(|def| def.destroyed().is_some_and(ends)).map(|def| def.command)
    }

    /// Finds a command by its name or an alias.
    pub fn named(name: &str) -> Option<Self> {
        let names = crate::generated::commands::COMMAND_NAMES;
        names.binary_search_by_key(&name, |(name, _)| name).ok().map(|index| names[index].1)
    }
}

impl CommandDef {
    /// The input that holds what a [`Class::Destroy`] command ends.
    #[inline]
    pub fn destroyed(&self) -> Option<&'static Field> {
        self.inputs.last().filter(|_| self.class == Class::Destroy)
    }
}

impl StructId {
    #[inline]
    pub fn def(self) -> &'static StructDef {
        &STRUCTS[self as usize]
    }

    /// The structure that an `sType` in a `pNext` chain stands for.
    pub fn chainable(structure_type: u32) -> Option<Self> {
        crate::generated::structs::chainable(structure_type)
    }

    pub fn named(name: &str) -> Option<Self> {
        STRUCTS.binary_search_by_key(&name, |def| def.name).ok().map(|index| STRUCTS[index].id)
    }
}

impl EnumId {
    pub fn def(self) -> &'static EnumDef {
        &ENUMS[self as usize]
    }

    pub fn enumerant(self, value: i64) -> Option<&'static Enumerant> {
        let values = self.def().values;
        values.binary_search_by_key(&value, |enumerant| enumerant.value).ok().map(|index| &values[index])
    }
}

/// Whether handles of this type are pointers. The others have 64 bits on every machine.
#[inline(always)]
pub fn is_dispatchable(ty: vk::ObjectType) -> bool {
    use vk::ObjectType as Type;
    matches!(ty, Type::INSTANCE | Type::PHYSICAL_DEVICE | Type::DEVICE | Type::QUEUE | Type::COMMAND_BUFFER)
}

impl Ty {
    /// Bytes of one element in C.
    #[inline]
    pub fn size(self) -> usize {
        match self {
            Self::U8 | Self::Char => 1,
            Self::U16 => 2,
            Self::U32 | Self::I32 | Self::F32 | Self::Bool | Self::Enum(_) | Self::Flags(_) => 4,
            Self::U64 | Self::I64 | Self::F64 | Self::Address | Self::Flags64(_) => 8,
            Self::Handle(ty) if is_dispatchable(ty) => size_of::<usize>(),
            Self::Handle(_) | Self::AnyHandle(_) => 8,
            Self::Size | Self::String => size_of::<usize>(),
            Self::ClearValue => 16,
            Self::Struct(id) => id.def().size.into(),
        }
    }

    /// Bytes of one element in a trace, where that is the same for all. A run of elements is padded to a word.
    #[inline]
    pub fn stored_size(self) -> Option<usize> {
        match self {
            Self::Handle(_) | Self::AnyHandle(_) => Some(4),
            Self::Size => Some(8),
            Self::String | Self::Struct(_) => None,
            _ => Some(self.size()),
        }
    }
}
