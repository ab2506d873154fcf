//! Which buffers shaders can store to. Reading a device's memory back is slow, so the others are not read.
//!
//! A buffer is marked with the ways in which it can be reached, a device with the ways in which its shaders store, and
//! the buffer is writable if the two have a bit in common. Each doubt sets more bits.

use std::collections::HashMap;

/// A bit for each binding number of a storage buffer, modulo their count.
pub const BINDINGS: u64 = (1 << 60) - 1;
pub const TEXELS: u64 = 1 << 60;
pub const ADDRESS: u64 = 1 << 61;
/// Written by a command. Every device has this bit.
pub const ALWAYS: u64 = 1 << 62;
/// For a device whose marks cannot be trusted.
pub const UNKNOWN: u64 = u64::MAX;

pub fn binding(number: u32) -> u64 {
    1 << (number % 60)
}

const MAGIC: u32 = 0x0723_0203;

/// How the modules in a call's encoded inputs store. Each follows its length plus one, in units of `unit` bytes.
pub fn of_call(words: &[u32], unit: usize) -> u64 {
    let (mut rest, mut stores) = (words, 0);
    while let Some(at) = rest.windows(2).position(|pair| pair[1] == MAGIC) {
        let length = (rest[at] as usize).saturating_sub(1) * unit / 4;
        let module = rest[at + 1..].get(..length).unwrap_or_default();
        stores |= of_module(module);
        rest = &rest[at + module.len().max(1)..];
    }
    stores
}

fn of_module(code: &[u32]) -> u64 {
    const UNIFORM: u32 = 2;
    const STORAGE_BUFFER: u32 = 12;
    const PHYSICAL_STORAGE_BUFFER: u32 = 5349;
    const BINDING: u32 = 33;
    const BUFFER_DIMENSION: u32 = 5;

    // For a pointer, or a type of pointers: what a store through it can reach.
    let (mut types, mut pointers) = (HashMap::new(), HashMap::<u32, u64>::new());
    let (mut bindings, mut texels, mut stores) = (HashMap::new(), 0, 0);
    let mut rest = code.get(5..).unwrap_or_default();
    while let Some([head, operands @ ..]) = rest.first().and_then(|head| rest.split_off(..(head >> 16) as usize)) {
        let through = |pointer: &u32| pointers.get(pointer).copied().unwrap_or(0);
        match (head & 0xFFFF, operands) {
            // Decorate.
            (71, &[target, BINDING, number]) => drop(bindings.insert(target, binding(number))),
            // TypeImage.
            (25, &[_, _, BUFFER_DIMENSION, ..]) => texels = TEXELS,
            // TypePointer and TypeUntypedPointer.
            (32 | 4417, &[id, UNIFORM | STORAGE_BUFFER, ..]) => drop(types.insert(id, BINDINGS)),
            (32 | 4417, &[id, PHYSICAL_STORAGE_BUFFER, ..]) => drop(types.insert(id, ADDRESS)),
            // ImageTexelPointer and ImageWrite.
            (60 | 99, _) => stores |= texels,
            // Store, CopyMemory, AtomicStore and the cooperative matrix stores.
            (62..=64 | 228 | 4458 | 5360, [pointer, ..]) => stores |= through(pointer),
            // The atomics that change a value.
            (229..=242 | 5614 | 5615 | 6035, [_, _, pointer, ..]) => stores |= through(pointer),
            // Modf and Frexp, of the extended instructions.
            (12, [_, _, _, 35 | 51, _, pointer]) => stores |= through(pointer),
            // The other declarations of types and their layout start with an id that is no result's type.
            (3..=8 | 19..=39 | 71..=75, _) => {}
            (opcode, &[ty, id, ref arguments @ ..]) => {
                let Some(&anything) = types.get(&ty) else { continue };
                let reach = match (opcode, arguments) {
                    _ if anything == ADDRESS => None,
                    // Variable and UntypedVariable.
                    (59 | 4418, _) => bindings.get(&id).copied(),
                    // The access chains and CopyObject.
                    (65..=67 | 70 | 83, [base, ..]) => pointers.get(base).copied(),
                    _ => None,
                };
                pointers.insert(id, reach.unwrap_or(anything));
            }
            _ => {}
        }
    }
    stores
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Storage buffers 10 and 11 at bindings 1 and 2, pointers 20 and 21 into them, and an address 22.
    fn call_with(last: &[&[u32]]) -> Vec<u32> {
        let common: [&[u32]; 9] = [
            &[71, 10, 33, 1],
            &[71, 11, 33, 2],
            &[32, 5, 12, 4],
            &[32, 6, 5349, 4],
            &[59, 5, 10, 12],
            &[59, 5, 11, 12],
            &[65, 5, 20, 10, 7],
            &[65, 5, 21, 11, 7],
            &[120, 6, 22, 8],
        ];
        let mut code = vec![MAGIC, 0x10300, 0, 99, 0];
        for instruction in common.iter().chain(last) {
            code.push((instruction.len() as u32) << 16 | instruction[0]);
            code.extend(&instruction[1..]);
        }
        [&[0, code.len() as u32 + 1], &code[..], &[0]].concat()
    }

    #[test]
    fn a_store_reaches_its_own_binding_and_a_load_none() {
        assert_eq!(of_call(&call_with(&[&[61, 4, 30, 20]]), 4), 0);
        assert_eq!(of_call(&call_with(&[&[61, 4, 30, 20], &[62, 21, 30]]), 4), binding(2));
        assert_eq!(of_call(&call_with(&[&[234, 4, 30, 20, 7, 7, 7]]), 4), binding(1));
        assert_eq!(of_call(&call_with(&[&[62, 22, 7]]), 4), ADDRESS);
    }

    #[test]
    fn a_store_through_a_chosen_pointer_reaches_every_binding() {
        assert_eq!(of_call(&call_with(&[&[169, 5, 30, 9, 20, 21], &[62, 30, 7]]), 4), BINDINGS);
    }
}
