//! Takes the objects that are never used out of a trace's calls, as they go by.

use std::collections::{BTreeMap, HashMap};
use std::rc::Rc;

use ash::vk::ObjectType;
use vkreplay_formats::schema::Class;
use vkreplay_formats::{Call, Decoder, Id, Value};

use super::calls::{makes, only_attends, parts};

/// What is left of a call.
pub enum Sifted {
    Whole,
    /// The words of a call that makes fewer objects.
    Part(Vec<u32>),
    Nothing,
}

impl Sifted {
    /// The call that is left of the one that was sifted.
    pub fn of<'a>(&'a self, call: &Call<'a>) -> Option<Call<'a>> {
        match self {
            Self::Whole => Some(*call),
            Self::Part(words) => Some(Call { words, ..*call }),
            Self::Nothing => None,
        }
    }
}

/// It may start at any call: an idle object that was made before is treated as a used one.
pub struct Sieve {
    idle: Rc<BTreeMap<u64, Vec<usize>>>,
    /// The objects that were not made, and that the trace has not destroyed yet.
    absent: HashMap<Id, ObjectType>,
    decoder: Decoder,
}

impl Sieve {
    pub(super) fn new(idle: Rc<BTreeMap<u64, Vec<usize>>>) -> Self {
        Self { idle, absent: HashMap::new(), decoder: Decoder::default() }
    }

    /// A call that cannot be decoded stays whole, so that its fault is reported.
    pub fn sift(&mut self, call: &Call<'_>) -> Sifted {
        match makes(call.command) {
            Some(ty) => self.creation(call, ty),
            None if only_attends(call.command) && !self.absent.is_empty() => self.attention(call),
            None => None,
        }
        .unwrap_or(Sifted::Whole)
    }

    fn creation(&mut self, call: &Call<'_>, ty: ObjectType) -> Option<Sifted> {
        let value = self.decoder.decode(call).ok()?;
        let (infos, objects) = parts(value)?;
        objects.ids().for_each(|id| _ = self.absent.remove(&id));
        let idle = self.idle.get(&call.number).filter(|_| !call.implied)?;
        let ids = idle.iter().map(|index| objects.at(*index).id());
        self.absent.extend(ids.filter(|id| id.is_object()).map(|id| (id, ty)));
        let kept: Vec<_> = (0..infos.len()).filter(|index| idle.binary_search(index).is_err()).collect();
        if kept.is_empty() { Some(Sifted::Nothing) } else { with_only(call.words, value, &kept).map(Sifted::Part) }
    }

    fn attention(&mut self, call: &Call<'_>) -> Option<Sifted> {
        let mut named = None;
        self.decoder.decode(call).ok()?.each_handle(&mut |handle| {
            let absent = self.absent.get(&handle.id());
            if absent.is_some_and(|ty| handle.object_type().is_none_or(|named| named == *ty)) {
                named = Some(handle.id());
            }
        });
        if call.command.def().class == Class::Destroy {
            self.absent.remove(&named?);
        }
        named.map(|_| Sifted::Nothing)
    }
}

/// The words of a call that makes several objects, with only these of them. Such a call ends with a count, the create
/// infos, its result and the objects, and each array starts with one more than its length.
fn with_only(words: &[u32], call: Value<'_>, kept: &[usize]) -> Option<Vec<u32>> {
    let ((infos, objects), result) = (parts(call)?, call.result().position()?);
    let starts = infos.iter().map(|info| info.fields().next()?.1.position());
    let bounds: Vec<usize> = starts.chain([Some(result)]).collect::<Option<_>>()?;
    let count = kept.len() as u32;
    let mut left = [words.get(..bounds[0].checked_sub(2)?)?, &[count, count + 1]].concat();
    kept.iter().for_each(|index| left.extend(&words[bounds[*index]..bounds[index + 1]]));
    left.extend([words[result], count + 1]);
    left.extend(kept.iter().map(|index| objects.at(*index).id().0));
    Some(left)
}
