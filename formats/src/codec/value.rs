//! From words to a tree of values that is read by field name, in safe code.
//!
//! Asking a null value for a field, or a value for a type that it does not have, gives null or zero. So
//! `call.get("pCreateInfo").get("size").u64()` needs no checks on the way, whatever the trace holds.

use std::borrow::Cow;

use ash::vk;

use super::words::Words;
use crate::record::{Call, Id, long};
use crate::schema::{Command, EnumId, Field, Len, Returns, Shape, StructDef, StructId, Ty};
use crate::{Malformed, limits};

#[derive(Clone, Copy, Debug)]
enum Node {
    Null,
    /// One number, handle or clear value, at this byte of the call.
    Scalar(Ty, u32),
    /// A run of them: the first byte and the count.
    Scalars(Ty, u32, u32),
    Text(u32, u32),
    /// The first child and the count.
    List(u32, u32),
    /// The first of its fields' nodes. If it can have a chain, the node after them is the first link, and a link's
    /// is the next.
    Struct(StructId, u32),
    /// The first of its inputs' nodes; the outputs and the result follow.
    Call(Command, u32),
}

/// Decodes calls into [`Value`]s, keeping its memory from one to the next.
#[derive(Default)]
pub struct Decoder {
    nodes: Vec<Node>,
}

impl Decoder {
    /// The call's arguments by name, with its return value as `result`.
    pub fn decode<'a>(&'a mut self, call: &Call<'a>) -> Result<Value<'a>, Malformed> {
        let def = call.command.def();
        self.nodes.clear();
        let mut builder =
            Builder { nodes: &mut self.nodes, words: Words(call.words), total: call.words.len(), depth: 0 };
        builder.reserve(def.inputs.len() + def.outputs.len() + 1)?;
        builder.fields(def.inputs, 0)?;
        if call.returned {
            if let Some(ty) = result_type(def.returns) {
                builder.nodes[def.inputs.len() + def.outputs.len()] = builder.element(ty)?;
            }
            builder.fields(def.outputs, def.inputs.len())?;
        }
        builder.words.end()?;
        Ok(Value { nodes: &self.nodes, bytes: bytemuck::cast_slice(call.words), node: Node::Call(call.command, 0) })
    }
}

fn result_type(returns: Returns) -> Option<Ty> {
    match returns {
        Returns::Nothing => None,
        Returns::Result => Some(Ty::Enum(EnumId::Result)),
        Returns::U32 => Some(Ty::U32),
        Returns::U64 => Some(Ty::U64),
    }
}

struct Builder<'a> {
    nodes: &'a mut Vec<Node>,
    words: Words<'a>,
    total: usize,
    depth: usize,
}

impl Builder<'_> {
    fn position(&self) -> u32 {
        ((self.total - self.words.0.len()) * 4) as u32
    }

    fn reserve(&mut self, count: usize) -> Result<usize, Malformed> {
        let first = self.nodes.len();
        if first + count > limits::CALL_VALUES {
            return Err(Malformed::Limit("the values in a call"));
        }
        self.nodes.resize(first + count, Node::Null);
        Ok(first)
    }

    fn fields(&mut self, fields: &[Field], first: usize) -> Result<(), Malformed> {
        for (index, field) in fields.iter().enumerate() {
            self.nodes[first + index] = match field.shape {
                Shape::Inline => self.element(field.ty)?,
                Shape::Array(count, _) => self.elements(field.ty, count.into())?,
                Shape::Variant | Shape::Pointer(Len::One) => self.single(field)?,
                shape => match (self.words.pointer()?, shape) {
                    (None, _) => Node::Null,
                    (Some(count), Shape::Pointers(_)) => self.list(count, |this| this.single(field))?,
                    (Some(count), Shape::PerGeometry(..)) => self.list(count, |this| {
                        this.words.pointer()?.map_or(Ok(Node::Null), |count| this.elements(field.ty, count))
                    })?,
                    (Some(count), _) => self.elements(field.ty, count)?,
                },
            };
        }
        Ok(())
    }

    fn single(&mut self, field: &Field) -> Result<Node, Malformed> {
        match self.words.pointer()? {
            None => Ok(Node::Null),
            Some(1) => self.element(field.ty),
            Some(_) => Err(Malformed::Field(field.name)),
        }
    }

    fn list(
        &mut self,
        count: usize,
        mut item: impl FnMut(&mut Self) -> Result<Node, Malformed>,
    ) -> Result<Node, Malformed> {
        if count > self.words.0.len() {
            return Err(Malformed::Short);
        }
        let first = self.reserve(count)?;
        for index in first..first + count {
            self.nodes[index] = item(self)?;
        }
        Ok(Node::List(first as u32, count as u32))
    }

    fn elements(&mut self, ty: Ty, count: usize) -> Result<Node, Malformed> {
        let Some(size) = ty.stored_size() else { return self.list(count, |this| this.element(ty)) };
        let at = self.position();
        let bytes = self.words.bytes(count * size)?;
        Ok(match ty {
            Ty::Char => Node::Text(at, bytes.iter().position(|byte| *byte == 0).unwrap_or(count) as u32),
            _ => Node::Scalars(ty, at, count as u32),
        })
    }

    #[inline]
    fn element(&mut self, ty: Ty) -> Result<Node, Malformed> {
        match ty {
            Ty::Struct(id) => self.structure(id.def()),
            Ty::String => self.words.pointer()?.map_or(Ok(Node::Null), |count| self.elements(Ty::Char, count)),
            _ => {
                let at = self.position();
                self.words.bytes(ty.stored_size().unwrap_or_default())?;
                Ok(Node::Scalar(ty, at))
            }
        }
    }

    fn structure(&mut self, def: &StructDef) -> Result<Node, Malformed> {
        self.depth += 1;
        if self.depth > limits::NESTING {
            return Err(Malformed::Limit("nested structures"));
        }
        let first = self.reserve(def.fields.len() + usize::from(def.structure_type.is_some()))?;
        self.fields(def.fields, first)?;
        if def.structure_type.is_some() {
            let (mut next, mut length) = (first + def.fields.len(), 0);
            while let Some(link) = self.words.link()? {
                length += 1;
                if length > limits::CHAIN_LENGTH {
                    return Err(Malformed::Limit("the length of a pNext chain"));
                }
                let first = self.reserve(link.fields.len() + 1)?;
                self.fields(link.fields, first)?;
                self.nodes[next] = Node::Struct(link.id, first as u32);
                next = first + link.fields.len();
            }
        }
        self.depth -= 1;
        Ok(Node::Struct(def.id, first as u32))
    }
}

