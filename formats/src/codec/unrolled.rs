//! Lets the compiler run the tables of the descriptor calls at build time.
//!
//! The encoder and the decoder are written once, over [`Fields`]. Given a slice they interpret it. Given [`Unrolled`]
//! they are inlined for each field as a constant, and only that field's case is left. Debug builds inline nothing.

use std::marker::PhantomData;

use crate::schema::{COMMANDS, Field, STRUCTS};

const MOST_FIELDS: usize = 10;

pub(super) trait Fields: Copy {
    fn each<E>(self, visit: impl FnMut(&'static Field) -> Result<(), E>) -> Result<(), E>;
}

impl Fields for &'static [Field] {
    #[inline(always)]
    fn each<E>(self, visit: impl FnMut(&'static Field) -> Result<(), E>) -> Result<(), E> {
        self.iter().try_for_each(visit)
    }
}

pub(super) trait Table: Copy {
    const FIELDS: &'static [Field];
}

#[derive(Clone, Copy)]
pub(super) struct Members<const STRUCT: usize>;

impl<const STRUCT: usize> Table for Members<STRUCT> {
    const FIELDS: &'static [Field] = STRUCTS[STRUCT].fields;
}

#[derive(Clone, Copy)]
pub(super) struct Inputs<const COMMAND: usize>;

impl<const COMMAND: usize> Table for Inputs<COMMAND> {
    const FIELDS: &'static [Field] = COMMANDS[COMMAND].inputs;
}

/// Gives copies of the table's fields, which have other addresses than the originals.
#[derive(Clone, Copy)]
pub(super) struct Unrolled<T>(pub PhantomData<T>);

impl<T: Table> Fields for Unrolled<T> {
    #[cfg_attr(not(debug_assertions), inline(always))]
    fn each<E>(self, mut visit: impl FnMut(&'static Field) -> Result<(), E>) -> Result<(), E> {
        const { assert!(T::FIELDS.len() <= MOST_FIELDS) };
        macro_rules! visit {
            ($($index:literal)*) => {$(
                if let Some(field) = const { &if $index < T::FIELDS.len() { Some(T::FIELDS[$index]) } else { None } } {
                    visit(field)?;
                }
            )*};
        }
        visit!(0 1 2 3 4 5 6 7 8 9);
        Ok(())
    }
}

macro_rules! choose {
    ($value:expr, $table:ident, $enum:ident: $($name:ident)*; $otherwise:expr, $fields:ident, $body:expr) => {{
        use $crate::codec::unrolled::{$table, Unrolled};
        match $value {
            $($crate::$enum::$name => {
                let $fields = Unrolled::<$table<{ $crate::$enum::$name as usize }>>(std::marker::PhantomData);
                $body
            })*
            _ => {
                let $fields = $otherwise;
                $body
            }
        }
    }};
}

/// Evaluates `body` with the [`Fields`] of a structure.
macro_rules! with_members {
    ($id:expr, |$fields:ident| $body:expr) => {
        $crate::codec::unrolled::choose!(
            $id, Members, StructId:
            CopyDescriptorSet DescriptorBufferInfo DescriptorImageInfo DescriptorSetAllocateInfo WriteDescriptorSet;
            $id.def().fields, $fields, $body
        )
    };
}

/// Evaluates `body` with the [`Fields`] of a command's inputs.
macro_rules! with_inputs {
    ($command:expr, |$fields:ident| $body:expr) => {
        $crate::codec::unrolled::choose!(
            $command, Inputs, Command: AllocateDescriptorSets UpdateDescriptorSets;
            $command.def().inputs, $fields, $body
        )
    };
}

pub(super) use {choose, with_inputs, with_members};
