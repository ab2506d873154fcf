use ash::vk::{self, DescriptorType, Handle, ImageLayout as Layout, PipelineStageFlags as Stages};
use vkreplay_formats::typed::{Outgoing, Recorder};
use vkreplay_formats::{Command, Decoder, Id, Malformed, Record};
use vkreplay_state::recording::Stage;

use super::Tracker;
use crate::objects::Key;
use crate::objects::state::{Built, State};
use crate::vulkan::trace::id_of;
use crate::words::{OwnedCall, call_of};

type Outcome<T = ()> = Result<T, Malformed>;

/// A buffer over 1024 bytes of memory, an image at bytes 256 to 512 of those, and a command buffer.
struct Scene {
    calls: Recorder,
    tracker: Tracker,
    buffer: vk::Buffer,
    image: vk::Image,
    queries: vk::QueryPool,
    pool: vk::CommandPool,
    commands: vk::CommandBuffer,
}

impl Scene {
    fn new() -> Outcome<Self> {
        let mut calls = Recorder::new(Id(1));
        let memory = calls.allocate_memory(&vk::MemoryAllocateInfo::default().allocation_size(1024))?;
        let buffer = calls.create_buffer(&vk::BufferCreateInfo::default().size(1024))?;
        let image = calls.create_image(&vk::ImageCreateInfo::default().format(vk::Format::R32_UINT))?;
        let mut needs =
            vk::MemoryRequirements2::default().memory_requirements(vk::MemoryRequirements::default().size(256));
        calls.get_image_memory_requirements2(&vk::ImageMemoryRequirementsInfo2::default().image(image), &mut needs)?;
        calls.bind_buffer_memory(buffer, memory, 0)?;
        calls.bind_image_memory(image, memory, 256)?;
        let queries = calls.create_query_pool(&vk::QueryPoolCreateInfo::default().query_count(4))?;
        let pool = calls.create_command_pool(&Default::default())?;
        let one = vk::CommandBufferAllocateInfo::default().command_pool(pool).command_buffer_count(1);
        let commands = calls.allocate_command_buffers(&one)?[0];
        Ok(Self { calls, tracker: Tracker::default(), buffer, image, queries, pool, commands })
    }

    fn observe(&mut self) -> Outcome {
        self.calls.calls().try_for_each(|call| self.tracker.observe(Record::Call(call)))?;
        self.calls.clear();
        Ok(())
    }

    fn run(&mut self, record: impl FnOnce(&mut Self) -> Outcome) -> Outcome {
        let once = vk::CommandBufferBeginInfo::default().flags(vk::CommandBufferUsageFlags::ONE_TIME_SUBMIT);
        self.calls.begin_command_buffer(self.commands, &once)?;
        record(self)?;
        self.calls.end_command_buffer(self.commands)?;
        self.observe()?;
        self.tracker.execute(id_of(self.commands), 0, 0);
        Ok(())
    }

    fn key(&self, handle: impl Handle) -> Key {
        self.tracker.key(id_of(handle))
    }

    fn clear_image(&mut self) -> Outcome {
        self.calls.cmd_clear_color_image(
            self.commands,
            self.image,
            Layout::GENERAL,
            &Default::default(),
            &[Default::default()],
        )
    }

    fn fill(&mut self, offset: u64, size: u64) -> Outcome {
        self.calls.cmd_fill_buffer(self.commands, self.buffer, offset, size, 0)
    }

    fn barrier(&mut self, buffers: &[vk::BufferMemoryBarrier], images: &[vk::ImageMemoryBarrier]) -> Outcome {
        let all = Stages::ALL_COMMANDS;
        self.calls.cmd_pipeline_barrier(self.commands, all, all, Default::default(), &[], buffers, images)
    }

    /// A structure in the buffer, which is written at once.
    fn structure(&mut self, offset: u64, size: u64) -> Outcome<vk::AccelerationStructureKHR> {
        let info = vk::AccelerationStructureCreateInfoKHR::default().buffer(self.buffer).offset(offset).size(size);
        let structure = self.calls.create_acceleration_structure_khr(&info)?;
        let copy = vk::CopyMemoryToAccelerationStructureInfoKHR::default().dst(structure);
        self.run(|it| it.calls.cmd_copy_memory_to_acceleration_structure_khr(it.commands, &copy))?;
        Ok(structure)
    }

    /// How many bytes a structure has left, if it has contents.
    fn intact(&self, structure: vk::AccelerationStructureKHR) -> Option<u64> {
        let structure = self.tracker.objects.structure(self.key(structure))?;
        (!matches!(structure.contents, Built::Never)).then_some(structure.intact)
    }
}

/// Whether the image is displaced by a clear of it and then these commands.
fn is_displaced_after(record: impl FnOnce(&mut Scene) -> Outcome) -> bool {
    let mut scene = Scene::new().unwrap();
    scene.run(|it| it.clear_image().and_then(|()| record(it))).unwrap();
    scene.tracker.objects.image(scene.key(scene.image)).expect("there is no image").is_displaced()
}