/// What a [`Value`] is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Null,
    Scalar(Ty),
    /// An array of scalars of this type.
    Scalars(Ty),
    Text,
    /// An array of anything else.
    List,
    Struct(StructId),
    Call(Command),
}

/// A call, or anything inside one. A pointer to one element is that element, or null.
#[derive(Clone, Copy)]
pub struct Value<'a> {
    nodes: &'a [Node],
    bytes: &'a [u8],
    node: Node,
}

impl<'a> Value<'a> {
    #[inline]
    fn with(self, node: Node) -> Self {
        Self { node, ..self }
    }

    #[inline]
    pub(crate) fn null(self) -> Self {
        self.with(Node::Null)
    }

    /// The field at `index` of [`Value::fields`].
    #[inline]
    pub(crate) fn child(self, index: usize) -> Self {
        match self.node {
            Node::Struct(_, first) | Node::Call(_, first) => self.with(self.nodes[first as usize + index]),
            _ => self.null(),
        }
    }

    #[inline]
    pub fn kind(self) -> Kind {
        match self.node {
            Node::Null => Kind::Null,
            Node::Scalar(ty, _) => Kind::Scalar(ty),
            Node::Scalars(ty, ..) => Kind::Scalars(ty),
            Node::Text(..) => Kind::Text,
            Node::List(..) => Kind::List,
            Node::Struct(id, _) => Kind::Struct(id),
            Node::Call(command, _) => Kind::Call(command),
        }
    }

    #[inline]
    pub fn is_null(self) -> bool {
        matches!(self.node, Node::Null)
    }

    /// A structure's members, or a call's inputs and then its outputs.
    #[inline]
    pub fn fields(self) -> impl Iterator<Item = (&'static Field, Self)> {
        let (fields, outputs, first): (&[Field], &[Field], _) = match self.node {
            Node::Struct(id, first) => (id.def().fields, &[], first),
            Node::Call(command, first) => (command.def().inputs, command.def().outputs, first),
            _ => (&[], &[], 0),
        };
        let values = self.nodes[first as usize..].iter().map(move |node| self.with(*node));
        fields.iter().chain(outputs).zip(values)
    }

    /// The field of this name, if this kind of structure or call has one.
    #[inline]
    pub fn try_get(self, name: &str) -> Option<Self> {
        self.fields().find(|(field, _)| field.name == name).map(|(_, value)| value)
    }

    /// The field of this name. In a debug build a misspelt name panics.
    #[inline]
    #[track_caller]
    pub fn get(self, name: &str) -> Self {
        let found = self.try_get(name);
        debug_assert!(found.is_some() || self.is_null(), "{:?} has no field {name}", self.kind());
        found.unwrap_or(self.with(Node::Null))
    }

    /// A call's return value; null if it has none or never returned.
    pub fn result(self) -> Self {
        match self.node {
            Node::Call(command, _) => self.with(self.nodes[command.def().inputs.len() + command.def().outputs.len()]),
            _ => self.with(Node::Null),
        }
    }

    /// Whether a call returned an error.
    pub fn failed(self) -> bool {
        self.result().kind() == Kind::Scalar(Ty::Enum(EnumId::Result)) && self.result().i32() < 0
    }

    /// The structures after this one in its `pNext` chain.
    pub fn chain(self) -> impl Iterator<Item = Self> {
        let next = |value: &Self| match value.node {
            Node::Struct(id, first) if id.def().structure_type.is_some() => {
                Some(value.with(value.nodes[first as usize + id.def().fields.len()])).filter(|next| !next.is_null())
            }
            _ => None,
        };
        std::iter::successors(next(&self), next)
    }

