//! What a draw can read and write, apart from its attachments.

use std::ops::Range;
use std::rc::Rc;

use ash::vk;
use spirv::StorageClass;
use vkreplay_formats::schema::Ty;
use vkreplay_formats::typed::Call;
use vkreplay_formats::{Decoder, Id, Trace, Value};
use vkreplay_model::report::{DescriptorReport, Member, Report};
use vkreplay_model::{Answer, Query};
use vkreplay_state::addresses::AddressBook;
use vkreplay_state::effects::is_draw;

use crate::Error;
use crate::frame::{Bound, Frame, Kind, Object, View};
use crate::shaders::{Interface, Stage, Variable, members};

pub enum Part {
    Bytes(Rc<Object>, Range<u64>),
    Texels(View),
}

pub struct Input {
    /// Such as `vertex0` or `set0_binding2`. It is fit for the name of a file.
    pub name: String,
    pub part: Part,
    pub is_storage: bool,
    /// False only if no shader can read it.
    pub is_used: bool,
    /// Its index in the report.
    pub descriptor: Option<usize>,
}

/// The interfaces of a draw's shaders.
pub struct Interfaces(pub Vec<Interface>);

impl Interfaces {
    pub fn of(stages: &[Stage]) -> Self {
        Self(stages.iter().map(|stage| Interface::of(&stage.code.words)).collect())
    }

    /// The variable that a descriptor is for, in a shader that uses it if there is one.
    pub fn variable(&self, descriptor: &DescriptorReport) -> Option<(&Interface, &Variable)> {
        let binding = (descriptor.set, descriptor.binding);
        let all = self.0.iter().flat_map(|interface| interface.at(binding).map(move |variable| (interface, variable)));
        all.min_by_key(|(_, variable)| !variable.is_used)
    }

    pub fn name(&self, descriptor: &DescriptorReport) -> Option<&str> {
        self.variable(descriptor).and_then(|(interface, variable)| interface.name(variable))
    }

    /// The bytes behind a descriptor, as its block has them.
    pub fn members(&self, descriptor: &DescriptorReport, bytes: &[u8]) -> Vec<Member> {
        self.variable(descriptor).map(|(interface, variable)| members(interface, variable, bytes)).unwrap_or_default()
    }

    /// Whether a shader has a descriptor that no set and binding name.
    fn index_heaps(&self) -> bool {
        let mut variables = self.0.iter().flat_map(|interface| &interface.variables);
        variables.any(|it| it.class == StorageClass::UniformConstant && it.binding.is_none())
            || self.0.iter().any(|it| it.has_untyped_variables)
    }
}

/// Adds the shaders' names and types to the contents of a report's buffers.
pub fn add_members(trace: &Trace, report: &mut Report) -> Result<(), Error> {
    let frame = Frame::read_unfinished(trace, report.frame)?;
    let interfaces = Interfaces::of(&frame.steps[frame.step_of_draw(report.draw)?].stages);
    for descriptor in &mut report.descriptors {
        let digits = descriptor.contents.as_ref().filter(|it| it.written.is_some()).map(|it| &it.bytes);
        let digits =
            digits.or(descriptor.data.as_ref().filter(|_| !descriptor.unrecognised && descriptor.element == 0));
        let byte = |pair: &[u8]| u8::from_str_radix(std::str::from_utf8(pair).ok()?, 16).ok();
        let bytes = Vec::from_iter(digits.into_iter().flat_map(|digits| digits.as_bytes().chunks(2)).map_while(byte));
        descriptor.members = interfaces.members(descriptor, &bytes);
        descriptor.variable = interfaces.name(descriptor).map(str::to_owned);
    }
    Ok(())
}

pub struct Inputs {
    pub report: Box<Report>,
    pub interfaces: Interfaces,
    /// The steps that set the state which it depends on.
    pub state: Vec<usize>,
    /// Its push constants, for each stage.
    pub constants: Vec<Vec<u8>>,
    pub all: Vec<Input>,
    /// Whether it can reach nothing else: no pointer, no acceleration structure and no descriptor that is unknown.
    pub is_complete: bool,
}

