//! What a shader declares of descriptors, and what it does with them.

use ash::vk::{self, DescriptorType as Type};
use rustc_hash::FxHashMap;
use vkreplay_spirv::operands::{BINDING, BUFFER_BLOCK, DESCRIPTOR_SET, STORAGE_BUFFER, UNIFORM};
use vkreplay_spirv::{Dim, Module, Op};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub enum Numbers {
    #[default]
    Float,
    Signed,
    Unsigned,
}

/// What an image or a texel buffer must be like for a shader to read it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Shape {
    pub view: vk::ImageViewType,
    pub numbers: Numbers,
    pub depth: bool,
    pub multisampled: bool,
    /// SPIR-V's number for it, or zero.
    pub format: u32,
}

impl Default for Shape {
    fn default() -> Self {
        Self { view: vk::ImageViewType::TYPE_2D, numbers: Numbers::Float, depth: false, multisampled: false, format: 0 }
    }
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Variable {
    pub set: u32,
    pub binding: u32,
    /// The index of the word of the module that holds `binding`.
    pub binding_word: usize,
    /// With no regard to what is dynamic or inline.
    pub ty: Type,
    pub shape: Shape,
    /// These two err only on the side of true.
    pub used: bool,
    pub written: bool,
}

/// The descriptor variables of a module. A malformed one is read up to its fault.
pub fn variables(code: &[u32]) -> Vec<Variable> {
    let Ok(module) = Module::parse(code) else { return Vec::new() };
    let mut reader = Reader::default();
    for instruction in module.instructions() {
        match instruction.op {
            Some(Op::Function) => reader.in_functions = true,
            op if reader.in_functions => reader.body(op, instruction.operands()),
            Some(op) => reader.declaration(op, instruction.operands(), instruction.position),
            None => {}
        }
    }
    reader.variables.into_values().filter(|variable| variable.binding_word != 0).collect()
}

#[derive(Default)]
struct Reader {
    in_functions: bool,
    numbers: FxHashMap<u32, Numbers>,
    /// Of each type, the descriptor that it is, or that it holds or points to.
    types: FxHashMap<u32, (Type, Shape)>,
    variables: FxHashMap<u32, Variable>,
    /// The variable that each pointer or image comes from.
    roots: FxHashMap<u32, u32>,
}

impl Reader {
    fn declaration(&mut self, op: Op, operands: &[u32], position: usize) {
        let plain = |ty| Some((ty, Shape::default()));
        let described = match (op, operands) {
            (Op::Decorate, &[id, DESCRIPTOR_SET, set]) => return self.variables.entry(id).or_default().set = set,
            (Op::Decorate, &[id, BINDING, binding]) => {
                let variable = self.variables.entry(id).or_default();
                return (variable.binding, variable.binding_word) = (binding, position + 3);
            }
            (Op::TypeInt, &[id, _, signed]) => {
                self.numbers.insert(id, if signed == 0 { Numbers::Unsigned } else { Numbers::Signed });
                return;
            }
            (Op::Variable, &[pointer, id, ..]) => {
                if let Some((variable, described)) = self.variables.get_mut(&id).zip(self.types.get(&pointer)) {
                    (variable.ty, variable.shape) = *described;
                    self.roots.insert(id, id);
                }
                return;
            }
            (Op::Decorate, &[_, BUFFER_BLOCK]) => plain(Type::STORAGE_BUFFER),
            (Op::TypeSampler, _) => plain(Type::SAMPLER),
            (Op::TypeAccelerationStructureKHR, _) => plain(Type::ACCELERATION_STRUCTURE_KHR),
            (Op::TypeImage, &[_, texel, dimension, depth, arrayed, samples, sampled, format, ..]) => {
                let numbers = self.numbers.get(&texel).copied().unwrap_or_default();
                let dimension = Dim::from_u32(dimension).unwrap_or(Dim::Dim2D);
                let view = view_type(dimension, arrayed != 0);
                let shape = Shape { view, numbers, depth: depth == 1, multisampled: samples != 0, format };
                Some((image_type(dimension, sampled == 2), shape))
            }
            (Op::TypeSampledImage, &[_, image]) => self
                .types
                .get(&image)
                .map(|&(ty, shape)| (if ty == Type::SAMPLED_IMAGE { Type::COMBINED_IMAGE_SAMPLER } else { ty }, shape)),
            (Op::TypePointer, &[_, STORAGE_BUFFER, _]) => plain(Type::STORAGE_BUFFER),
            (Op::TypePointer, &[_, UNIFORM, inner]) => self.types.get(&inner).copied().or(plain(Type::UNIFORM_BUFFER)),
            (Op::TypeArray | Op::TypeRuntimeArray, &[_, inner, ..]) | (Op::TypePointer, &[_, _, inner]) => {
                self.types.get(&inner).copied()
            }
            _ => None,
        };
        self.types.extend(operands.first().copied().zip(described));
    }

    fn body(&mut self, op: Option<Op>, operands: &[u32]) {
        use Op::*;
        match (op, operands) {
            (Some(AccessChain | InBoundsAccessChain | PtrAccessChain | CopyObject | Load), &[ty, id, base, ..]) => {
                let is_data = op == Some(Load) && !self.types.contains_key(&ty);
                let root = self.touch(base, false).filter(|_| !is_data);
                self.roots.extend(root.map(|root| (id, root)));
            }
            (Some(ArrayLength | AtomicLoad | ImageRead | ImageQuerySize | ImageQuerySamples), &[_, _, base, ..]) => {
                self.touch(base, false);
            }
            // Their small literals would be taken for ids.
            (
                Some(Line | SelectionMerge | LoopMerge | Switch | CompositeExtract | CompositeInsert | VectorShuffle),
                _,
            ) => {}
            (Some(ExtInst), [_, _, _, _, ids @ ..]) | (Some(Variable), [_, _, _, ids @ ..]) => self.escape(ids),
            (Some(Store), [pointer, value, ..]) => self.escape(&[*pointer, *value]),
            _ => self.escape(operands),
        }
    }

    fn escape(&mut self, ids: &[u32]) {
        for id in ids {
            self.touch(*id, true);
        }
    }

    fn touch(&mut self, id: u32, writes: bool) -> Option<u32> {
        let root = *self.roots.get(&id)?;
        let variable = self.variables.get_mut(&root)?;
        let is_writable =
            matches!(variable.ty, Type::STORAGE_BUFFER | Type::STORAGE_TEXEL_BUFFER | Type::STORAGE_IMAGE);
        variable.used = true;
        variable.written |= writes && is_writable;
        Some(root)
    }
}

fn image_type(dimension: Dim, storage: bool) -> Type {
    match (dimension, storage) {
        (Dim::DimSubpassData, _) => Type::INPUT_ATTACHMENT,
        (Dim::DimBuffer, true) => Type::STORAGE_TEXEL_BUFFER,
        (Dim::DimBuffer, false) => Type::UNIFORM_TEXEL_BUFFER,
        (_, true) => Type::STORAGE_IMAGE,
        (_, false) => Type::SAMPLED_IMAGE,
    }
}

fn view_type(dimension: Dim, arrayed: bool) -> vk::ImageViewType {
    use vk::ImageViewType as View;
    let [single, array] = match dimension {
        Dim::Dim1D => [View::TYPE_1D, View::TYPE_1D_ARRAY],
        Dim::Dim3D => [View::TYPE_3D; 2],
        Dim::DimCube => [View::CUBE, View::CUBE_ARRAY],
        _ => [View::TYPE_2D, View::TYPE_2D_ARRAY],
    };
    if arrayed { array } else { single }
}
