//! The bytes of a buffer, by the types and names of a shader's block.

use serde_json::Value as Json;
use spirv::Decoration;
use vkreplay_model::report::Member;
use vkreplay_spirv::Op;

use super::interface::{Interface, MOST_NESTING, Variable};
use crate::texels::{Channel, Numeric};

const MOST_MEMBERS: usize = 4096;

/// The scalars, vectors and matrices of a block that lie wholly in `bytes`.
pub fn members(interface: &Interface, variable: &Variable, bytes: &[u8]) -> Vec<Member> {
    let mut reader = Reader { interface, bytes, members: Vec::new(), steps_left: 16 * MOST_MEMBERS };
    let block = interface.element(variable);
    if interface.ty(block).0 == Op::TypeStruct {
        reader.read(block, String::new(), 0, Matrices::default(), 0);
    }
    reader.members
}

/// How the matrices of a member are laid out.
#[derive(Clone, Copy, Default)]
struct Matrices {
    stride: u64,
    is_row_major: bool,
}

struct Reader<'a> {
    interface: &'a Interface,
    bytes: &'a [u8],
    members: Vec<Member>,
    steps_left: usize,
}

impl Reader<'_> {
    /// False once there is no use in reading further on.
    fn read(&mut self, ty: u32, name: String, offset: u64, matrices: Matrices, depth: usize) -> bool {
        let interface = self.interface;
        self.steps_left = self.steps_left.saturating_sub(1);
        if offset >= self.bytes.len() as u64
            || self.members.len() == MOST_MEMBERS
            || self.steps_left == 0
            || depth > MOST_NESTING
        {
            return false;
        }
        match interface.ty(ty) {
            (Op::TypeStruct, members) => {
                for (index, member) in (0..).zip(members).take(MOST_MEMBERS) {
                    let decoration = |kind| interface.decoration(ty, Some(index), kind);
                    let own = interface.name_of(ty, Some(index)).map_or_else(|| format!("_{index}"), str::to_owned);
                    let stride = decoration(Decoration::MatrixStride).unwrap_or_default().into();
                    let matrices = Matrices { stride, is_row_major: decoration(Decoration::RowMajor).is_some() };
                    let at = offset + u64::from(decoration(Decoration::Offset).unwrap_or_default());
                    self.read(
                        *member,
                        if name.is_empty() { own } else { format!("{name}.{own}") },
                        at,
                        matrices,
                        depth + 1,
                    );
                }
            }
            (Op::TypeArray | Op::TypeRuntimeArray, &[element, ref length @ ..]) => {
                let length = length.first().and_then(|length| interface.constant(*length)).unwrap_or(u32::MAX);
                let stride = u64::from(interface.decoration(ty, None, Decoration::ArrayStride).unwrap_or_default());
                (0..u64::from(length)).all(|index| {
                    self.read(element, format!("{name}[{index}]"), offset + index * stride, matrices, depth + 1)
                });
            }
            _ => {
                let found = self.leaf(ty, offset, matrices);
                self.members.extend(found.map(|(ty, value)| Member { name, ty, offset, value }));
            }
        }
        true
    }

    /// The name of the type as GLSL has it, and the value. A matrix is a list of columns.
    fn leaf(&self, ty: u32, offset: u64, matrices: Matrices) -> Option<(String, Json)> {
        let shape = |ty| match self.interface.ty(ty) {
            (Op::TypeVector | Op::TypeMatrix, &[element, count @ ..=16]) => Some((element, u64::from(count))),
            _ => None,
        };
        match self.interface.ty(ty).0 {
            Op::TypeVector => {
                let (element, count) = shape(ty)?;
                let (channel, _, prefix) = self.scalar(element)?;
                let size = u64::from(channel.bits / 8);
                let values = (0..count).map(|index| self.number(channel, offset + index * size));
                Some((format!("{prefix}vec{count}"), values.collect::<Option<_>>()?))
            }
            Op::TypeMatrix => {
                let (column, columns) = shape(ty)?;
                let (element, rows) = shape(column)?;
                let (channel, _, prefix) = self.scalar(element)?;
                let size = u64::from(channel.bits / 8);
                let (across, down) =
                    if matrices.is_row_major { (size, matrices.stride) } else { (matrices.stride, size) };
                let column = |x| {
                    (0..rows).map(|y| self.number(channel, offset + x * across + y * down)).collect::<Option<Json>>()
                };
                let size = if rows == columns { rows.to_string() } else { format!("{columns}x{rows}") };
                Some((format!("{prefix}mat{size}"), (0..columns).map(column).collect::<Option<_>>()?))
            }
            Op::TypePointer => {
                let address = self.number(Channel::whole(64, Numeric::Uint), offset)?.as_u64()?;
                Some(("address".to_owned(), format!("{address:#x}").into()))
            }
            _ => {
                let (channel, name, _) = self.scalar(ty)?;
                Some((name, self.number(channel, offset)?))
            }
        }
    }

    /// How to read it, its name, and what the names of its vectors start with.
    fn scalar(&self, ty: u32) -> Option<(Channel, String, String)> {
        let (numeric, name, bits) = match self.interface.ty(ty) {
            (Op::TypeFloat, &[bits @ (16 | 32 | 64)]) => (Numeric::Float, "float", bits),
            (Op::TypeInt, &[bits @ (8 | 16 | 32 | 64), 0]) => (Numeric::Uint, "uint", bits),
            (Op::TypeInt, &[bits @ (8 | 16 | 32 | 64), _]) => (Numeric::Sint, "int", bits),
            _ => return None,
        };
        let (name, prefix) = match (numeric, bits) {
            (Numeric::Float, 32) => (name.to_owned(), String::new()),
            (Numeric::Float, 64) => ("double".to_owned(), "d".to_owned()),
            (_, 32) => (name.to_owned(), name[..1].to_owned()),
            _ => (format!("{name}{bits}_t"), format!("{}{bits}", &name[..1])),
        };
        Some((Channel::whole(bits, numeric), name, prefix))
    }

    fn number(&self, channel: Channel, offset: u64) -> Option<Json> {
        let bytes = self.bytes.get(usize::try_from(offset).ok()?..)?.get(..channel.bits as usize / 8)?;
        Some(channel.value(bytes))
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn members_are_read_by_their_offsets_strides_and_order() {
        let word = |text: &[u8; 4]| u32::from_le_bytes(*text);
        let decorate = |member, kind: Decoration, value| (Op::MemberDecorate, vec![7, member, kind as u32, value]);
        let instructions = [
            (Op::MemberName, vec![7, 0, word(b"m\0\0\0")]),
            decorate(0, Decoration::MatrixStride, 16),
            decorate(0, Decoration::RowMajor, 0),
            decorate(1, Decoration::Offset, 32),
            (Op::Decorate, vec![6, Decoration::ArrayStride as u32, 8]),
            (Op::TypeFloat, vec![1, 32]),
            (Op::TypeVector, vec![2, 1, 2]),
            (Op::TypeMatrix, vec![3, 2, 2]),
            (Op::TypeInt, vec![4, 16, 1]),
            (Op::TypeRuntimeArray, vec![6, 4]),
            (Op::TypeStruct, vec![7, 3, 6]),
            (Op::TypePointer, vec![8, 12, 7]),
            (Op::Variable, vec![8, 9, 12]),
        ];
        let mut code = vec![spirv::MAGIC_NUMBER, 0x1_00_00, 0, 10, 0];
        for (op, operands) in instructions {
            code.push((operands.len() as u32 + 1) << 16 | op as u32);
            code.extend(operands);
        }
        let mut words = [1.0f32, 2.0, 0.0, 0.0, 3.0, 4.0, 0.0, 0.0].map(f32::to_bits).to_vec();
        words.extend([0xFFFF, 0, 5]);
        let interface = Interface::of(&code);
        let found = members(&interface, &interface.variables[0], bytemuck::cast_slice(&words));
        assert_eq!(
            json!(found),
            json!([
                {"name": "m", "type": "mat2", "offset": 0, "value": [[1.0, 3.0], [2.0, 4.0]]},
                {"name": "_1[0]", "type": "int16_t", "offset": 32, "value": -1},
                {"name": "_1[1]", "type": "int16_t", "offset": 40, "value": 5},
            ])
        );
    }
}
