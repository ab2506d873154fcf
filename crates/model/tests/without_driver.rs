//! What no driver here can run, from C arguments through a file to the model: tensors, NV acceleration structures,
//! chained pipeline layouts, disturbed sets, and a trace that is too large to follow.

use std::fs::File;
use std::sync::Arc;

use ash::vk::{self, DescriptorType as Type, Handle};
use vkreplay_formats::codec::encode::{self, Namer};
use vkreplay_formats::codec::liveness::{Fact, Facts};
use vkreplay_formats::codec::template::TENSOR;
use vkreplay_formats::container::{Ending, TraceFile, Writer};
use vkreplay_formats::dispatch::{args, pointer};
use vkreplay_formats::{Call, Command, Header, Id, Record, Trace};
use vkreplay_model::report::Report;
use vkreplay_model::{Answer, Checker, MODEL_BYTES, Query, inspect};

const DEVICE: u64 = 1;
const NV: Type = Type::ACCELERATION_STRUCTURE_NV;

/// Handles are ids, and every template has these entries.
#[derive(Default)]
struct Names(Arc<[vk::DescriptorUpdateTemplateEntry]>);

impl Facts for Names {
    fn fact(&self, _: vk::ObjectType, _: u64) -> Fact {
        Fact::Template(self.0.clone())
    }
}

impl Namer for Names {
    fn id(&mut self, _: vk::ObjectType, handle: u64) -> Id {
        Id(handle as u32)
    }

    fn output_id(&mut self, ty: vk::ObjectType, handle: u64) -> Id {
        self.id(ty, handle)
    }
}

/// A program that is made up call by call.
struct Program {
    file: tempfile::NamedTempFile,
    writer: Writer,
    names: Names,
    latest: u64,
    commands: u64,
}

impl Program {
    fn new() -> Self {
        let file = tempfile::NamedTempFile::new().unwrap();
        let output = TraceFile::new(File::options().read(true).write(true).open(&file).unwrap(), file.path()).unwrap();
        let writer = Writer::new(output, &Header::new("test")).unwrap();
        let mut program = Self { file, writer, names: Names::default(), latest: DEVICE, commands: 0 };
        let info = vk::CommandBufferAllocateInfo::default().command_buffer_count(1);
        program.commands = program.create(Command::AllocateCommandBuffers, &[pointer(&info)]);
        program.record(Command::BeginCommandBuffer, &[pointer(&vk::CommandBufferBeginInfo::default())]);
        program
    }

    fn call(&mut self, command: Command, given: &[u64]) {
        let mut words = Vec::new();
        // SAFETY: each test passes pointers to what the command takes.
        unsafe { encode::call(command, &args(given), 0, &mut self.names, &mut words) }.unwrap();
        let call = Call { command, number: 0, thread: 0, implied: false, returned: true, words: &words };
        self.writer.write(Record::Call(call)).unwrap();
    }

    fn record(&mut self, command: Command, given: &[u64]) {
        self.call(command, &[&[self.commands], given].concat());
    }

    /// `between` are the arguments between the device and the new handle.
    fn create(&mut self, command: Command, between: &[u64]) -> u64 {
        self.latest += 1;
        let handle = self.latest;
        self.call(command, &[&[DEVICE], between, &[pointer(&handle)]].concat());
        handle
    }

    /// A layout with one binding, and a set of it.
    fn set(&mut self, ty: Type, count: u32) -> (u64, u64) {
        let bindings = [vk::DescriptorSetLayoutBinding::default().descriptor_type(ty).descriptor_count(count)];
        let info = vk::DescriptorSetLayoutCreateInfo::default().bindings(&bindings);
        let layout = self.create(Command::CreateDescriptorSetLayout, &[pointer(&info), 0]);
        let pool = self.create(Command::CreateDescriptorPool, &[pointer(&vk::DescriptorPoolCreateInfo::default()), 0]);
        let layouts = [Handle::from_raw(layout)];
        let info =
            vk::DescriptorSetAllocateInfo::default().descriptor_pool(Handle::from_raw(pool)).set_layouts(&layouts);
        (layout, self.create(Command::AllocateDescriptorSets, &[pointer(&info)]))
    }

