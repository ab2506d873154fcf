use spirv::{BuiltIn, Decoration, StorageClass};

use super::*;
use crate::Roots;
use crate::module::emit;
use crate::operands::{ARRAY_STRIDE, BINDING, BUILT_IN, DESCRIPTOR_SET, OFFSET, STORAGE_BUFFER};

const BUFFER: u32 = 20;
const COMBINED: u32 = 21;
const CONSTANT: u32 = StorageClass::UniformConstant as u32;

/// Stores to a buffer, loads a combined image and sampler, and reads an image and a word from the heap.
fn shader(last: &[(Op, &[u32])]) -> Vec<u32> {
    let instructions: [(Op, &[u32]); 35] = [
        (Op::MemoryModel, &[0, 1]),
        (Op::EntryPoint, &[5, 30, 0, BUFFER, COMBINED, 22]),
        (Op::Decorate, &[BUFFER, DESCRIPTOR_SET, 1]),
        (Op::Decorate, &[BUFFER, BINDING, 2]),
        (Op::Decorate, &[COMBINED, DESCRIPTOR_SET, 1]),
        (Op::Decorate, &[COMBINED, BINDING, 3]),
        (Op::Decorate, &[22, BUILT_IN, BuiltIn::ResourceHeapEXT as u32]),
        (Op::Decorate, &[9, ARRAY_STRIDE, 128]),
        (Op::MemberDecorate, &[8, 0, OFFSET, 0]),
        (Op::MemberDecorateIdEXT, &[8, 1, Decoration::OffsetIdEXT as u32, 13]),
        (Op::TypeInt, &[1, 32, 0]),
        (Op::TypeStruct, &[2, 1]),
        (Op::TypePointer, &[3, STORAGE_BUFFER, 2]),
        (Op::TypePointer, &[4, STORAGE_BUFFER, 1]),
        (Op::TypeImage, &[5, 1, 1, 0, 0, 0, 1, 0]),
        (Op::TypeSampledImage, &[6, 5]),
        (Op::TypePointer, &[7, CONSTANT, 6]),
        (Op::ConstantSizeOfEXT, &[1, 13, 5]),
        (Op::TypeStruct, &[8, 5, 1]),
        (Op::TypeRuntimeArray, &[9, 8]),
        (Op::TypeUntypedPointerKHR, &[10, CONSTANT]),
        (Op::Constant, &[1, 11, 0]),
        (Op::Constant, &[1, 12, 1]),
        (Op::Variable, &[3, BUFFER, STORAGE_BUFFER]),
        (Op::Variable, &[7, COMBINED, CONSTANT]),
        (Op::UntypedVariableKHR, &[10, 22, CONSTANT]),
        (Op::Function, &[1, 30, 0, 1]),
        (Op::Label, &[31]),
        (Op::AccessChain, &[4, 32, BUFFER, 11]),
        (Op::Store, &[32, 12]),
        (Op::Load, &[6, 33, COMBINED]),
        (Op::UntypedAccessChainKHR, &[10, 34, 9, 22, 12, 11]),
        (Op::Load, &[5, 35, 34]),
        (Op::UntypedAccessChainKHR, &[10, 36, 9, 22, 12, 12]),
        (Op::Load, &[1, 37, 36]),
    ];
    let mut words = vec![spirv::MAGIC_NUMBER, 0x1_06_00, 0, 50, 0];
    instructions.iter().chain(last).for_each(|(op, operands)| emit(&mut words, *op, operands));
    words
}

fn rewritten(words: &[u32]) -> Result<Rewritten, Unsupported> {
    let resource = Indexing {
        binding: 3,
        granule: 16,
        address_binding: 4,
        address_offset: 0,
        per_element: false,
        shift: 0,
        mask: u32::MAX,
        heap_offset: 0,
        index_stride: 32,
        array_stride: 0,
    };
    let variables = &[
        (BUFFER, 0, Treatment::Address { address_binding: 2, indirect: Some(8) }),
        (COMBINED, 1, Treatment::Indexed { resource, sampler: Some(Sampler::Embedded { binding: 5 }) }),
    ];
    let slots = &|_| Slots { captured_size: 32, spread: Some(Spread { granule: 16, stride: 128, first: 64 }) };
    let module = Module::parse(words).map_err(|_| plan::MALFORMED)?;
    self::variables(module);
    rewrite(module, &Plan { variables, roots: Roots::default(), slots, data_offsets: [4096, 0] })
}

#[test]
fn a_pointer_whose_use_cannot_be_seen_is_refused() {
    assert!(rewritten(&shader(&[])).is_ok_and(|shader| shader.reads_data));
    let passing = |pointer| rewritten(&shader(&[(Op::FunctionCall, &[1, 40, 41, pointer])])).is_ok();
    // A buffer, a combined image and sampler, the whole heap, and then one image and one word of it.
    assert_eq!([32, COMBINED, 22, 34, 36].map(passing), [false, false, false, true, true]);
}

#[test]
fn a_damaged_shader_is_refused_or_stays_readable() {
    let (whole, mut refused) = (shader(&[]), 0);
    let values = [0, 8, 9, BUFFER, COMBINED, 22, 32, 34, 0x1_003D, 0x2_1143, u32::MAX];
    for (place, value) in (0..whole.len()).flat_map(|place| values.map(|value| (place, value))) {
        let mut words = whole.clone();
        words[place] = value;
        let Ok(Rewritten { words, .. }) = rewritten(&words).inspect_err(|_| refused += 1) else { continue };
        let module = Module::parse(&words).unwrap();
        assert_eq!(module.instructions().map(|it| it.words.len()).sum::<usize>(), module.body.len());
    }
    assert!(refused > 0);
}
