//! Reading words with bounds checks.

use crate::schema::{Returns, StructDef, StructId};
use crate::{Malformed, record};

#[derive(Clone, Copy)]
pub(super) struct Words<'a>(pub &'a [u32]);

impl<'a> Words<'a> {
    #[inline(always)]
    pub fn word(&mut self) -> Result<u32, Malformed> {
        self.0.split_off_first().copied().ok_or(Malformed::Short)
    }

    #[inline(always)]
    pub fn long(&mut self) -> Result<u64, Malformed> {
        Ok(record::long(self.word()?, self.word()?))
    }

    #[inline(always)]
    pub fn take(&mut self, count: usize) -> Result<&'a [u32], Malformed> {
        self.0.split_off(..count).ok_or(Malformed::Short)
    }

    #[inline(always)]
    pub fn bytes(&mut self, count: usize) -> Result<&'a [u8], Malformed> {
        Ok(&bytemuck::cast_slice(self.take(count.div_ceil(4))?)[..count])
    }

    /// The number of elements behind a pointer, or `None` for null.
    #[inline(always)]
    pub fn pointer(&mut self) -> Result<Option<usize>, Malformed> {
        Ok((self.word()? as usize).checked_sub(1))
    }

    pub fn result(&mut self, returns: Returns) -> Result<u64, Malformed> {
        match returns {
            Returns::Nothing => Ok(0),
            Returns::Result | Returns::U32 => self.word().map(u64::from),
            Returns::U64 => self.long(),
        }
    }

    /// The next structure of a `pNext` chain, or `None` at its end.
    pub fn link(&mut self) -> Result<Option<&'static StructDef>, Malformed> {
        match self.word()? {
            0 => Ok(None),
            value => StructId::chainable(value).map(|id| Some(id.def())).ok_or(Malformed::StructureType(value)),
        }
    }

    #[inline(always)]
    pub fn end(self) -> Result<(), Malformed> {
        if self.0.is_empty() { Ok(()) } else { Err(Malformed::Long) }
    }
}