    fn bind(&mut self, layouts: &[u64], first: u64, sets: &[u64]) {
        let layouts: Vec<_> = layouts.iter().copied().map(Handle::from_raw).collect();
        let info = vk::PipelineLayoutCreateInfo::default().set_layouts(&layouts);
        let layout = self.create(Command::CreatePipelineLayout, &[pointer(&info), 0]);
        self.record(Command::CmdBindDescriptorSets, &[1, layout, first, sets.len() as u64, pointer(sets), 0, 0]);
    }

    /// The structures for both types are a count and a pointer.
    fn write(&mut self, set: u64, ty: Type, count: u32, objects: &[u64]) {
        let mut chained = vk::WriteDescriptorSetAccelerationStructureNV::default();
        (chained.acceleration_structure_count, chained.p_acceleration_structures) =
            (objects.len() as u32, objects.as_ptr().cast());
        if ty == TENSOR {
            chained.s_type = vk::StructureType::from_raw(1_000_460_003);
        }
        let mut write = vk::WriteDescriptorSet::default()
            .dst_set(Handle::from_raw(set))
            .descriptor_type(ty)
            .descriptor_count(count);
        (write.p_next, write.p_image_info, write.p_buffer_info) =
            ((&raw const chained).cast(), std::ptr::dangling(), std::ptr::dangling());
        self.call(Command::UpdateDescriptorSets, &[DEVICE, 1, pointer(&write), 0, 0]);
    }

    /// An object of the kind that `ty` describes, from a create info that is all zeros.
    fn object(&mut self, ty: Type) -> u64 {
        let command = if ty == TENSOR { Command::CreateTensorViewARM } else { Command::CreateAccelerationStructureNV };
        self.create(command, &[pointer(&[0u64; 16]), 0])
    }

    fn dispatch_and_finish(mut self) -> Trace {
        self.record(Command::CmdDispatch, &[1, 1, 1]);
        self.record(Command::EndCommandBuffer, &[]);
        let buffers = [Handle::from_raw(self.commands)];
        self.call(Command::QueueSubmit, &[0, 1, pointer(&vk::SubmitInfo::default().command_buffers(&buffers)), 0]);
        self.writer.finish(Ending::Complete).unwrap();
        Trace::open(self.file.path()).unwrap()
    }
}

fn report(trace: &Trace) -> Report {
    match inspect(trace, &Query::new(1, 1), |_| {}).unwrap() {
        Answer::Found(report) => *report,
        other => panic!("{other:?}"),
    }
}

fn findings(trace: &Trace, most_bytes: usize) -> Result<Vec<String>, vkreplay_formats::Malformed> {
    let (mut records, mut checker, mut vuids) = (trace.records(), Checker::new(most_bytes), Vec::new());
    while let Some(record) = records.next().unwrap() {
        vuids.extend(checker.take(record, 1)?.into_iter().map(|finding| finding.vuid));
    }
    Ok(vuids)
}

#[test]
fn tensors_and_nv_structures_come_from_their_chained_writes_and_from_templates() {
    for (ty, name) in [(TENSOR, "VK_DESCRIPTOR_TYPE_TENSOR_ARM"), (NV, "VK_DESCRIPTOR_TYPE_ACCELERATION_STRUCTURE_NV")]
    {
        let mut program = Program::new();
        let ((layout, set), [a, b, c]) = (program.set(ty, 5), [(); 3].map(|()| program.object(ty)));
        program.write(set, ty, 3, &[a, 0, a]);
        let entry =
            vk::DescriptorUpdateTemplateEntry::default().descriptor_type(ty).dst_array_element(2).descriptor_count(2);
        program.names.0 = [entry.offset(8).stride(16)].into();
        program.call(Command::UpdateDescriptorSetWithTemplate, &[DEVICE, set, 99, pointer(&[77, b, 77, c])]);
        program.bind(&[layout], 0, &[set]);
        let trace = program.dispatch_and_finish();
        let report = report(&trace);
        let objects = report.descriptors.iter().map(|found| found.view.as_ref().or(found.resource.as_ref()));
        assert_eq!(Vec::from_iter(objects.map(|object| object.map_or(0, |object| object.id.0.into()))), [a, 0, b, c]);
        assert!(report.descriptors.iter().all(|found| found.ty == name));
        assert_eq!((report.unwritten[0].element, findings(&trace, MODEL_BYTES).unwrap().len()), (4, 0));
    }
}