impl Inputs {
    /// `stages` are the shaders that the draw runs.
    pub fn of(trace: &Trace, frame: &Frame, step: usize, stages: &[Stage]) -> Result<Self, Error> {
        let (draw, point) = (frame.steps[step].draw.unwrap_or_default(), frame.steps[step].point);
        let Answer::Found(report) = vkreplay_model::inspect(trace, &Query::new(frame.number, draw), |_| ())? else {
            return Err(Error::Usage(format!("draw {draw} of frame {} never gets to run", frame.number)));
        };
        let (interfaces, state) =
            (Interfaces::of(stages), Vec::from_iter(Bound::before(frame, step).steps(point.as_slice())));
        let is_complete = !interfaces.0.iter().any(|it| it.uses_addresses) && !interfaces.index_heaps();
        let mut inputs =
            Self { report, interfaces, state, constants: vec![Vec::new(); stages.len()], all: Vec::new(), is_complete };
        let mut decoder = Decoder::default();
        for index in inputs.state.clone().into_iter().chain([step]) {
            if let Ok(call) = decoder.typed(&frame.steps[index].call.call()) {
                inputs.note_constants(call, stages);
                inputs.note_buffers(call, |id| frame.object(id, step), &frame.objects.addresses);
            }
        }
        inputs.note_descriptors(|id| frame.object(id, step));
        Ok(inputs)
    }

    fn note_constants(&mut self, call: Call<Value>, stages: &[Stage]) {
        const MOST_BYTES: usize = 1 << 16;
        let (pushed_to, offset, values) = match call {
            Call::CmdPushConstants(call) => (call.stage_flags(), call.offset(), call.values()),
            Call::CmdPushConstants2(call) => {
                let info = call.push_constants_info();
                (info.stage_flags(), info.offset(), info.values())
            }
            Call::CmdPushDataEXT(call) => {
                (vk::ShaderStageFlags::ALL, call.push_data_info().offset(), call.push_data_info().data().address())
            }
            _ => return,
        };
        let range = offset as usize..offset as usize + values.len();
        for (bytes, _) in self
            .constants
            .iter_mut()
            .zip(stages)
            .filter(|(_, it)| pushed_to.contains(it.stage) && range.end <= MOST_BYTES)
        {
            bytes.resize(bytes.len().max(range.end), 0);
            bytes[range.clone()].copy_from_slice(values);
        }
    }