fn texels(offset: u64, width: u32, height: u32) -> vk::BufferImageCopy {
    let layers = vk::ImageSubresourceLayers::default().aspect_mask(vk::ImageAspectFlags::COLOR).layer_count(1);
    let extent = vk::Extent3D { width, height, depth: 1 };
    vk::BufferImageCopy::default().buffer_offset(offset).image_subresource(layers).image_extent(extent)
}

#[test]
fn a_write_to_a_buffer_takes_only_its_own_bytes_from_an_image() {
    let writes: [fn(&mut Scene, u64) -> Outcome; 6] = [
        |it, offset| it.fill(offset, 4),
        |it, offset| {
            let bytes = [vk::BufferCopy2::default().dst_offset(offset).size(4)];
            it.calls
                .cmd_copy_buffer2(it.commands, &vk::CopyBufferInfo2::default().dst_buffer(it.buffer).regions(&bytes))
        },
        |it, offset| {
            it.calls.cmd_copy_image_to_buffer(
                it.commands,
                it.image,
                Layout::GENERAL,
                it.buffer,
                &[texels(offset, 1, 1)],
            )
        },
        |it, offset| {
            it.calls.cmd_copy_query_pool_results(
                it.commands,
                it.queries,
                0,
                1,
                it.buffer,
                offset,
                4,
                vk::QueryResultFlags::WAIT,
            )
        },
        |it, offset| it.calls.cmd_write_buffer_marker_amd(it.commands, Stages::TRANSFER, it.buffer, offset, 0),
        |it, offset| {
            it.calls.cmd_write_buffer_marker2_amd(it.commands, vk::PipelineStageFlags2::COPY, it.buffer, offset, 0)
        },
    ];
    for (offset, is_inside) in [(252, false), (256, true), (508, true), (512, false)] {
        for (index, write) in writes.iter().enumerate() {
            assert_eq!(is_displaced_after(|it| write(it, offset)), is_inside, "write {index} at {offset}");
        }
    }
}

#[test]
fn texels_and_results_are_written_to_their_end_unless_they_leave_gaps() {
    for (pitch, is_displaced) in [(0, true), (100, false)] {
        let region = texels(252, 1, 2).buffer_row_length(pitch);
        let copy = |it: &mut Scene| {
            it.calls.cmd_copy_image_to_buffer(it.commands, it.image, Layout::GENERAL, it.buffer, &[region])
        };
        assert_eq!(is_displaced_after(copy), is_displaced, "rows of {pitch}");
    }
    let (waits, hurries) = (vk::QueryResultFlags::WAIT, vk::QueryResultFlags::empty());
    for (stride, flags, is_displaced) in [(4, waits, true), (400, waits, false), (4, hurries, false)] {
        let copy = |it: &mut Scene| {
            it.calls.cmd_copy_query_pool_results(it.commands, it.queries, 0, 2, it.buffer, 252, stride, flags)
        };
        assert_eq!(is_displaced_after(copy), is_displaced, "{flags:?} at a stride of {stride}");
    }
}

#[test]
fn a_barrier_is_no_write() {
    let buffer = vk::BufferMemoryBarrier::default().size(vk::WHOLE_SIZE).src_access_mask(vk::AccessFlags::SHADER_WRITE);
    assert!(!is_displaced_after(|it| it.barrier(&[buffer.buffer(it.buffer)], &[])));
    for (old, stays_displaced) in [(Layout::GENERAL, true), (Layout::UNDEFINED, false)] {
        let image = vk::ImageMemoryBarrier::default().old_layout(old).new_layout(Layout::GENERAL);
        let record = |it: &mut Scene| it.fill(0, 1024).and_then(|()| it.barrier(&[], &[image.image(it.image)]));
        assert_eq!(is_displaced_after(record), stays_displaced);
    }
}

#[test]
fn a_structure_loses_the_bytes_that_anything_else_writes() -> Outcome {
    let mut scene = Scene::new()?;
    let [first, second, third] = [0, 256, 768].map(|offset| scene.structure(offset, 1024 - offset).unwrap());
    let intact = |scene: &Scene| [first, second, third].map(|structure| scene.intact(structure));
    assert_eq!(intact(&scene), [Some(256), Some(512), Some(256)], "each has room to the end of the buffer");
    scene.run(|it| it.fill(100, 4).and_then(|()| it.fill(768, 4)))?;
    assert_eq!(intact(&scene), [Some(100), Some(512), None]);
    scene.run(Scene::clear_image)?;
    assert_eq!(intact(&scene), [Some(100), None, None]);
    Ok(())
}

