//! From the trace's ids to live handles.

use rustc_hash::FxHashMap;
use vkreplay_formats::Id;

use super::table::{Object, Owner, Scope, Table};
use crate::{Error, Result};

/// Kept apart from [`Object`], so that the look-ups of hot calls stay in few cache lines.
#[derive(Clone, Copy, Default)]
struct Origin {
    /// The pool, swapchain or instance whose end is this object's too.
    parent: Id,
    /// Its index among that one's children.
    place: u32,
    born: u64,
}

#[derive(Default)]
pub struct Objects {
    pub table: Table,
    origins: Vec<Origin>,
    children: FxHashMap<Id, Vec<Id>>,
    births: u64,
}

impl Objects {
    #[inline(always)]
    pub fn get(&self, id: Id) -> Option<Object> {
        self.table.get(id)
    }

    pub fn parent(&self, id: Id) -> Id {
        self.origins.get(id.0 as usize).map_or(Id::NULL, |origin| origin.parent)
    }

    /// The objects that one device's calls may name.
    #[inline(always)]
    pub fn of(&self, owner: Owner) -> Scope<'_> {
        self.table.of(owner)
    }

    /// Notes what a query handed out, which it may have done before.
    pub fn insert_or_update(&mut self, id: Id, object: Object, parent: Id) -> Result<()> {
        match self.get(id) {
            Some(known) if (known.ty, known.owner) == (object.ty, object.owner) => self.table.set(id, object),
            _ => self.insert(id, object, parent)?,
        }
        Ok(())
    }

    /// Notes a new object. The decoder has kept its id within the limit.
    pub fn insert(&mut self, id: Id, object: Object, parent: Id) -> Result<()> {
        if self.get(id).is_some() {
            return Err(Error::invalid(format_args!("it makes object {}, which exists already", id.0)));
        }
        let index = id.0 as usize;
        if index >= self.origins.len() {
            self.origins.resize(index + 1, Origin::default());
        }
        self.births += 1;
        let mut origin = Origin { parent: Id::NULL, place: 0, born: self.births };
        if self.get(parent).is_some() {
            let siblings = self.children.entry(parent).or_default();
            (origin.parent, origin.place) = (parent, siblings.len() as u32);
            siblings.push(id);
        }
        self.origins[index] = origin;
        self.table.set(id, object);
        Ok(())
    }

    /// Forgets an object and its children.
    pub fn remove(&mut self, id: Id) {
        if self.get(id).is_none() {
            return;
        }
        self.table.clear(id);
        self.remove_children(id);
        self.children.remove(&id);
        let Origin { parent, place, .. } = std::mem::take(&mut self.origins[id.0 as usize]);
        if let Some(siblings) = self.children.get_mut(&parent) {
            siblings.swap_remove(place as usize);
            if let Some(moved) = siblings.get(place as usize) {
                self.origins[moved.0 as usize].place = place;
            }
        }
    }

    /// Children have none of their own.
    pub fn remove_children(&mut self, parent: Id) {
        for child in self.children.get_mut(&parent).into_iter().flat_map(|children| children.drain(..)) {
            self.table.clear(child);
            self.origins[child.0 as usize] = Origin::default();
        }
    }

    /// What a device owns that ends with no parent, newest first.
    pub fn leftovers(&self, owner: Owner) -> Vec<(Id, Object)> {
        let all = (0..self.origins.len() as u32).filter_map(|id| Some((Id(id), self.get(Id(id))?)));
        let mut left: Vec<_> = all.filter(|(id, it)| it.owner == owner && self.parent(*id) == Id::NULL).collect();
        left.sort_unstable_by_key(|(id, _)| std::cmp::Reverse(self.origins[id.0 as usize].born));
        left
    }
}

#[cfg(test)]
mod tests {
    use ash::vk::ObjectType;
    use vkreplay_formats::codec::native::Resolver;

    use super::*;

    fn object(ty: ObjectType, owner: Owner) -> Object {
        Object { handle: 77, ty, owner }
    }

    #[test]
    fn an_id_resolves_only_with_its_type_and_on_its_device() {
        let mut objects = Objects::default();
        objects.insert(Id(3), object(ObjectType::BUFFER, 1), Id::NULL).unwrap();
        assert_eq!(objects.of(1).handle(ObjectType::BUFFER, Id(3)), Some(77));
        assert_eq!(objects.of(0).handle(ObjectType::BUFFER, Id(3)), None);
        assert_eq!(objects.of(1).handle(ObjectType::IMAGE, Id(3)), None);
        assert_eq!(objects.of(0).handle(ObjectType::UNKNOWN, Id(2)), None);
        assert!(objects.insert(Id(3), object(ObjectType::BUFFER, 1), Id::NULL).is_err());
    }

    #[test]
    fn a_pool_takes_with_it_only_the_sets_that_are_still_its_own() {
        let mut objects = Objects::default();
        objects.insert(Id(1), object(ObjectType::DESCRIPTOR_POOL, 0), Id::NULL).unwrap();
        for set in 2..5 {
            objects.insert(Id(set), object(ObjectType::DESCRIPTOR_SET, 0), Id(1)).unwrap();
        }
        objects.remove(Id(2));
        objects.remove(Id(4));
        objects.insert(Id(2), object(ObjectType::BUFFER, 0), Id::NULL).unwrap();
        assert_eq!(objects.leftovers(0).iter().map(|(id, _)| id.0).collect::<Vec<_>>(), [2, 1]);
        objects.remove(Id(1));
        assert!(objects.get(Id(2)).is_some() && objects.get(Id(3)).is_none());
    }
}
