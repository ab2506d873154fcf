//! The objects of a whole trace, each with those that it was made from.

use std::collections::{BTreeMap, HashMap};

use ash::vk::{self, ObjectType};
use vkreplay_formats::schema::{Class, Field, Ty};
use vkreplay_formats::typed::{self, walk};
use vkreplay_formats::{Call, Command, Id, StructId, Value};

use super::calls::{makes, only_attends, parts};
use super::uses::{Fact, Facts, Uses};

struct Object {
    /// The call that made it, and its place among that call's.
    origin: (u64, usize),
    ty: ObjectType,
    sources: Vec<usize>,
    is_used: bool,
    fact: Fact,
}

#[derive(Default)]
struct Objects {
    all: Vec<Object>,
    live: HashMap<Id, usize>,
}

impl Objects {
    fn find(&self, handle: Value<'_>) -> Option<usize> {
        let index = *self.live.get(&handle.id())?;
        handle.object_type().is_none_or(|ty| ty == self.all[index].ty).then_some(index)
    }

    fn named_in(&self, value: Value<'_>) -> Vec<usize> {
        let mut named = Vec::new();
        value.each_handle(&mut |handle| named.extend(self.find(handle)));
        named
    }
}

impl Facts for Objects {
    fn of(&self, handle: Value<'_>) -> &Fact {
        self.find(handle).map_or(&Fact::None, |index| &self.all[index].fact)
    }
}

pub(super) struct Graph {
    objects: Objects,
    uses: Uses,
    /// By command, once it has occurred.
    followed: Vec<Option<bool>>,
}

impl Default for Graph {
    fn default() -> Self {
        Self { objects: Objects::default(), uses: Uses::default(), followed: vec![None; Command::COUNT] }
    }
}

impl Graph {
    /// Whether a command can name an object of the graph, or tell what the capturing device had.
    pub fn follows(&mut self, command: Command) -> bool {
        use ObjectType as Type;
        // What draws name most often. Any other type costs time, and nothing else.
        const ALWAYS_MADE: [Type; 5] =
            [Type::COMMAND_BUFFER, Type::BUFFER, Type::DEVICE, Type::DESCRIPTOR_SET, Type::QUERY_POOL];
        let may_be_idle = |field: &Field| match field.ty {
            Ty::Handle(ty) => !ALWAYS_MADE.contains(&ty),
            ty => matches!(ty, Ty::AnyHandle(_)),
        };
        *self.followed[command as usize]
            .get_or_insert_with(|| makes(command).is_some() || walk::can_hold(command, &may_be_idle))
    }

    pub fn observe(&mut self, call: &Call<'_>, typed: typed::Call<Value<'_>>) {
        let (value, command) = (typed.value(), call.command);
        // A call that the process ended in is what the trace is about.
        if let Some(ty) = makes(command).filter(|_| call.returned && !call.implied) {
            return self.create(call.number, ty, value);
        }
        let binds_several = matches!(typed, typed::Call::BindImageMemory2(it) if it.bind_infos().len() > 1);
        if command.def().class == Class::Destroy {
            if let Some(field) = command.def().destroyed() {
                value.get(field.name).ids().for_each(|id| _ = self.objects.live.remove(&id));
            }
        } else if !only_attends(command) || binds_several || !call.returned {
            for index in self.objects.named_in(value) {
                self.objects.all[index].is_used = true;
            }
            self.uses.observe(typed, &self.objects);
        }
    }

    fn create(&mut self, number: u64, ty: ObjectType, call: Value<'_>) {
        let Some((infos, made)) = parts(call) else { return };
        let (first, are_tied) = (self.objects.all.len(), infos.iter().any(names_its_neighbours));
        for (index, info) in infos.iter().enumerate() {
            let mut sources = self.objects.named_in(info);
            sources.extend(are_tied.then_some(first + (index + 1) % infos.len()));
            let fact = Fact::of(info, &self.objects);
            self.objects.all.push(Object { origin: (number, index), ty, sources, is_used: false, fact });
        }
        let ids = made.ids().take(infos.len()).zip(first..);
        self.objects.live.extend(ids.filter(|(id, _)| id.is_object()));
    }

    /// The idle objects, and what the others are used for.
    pub fn finish(mut self) -> (BTreeMap<u64, Vec<usize>>, Uses) {
        let all = &mut self.objects.all;
        let mut reached: Vec<_> = (0..all.len()).filter(|index| all[*index].is_used).collect();
        while let Some(index) = reached.pop() {
            for source in std::mem::take(&mut all[index].sources) {
                reached.extend((!std::mem::replace(&mut all[source].is_used, true)).then_some(source));
            }
        }
        let mut idle = BTreeMap::<_, Vec<_>>::new();
        for object in all {
            match object.is_used {
                true => self.uses.take_in(&object.fact),
                false => idle.entry(object.origin.0).or_default().push(object.origin.1),
            }
        }
        (idle, self.uses)
    }
}

/// Whether a create info refers to others of its call by their place, so that none of them can be taken out.
fn names_its_neighbours(info: Value<'_>) -> bool {
    let flags = |value: Value<'_>| value.try_get("flags").map_or(0, Value::u64);
    match info.try_get("basePipelineIndex") {
        Some(index) => {
            let flags = flags(info) | flags(info.chained(StructId::PipelineCreateFlags2CreateInfo));
            index.i32() >= 0 && flags & u64::from(vk::PipelineCreateFlags::DERIVATIVE.as_raw()) != 0
        }
        None => {
            let linked = u64::from(vk::ShaderCreateFlagsEXT::LINK_STAGE.as_raw());
            info.try_get("nextStage").is_some() && flags(info) & linked != 0
        }
    }
}
