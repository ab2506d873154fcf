//! A value for each written descriptor of a set.

use std::collections::BTreeMap;

use crate::layout::{Binding, Span};

/// What a copy takes from its source: the written values, each after its index among the copied elements.
pub type Copied<T> = Vec<(u32, T)>;

/// By binding and element. [`SetLayout::spans`](crate::layout::SetLayout::spans) says where an update lands.
#[derive(Clone, Debug)]
pub struct Slots<T>(BTreeMap<(u32, u32), T>);

impl<T> Default for Slots<T> {
    fn default() -> Self {
        Self(BTreeMap::new())
    }
}

impl<T> Slots<T> {
    pub fn len(&self) -> usize {
        self.0.len()
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn get(&self, binding: u32, element: u32) -> Option<&T> {
        self.0.get(&(binding, element))
    }

    /// Each value after its binding and element, in order.
    pub fn iter(&self) -> impl Iterator<Item = ((u32, u32), &T)> {
        self.0.iter().map(|(place, value)| (*place, value))
    }

    /// The values of a binding, each after its element.
    pub fn of_binding(&self, binding: u32) -> impl Iterator<Item = (u32, &T)> {
        self.0.range((binding, 0)..=(binding, u32::MAX)).map(|(place, value)| (place.1, value))
    }

    /// The values in a span, each after its index among the update's elements.
    pub fn in_span<R>(&self, span: &Span<'_, R>) -> impl Iterator<Item = (u32, &T)> {
        let (binding, first, done) = (span.binding.number, span.first, span.done);
        let values = self.0.range((binding, first)..(binding, first + span.count));
        values.map(move |(place, value)| (done + (place.1 - first), value))
    }

    /// `None` leaves the element unwritten.
    pub fn set(&mut self, binding: u32, element: u32, value: Option<T>) {
        match value {
            Some(value) => self.0.insert((binding, element), value),
            None => self.0.remove(&(binding, element)),
        };
    }

    /// The first half of a copy, whose source and destination may be one set.
    pub fn copy_out<'a, R: 'a>(&self, spans: impl Iterator<Item = Span<'a, R>>) -> Copied<T>
    where
        T: Clone,
    {
        let mut copied = Vec::new();
        spans.for_each(|span| copied.extend(self.in_span(&span).map(|(index, value)| (index, value.clone()))));
        copied
    }

    /// The second half. Where the source was unwritten, the destination becomes so.
    pub fn copy_in<'a, R: 'a>(&mut self, spans: impl Iterator<Item = Span<'a, R>>, copied: Copied<T>) {
        self.copy_in_with(spans, copied, |value, _, _| value);
    }

    pub(super) fn copy_in_with<'a, R: 'a>(
        &mut self,
        spans: impl Iterator<Item = Span<'a, R>>,
        copied: Copied<T>,
        place: impl Fn(T, &Binding<R>, u32) -> T,
    ) {
        let mut copied = copied.into_iter().peekable();
        for Span { binding, first, count, done } in spans {
            let old = self.0.range((binding.number, first)..(binding.number, first + count));
            for place in Vec::from_iter(old.map(|(place, _)| *place)) {
                self.0.remove(&place);
            }
            while let Some((index, value)) = copied.next_if(|(index, _)| *index < done + count) {
                let element = first + (index - done);
                self.0.insert((binding.number, element), place(value, binding, element));
            }
        }
    }
}