#[test]
fn a_recording_ends_with_its_one_submission_or_with_its_pool() -> Outcome {
    let mut scene = Scene::new()?;
    let state =
        |it: &Scene| it.tracker.recordings.get(id_of(it.commands)).map(|it| (it.stage, it.recorded.calls().count()));
    scene.run(Scene::clear_image)?;
    assert_eq!(state(&scene), Some((Stage::Invalid, 3)));
    scene.calls.reset_command_pool(scene.pool, Default::default())?;
    scene.clear_image()?;
    scene.observe()?;
    assert_eq!(state(&scene), Some((Stage::Initial, 0)));
    scene.calls.destroy_command_pool(scene.pool)?;
    scene.observe()?;
    assert_eq!(state(&scene), None);
    Ok(())
}

#[test]
fn the_usual_set_calls_need_no_decoding_and_do_what_they_would_with_it() -> Outcome {
    const TYPES: [DescriptorType; 3] =
        [DescriptorType::SAMPLED_IMAGE, DescriptorType::STORAGE_BUFFER, DescriptorType::UNIFORM_TEXEL_BUFFER];
    let mut calls = Recorder::new(Id(1));
    let binding = vk::DescriptorSetLayoutBinding::default().descriptor_count(3);
    let bindings = [0, 1, 2].map(|at| binding.binding(at).descriptor_type(TYPES[at as usize]));
    let layouts =
        [calls.create_descriptor_set_layout(&vk::DescriptorSetLayoutCreateInfo::default().bindings(&bindings))?];
    let info = vk::DescriptorSetAllocateInfo::default().descriptor_pool(Handle::from_raw(4)).set_layouts(&layouts);
    let set = calls.allocate_descriptor_sets(&info)?[0];
    let image = vk::DescriptorImageInfo::default().image_layout(Layout::GENERAL);
    let images = [0, 5].map(|view| image.image_view(Handle::from_raw(view)));
    let buffers =
        [6, 7].map(|id| vk::DescriptorBufferInfo { buffer: Handle::from_raw(id), offset: id << 33, range: !id });
    let views = [8, 0].map(Handle::from_raw);
    let writes = [0, 1, 2].map(|at| {
        let write = vk::WriteDescriptorSet::default().dst_set(set).dst_binding(at);
        let write = write.dst_array_element(1).descriptor_type(TYPES[at as usize]);
        write.image_info(&images).buffer_info(&buffers).texel_buffer_view(&views)
    });
    // It overlaps the update, which then comes again and has to win.
    let others = [vk::DescriptorBufferInfo { range: 9, ..buffers[0] }; 2];
    let overlapping = writes[1].dst_array_element(0).buffer_info(&others);
    [&writes[..], &[overlapping], &writes].iter().try_for_each(|writes| calls.update_descriptor_sets(writes, &[]))?;
    let usual = Vec::from_iter(calls.calls().map(|call| OwnedCall::from(&call)));

    let contents_after = |calls: &[OwnedCall], is_plain| {
        let mut tracker = Tracker::default();
        tracker.decode(&calls[0].call()).unwrap();
        for call in calls[1..].iter().map(OwnedCall::call) {
            match is_plain {
                true => tracker.apply_plain_set_call(&call).unwrap(),
                false => tracker.apply(&call, Decoder::default().typed(&call).unwrap()),
            }
        }
        let Some(State::Set(set)) = tracker.up_to_date().objects.state(id_of(set)) else { panic!("there is no set") };
        Vec::from_iter((0..3).flat_map(|binding| set.written(binding)).map(|(at, it)| (at, it.content)))
    };
    let [plain, decoded] = [true, false].map(|is_plain| contents_after(&usual, is_plain));
    assert!(plain.len() == 7 && plain == decoded, "{plain:?}\n{decoded:?}");

    // Single descriptors, which have a path of their own when they come again in the same order.
    let mut random = fastrand::Rng::with_seed(1);
    calls.clear();
    let mut all = usual[..2].to_vec();
    for _ in 0..200 {
        let at = random.usize(..2);
        let single = |binding: usize| writes[binding].image_info(&images[at..=at]).buffer_info(&buffers[at..=at]);
        let mut update = vec![single(0), single(1), single(1).dst_array_element(2), writes[random.usize(..3)]];
        update.retain(|_| random.usize(..4) > 0);
        calls.update_descriptor_sets(&update, &[])?;
        all.extend(calls.calls().next_back().as_ref().map(OwnedCall::from));
        assert_eq!(contents_after(&all, true), contents_after(&all, false));
    }

    calls.update_descriptor_sets(&writes, &[vk::CopyDescriptorSet::default()])?;
    assert_eq!(Tracker::default().apply_plain_set_call(&calls.calls().next_back().unwrap()), None);
    for cut in 0..usual[2].words.len() {
        let update = call_of(Command::UpdateDescriptorSets, &usual[2].words[..cut]);
        assert_eq!(Tracker::default().apply_plain_set_call(&update), None);
    }
    Ok(())
}