    /// The buffers that a command binds, or that the draw itself names.
    fn note_buffers<'f>(
        &mut self,
        call: Call<Value>,
        find: impl Fn(Id) -> Option<&'f Rc<Object>>,
        addresses: &AddressBook,
    ) {
        let mut add = |name: String, id: Id, offset: u64, size: u64| {
            self.all.retain(|earlier| earlier.name != name);
            if let Some(buffer) = find(id) {
                let part = Part::Bytes(buffer.clone(), offset..offset.saturating_add(size).min(buffer.size()));
                self.all.push(Input { name, part, is_storage: false, is_used: true, descriptor: None });
            }
        };
        let vertex = |first: u32, index: usize| format!("vertex{}", u64::from(first) + index as u64);
        let records = |count: u32, stride: u32| {
            u64::from(count.saturating_sub(1)) * u64::from(stride) + size_of::<vk::DrawIndexedIndirectCommand>() as u64
        };
        macro_rules! at_address {
            ($name:expr, $range:expr) => {{
                let (buffer, offset) = addresses.find($range.address(), $range.size()).unwrap_or_default();
                add($name.into(), buffer, offset, $range.size());
            }};
        }
        macro_rules! counted {
            ($call:ident) => {{
                add("indirect".into(), $call.buffer(), $call.offset(), records($call.max_draw_count(), $call.stride()));
                add("count".into(), $call.count_buffer(), $call.count_buffer_offset(), 4);
            }};
        }
        match call {
            Call::CmdBindVertexBuffers(call) => {
                for (index, buffer) in call.buffers().iter().enumerate() {
                    add(vertex(call.first_binding(), index), buffer, call.offsets().at(index), vk::WHOLE_SIZE);
                }
            }
            Call::CmdBindVertexBuffers2(call) => {
                for (index, buffer) in call.buffers().iter().enumerate() {
                    let size = call.sizes().get(index).unwrap_or(vk::WHOLE_SIZE);
                    add(vertex(call.first_binding(), index), buffer, call.offsets().at(index), size);
                }
            }
            Call::CmdBindIndexBuffer(call) => add("index".into(), call.buffer(), call.offset(), vk::WHOLE_SIZE),
            Call::CmdBindIndexBuffer2(call) => add("index".into(), call.buffer(), call.offset(), call.size()),
            Call::CmdDrawIndirect(call) => {
                add("indirect".into(), call.buffer(), call.offset(), records(call.draw_count(), call.stride()))
            }
            Call::CmdDrawIndexedIndirect(call) => {
                add("indirect".into(), call.buffer(), call.offset(), records(call.draw_count(), call.stride()))
            }
            Call::CmdDrawMeshTasksIndirectEXT(call) => {
                add("indirect".into(), call.buffer(), call.offset(), records(call.draw_count(), call.stride()))
            }
            Call::CmdDrawIndirectCount(call) => counted!(call),
            Call::CmdDrawIndexedIndirectCount(call) => counted!(call),
            Call::CmdDrawMeshTasksIndirectCountEXT(call) => counted!(call),
            Call::CmdDrawIndirectByteCountEXT(call) => {
                add("count".into(), call.counter_buffer(), call.counter_buffer_offset(), 4)
            }
            Call::CmdDispatchIndirect(call) => add("indirect".into(), call.buffer(), call.offset(), 12),
            Call::CmdBindVertexBuffers3KHR(call) => {
                for (index, info) in call.binding_infos().iter().enumerate() {
                    at_address!(vertex(call.first_binding(), index), info.address_range());
                }
            }
            Call::CmdBindIndexBuffer3KHR(call) => at_address!("index", call.info().address_range()),
            Call::CmdDrawIndirect2KHR(call) => at_address!("indirect", call.info().address_range()),
            Call::CmdDrawIndexedIndirect2KHR(call) => at_address!("indirect", call.info().address_range()),
            Call::CmdDraw(_) | Call::CmdDrawMultiEXT(_) => self.all.retain(|input| input.name != "index"),
            // Any other draw that names memory reads what is not listed.
            _ if is_draw(call.command()) => call.value().walk(&mut |_, field, _| {
                self.is_complete &= !matches!(field.ty, Ty::Address | Ty::Handle(vk::ObjectType::BUFFER));
            }),
            _ => {}
        }
    }

    fn note_descriptors<'f>(&mut self, find: impl Fn(Id) -> Option<&'f Rc<Object>>) {
        let (is_any_used, mut names) = (self.interfaces.index_heaps(), std::collections::HashSet::new());
        for (index, descriptor) in self.report.descriptors.iter().enumerate() {
            let is_used =
                is_any_used || self.interfaces.variable(descriptor).is_some_and(|(_, variable)| variable.is_used);
            self.is_complete &=
                !(is_used && (descriptor.unrecognised || descriptor.ty.contains("ACCELERATION_STRUCTURE")));
            let live =
                |named: &Option<vkreplay_model::Named>| find(named.as_ref().filter(|it| it.destroyed_by.is_none())?.id);
            let Some(resource) = live(&descriptor.resource) else { continue };
            let part = match (&resource.kind, descriptor.effective_offset.zip(descriptor.range)) {
                (Kind::Buffer { size, .. }, Some((offset, range))) => {
                    Part::Bytes(resource.clone(), offset..offset.saturating_add(range).min(*size))
                }
                (Kind::Image(..), _) => match live(&descriptor.view).unwrap_or(resource).view() {
                    Some(view) => Part::Texels(view),
                    None => continue,
                },
                _ => continue,
            };
            let (set, binding, is_storage) = (descriptor.set, descriptor.binding, descriptor.ty.contains("STORAGE"));
            let name = match descriptor.element {
                // A heap that shaders index by themselves has a number that no set has, and offsets for elements.
                offset if set > u32::MAX / 2 => format!("heap_offset{offset}"),
                0 => format!("set{set}_binding{binding}"),
                element => format!("set{set}_binding{binding}_element{element}"),
            };
            // With heaps, each stage may map a binding to another descriptor.
            let name = if names.insert(name.clone()) { name } else { format!("{name}_{index}") };
            self.all.push(Input { name, part, is_storage, is_used, descriptor: Some(index) });
        }
    }
}
