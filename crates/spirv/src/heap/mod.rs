//! Shaders that use descriptor heaps, made to fit the heaps that replay binds and the addresses of this process.
//!
//! A driver applies a shader's mappings by itself, so whatever replay must change in between is moved into the shader:
//!
//! | what the shader has | what it becomes |
//! | --- | --- |
//! | A resource that is mapped to an address | A pointer, which is looked up in the [table](crate::table). The address comes from a small uniform buffer that is mapped to the bytes that hold it. |
//! | A resource whose index the driver would read through an address | An element of an array that covers the heap. The shader reads the index, through such a pointer. |
//! | A descriptor behind a heap's built-in | The descriptor in the [`Slots`] for its captured offset. |
//! | Plain data behind a built-in | The same access, into the heap's unchanged copy. |
//!
//! Every variable gets a binding of its own in set 0, so that each can have a mapping for its own type.

mod built_ins;
mod declared;
mod mapped;
mod output;
mod plan;
#[cfg(test)]
mod tests;
mod variables;

use spirv::Op;

use self::built_ins::BuiltIns;
use self::declared::Declared;
use self::mapped::Mapped;
use self::output::Output;
pub use self::plan::{Class, Indexing, Plan, Sampler, Slots, Spread, Treatment, Unsupported};
pub use self::variables::{Variable, variables};
use crate::Module;

pub struct Rewritten {
    pub words: Vec<u32>,
    /// Whether the shader reads plain data through a heap's built-in.
    pub reads_data: bool,
}

pub fn rewrite(module: Module<'_>, plan: &Plan<'_>) -> Result<Rewritten, Unsupported> {
    let declared = Declared::of(module);
    let mut output = Output::new(module, plan.roots)?;
    let (mut mapped, mut built_ins) = (Mapped::new(&declared, plan, &mut output)?, BuiltIns::new(&declared, plan));
    for instruction in module.instructions().skip_while(|instruction| instruction.op != Some(Op::Function)) {
        let mut words = instruction.words.to_vec();
        built_ins.rewrite(instruction, &mut words, &mut output)?;
        mapped.rewrite(instruction, &mut words, &mut output)?;
        output.push(words)?;
    }
    built_ins.fix_sizes(module, &mut output);
    Ok(Rewritten { words: output.finish(), reads_data: built_ins.reads_data })
}