    /// The first structure of this type in the chain, or null.
    pub fn chained(self, id: StructId) -> Self {
        self.chain().find(|link| link.kind() == Kind::Struct(id)).unwrap_or(self.with(Node::Null))
    }

    /// The elements of an array. Null has none, and a single value is its own only element.
    #[inline]
    pub fn len(self) -> usize {
        match self.node {
            Node::Null => 0,
            Node::Scalars(_, _, count) | Node::List(_, count) => count as usize,
            _ => 1,
        }
    }

    pub fn is_empty(self) -> bool {
        self.len() == 0
    }

    /// The element at `index`, or null.
    #[inline]
    pub fn at(self, index: usize) -> Self {
        self.with(match self.node {
            _ if index >= self.len() => Node::Null,
            Node::Scalars(ty, at, _) => Node::Scalar(ty, at + (index * ty.stored_size().unwrap_or_default()) as u32),
            Node::List(first, _) => self.nodes[first as usize + index],
            node => node,
        })
    }

    #[inline]
    pub fn iter(self) -> impl ExactSizeIterator<Item = Self> + DoubleEndedIterator + Clone {
        (0..self.len()).map(move |index| self.at(index))
    }

    /// The stored bytes of a scalar, an array of scalars, or text.
    #[inline]
    pub fn bytes(self) -> &'a [u8] {
        let (at, size) = match self.node {
            Node::Scalar(ty, at) => (at, ty.stored_size().unwrap_or_default()),
            Node::Scalars(ty, at, count) => (at, ty.stored_size().unwrap_or_default() * count as usize),
            Node::Text(at, size) => (at, size as usize),
            _ => (0, 0),
        };
        &self.bytes[at as usize..][..size]
    }

    /// The stored words of an array of 32-bit scalars, such as shader code.
    pub fn words(self) -> &'a [u32] {
        bytemuck::try_cast_slice(self.bytes()).unwrap_or_default()
    }

    /// The index, among the call's words, of a scalar or of the first in an array: where to patch it.
    pub fn position(self) -> Option<usize> {
        match self.node {
            Node::Scalar(_, at) | Node::Scalars(_, at, _) => Some(at as usize / 4),
            _ => None,
        }
    }

    /// Any scalar's bits, widened with zeros.
    #[inline]
    pub fn u64(self) -> u64 {
        match (self.node, self.bytes()) {
            (Node::Scalar(..), &[a, b, c, d]) => u32::from_le_bytes([a, b, c, d]).into(),
            (Node::Scalar(..), &[a, b, c, d, e, f, g, h, ..]) => {
                long(u32::from_le_bytes([a, b, c, d]), u32::from_le_bytes([e, f, g, h]))
            }
            (Node::Scalar(..), &[a, b]) => u16::from_le_bytes([a, b]).into(),
            (Node::Scalar(..), &[a]) => a.into(),
            _ => 0,
        }
    }

    #[inline]
    pub fn u32(self) -> u32 {
        self.u64() as u32
    }

    #[inline]
    pub fn i32(self) -> i32 {
        self.u64() as i32
    }

    pub fn f32(self) -> f32 {
        f32::from_bits(self.u32())
    }

    pub fn bool(self) -> bool {
        self.u64() != 0
    }

    #[inline]
    pub fn id(self) -> Id {
        Id(self.u32())
    }

    pub fn ids(self) -> impl ExactSizeIterator<Item = Id> {
        self.iter().map(Self::id)
    }

    /// The type of a handle, where its field fixes it.
    pub fn object_type(self) -> Option<vk::ObjectType> {
        match self.node {
            Node::Scalar(Ty::Handle(ty), _) | Node::Scalars(Ty::Handle(ty), ..) => Some(ty),
            _ => None,
        }
    }

    /// Text as the program gave it: escape it before showing it.
    pub fn text(self) -> Cow<'a, str> {
        String::from_utf8_lossy(self.bytes())
    }

    /// Calls `visit` with every field in here, at any depth and in chains too, and with the value that holds it.
    pub fn walk(self, visit: &mut impl FnMut(Self, &'static Field, Self)) {
        match self.node {
            Node::List(..) => self.iter().for_each(|element| element.walk(visit)),
            Node::Struct(..) | Node::Call(..) => {
                for owner in std::iter::once(self).chain(self.chain()) {
                    for (field, value) in owner.fields() {
                        visit(owner, field, value);
                        value.walk(visit);
                    }
                }
            }
            _ => {}
        }
    }

    /// Calls `visit` with every handle in here that stands for an object.
    pub fn each_handle(self, visit: &mut impl FnMut(Self)) {
        let mut handles = |value: Self| {
            if let Node::Scalar(Ty::Handle(_) | Ty::AnyHandle(_), _) | Node::Scalars(Ty::Handle(_), ..) = value.node {
                value.iter().filter(|handle| handle.id().is_object()).for_each(&mut *visit);
            }
        };
        handles(self);
        self.walk(&mut |_, _, value| handles(value));
    }
}