#[test]
fn a_chained_write_of_another_length_is_a_finding() {
    for (ty, rule) in [(TENSOR, "09945"), (NV, "03817")] {
        let mut program = Program::new();
        let ((_, set), object) = (program.set(ty, 2), program.object(ty));
        program.write(set, ty, 2, &[object]);
        let found = findings(&program.dispatch_and_finish(), MODEL_BYTES).unwrap();
        assert_eq!(found, [format!("VUID-VkWriteDescriptorSet-descriptorType-{rule}")]);
    }
}

#[test]
fn a_chained_layout_and_any_one_stage_serve_both_second_forms() {
    use vk::ShaderStageFlags as Stage;
    for (stages, reaches_compute) in [(Stage::VERTEX | Stage::COMPUTE, true), (Stage::FRAGMENT, false)] {
        for with_buffers in [false, true] {
            let mut program = Program::new();
            let (layout, set) = program.set(NV, 1);
            let (layouts, sets) = ([Handle::from_raw(layout); 2], [Handle::from_raw(set)]);
            let mut chained = vk::PipelineLayoutCreateInfo::default().set_layouts(&layouts);
            if with_buffers {
                let info = vk::SetDescriptorBufferOffsetsInfoEXT::default().buffer_indices(&[0]).offsets(&[64]);
                let info = info.stage_flags(stages).first_set(1).push_next(&mut chained);
                program.record(Command::CmdSetDescriptorBufferOffsets2EXT, &[pointer(&info)]);
            } else {
                let info = vk::BindDescriptorSetsInfoKHR::default().descriptor_sets(&sets);
                let info = info.stage_flags(stages).first_set(1).push_next(&mut chained);
                program.record(Command::CmdBindDescriptorSets2, &[pointer(&info)]);
            }
            let bound = Vec::from_iter(report(&program.dispatch_and_finish()).sets.iter().map(|set| set.set));
            assert_eq!(bound, Vec::from_iter(reaches_compute.then_some(1)), "{stages:?}");
        }
    }
}

#[test]
fn a_bind_disturbs_the_sets_whose_layouts_are_not_compatible_with_it() {
    // The second layout, as indices of set layouts of which 0 and 1 are identically defined, and the set that it binds.
    for (second, number, disturbed) in [
        ([1, 1, 1], 1, [false, false, false]),
        ([0, 0, 2], 1, [false, false, false]),
        ([0, 2, 0], 1, [false, false, true]),
        ([2, 0, 0], 1, [true, false, true]),
        ([0, 2, 0], 2, [false, true, false]),
    ] {
        let mut program = Program::new();
        let made = [1, 1, 2].map(|count| program.set(NV, count));
        program.bind(&[made[0].0; 3], 0, &[made[0].1; 3]);
        program.bind(&second.map(|index| made[index].0), number as u64, &[made[second[number]].1]);
        let sets = report(&program.dispatch_and_finish()).sets;
        assert_eq!(
            Vec::from_iter(sets.iter().map(|set| set.disturbed_by.is_some())),
            disturbed,
            "{second:?} at {number}"
        );
    }
}

#[test]
fn a_small_trace_whose_copies_would_fill_memory_is_refused() {
    const MOST_BYTES: usize = 8 << 20;
    let mut program = Program::new();
    let ((_, set), object) = (program.set(NV, u32::MAX), program.object(NV));
    program.write(set, NV, 1, &[object]);
    for count in (0..31).map(|power| 1 << power) {
        let copy = vk::CopyDescriptorSet::default().src_set(Handle::from_raw(set)).dst_set(Handle::from_raw(set));
        program.call(
            Command::UpdateDescriptorSets,
            &[DEVICE, 0, 0, 1, pointer(&copy.dst_array_element(count).descriptor_count(count))],
        );
    }
    let trace = program.dispatch_and_finish();
    let refusal =
        inspect(&trace, &Query { most_bytes: MOST_BYTES, ..Query::new(1, 1) }, |_| {}).unwrap_err().to_string();
    assert!(refusal.contains("past the limit on the memory"), "{refusal}");
    assert!(findings(&trace, MOST_BYTES).is_err());
}
