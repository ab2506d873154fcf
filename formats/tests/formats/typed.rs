//! The typed views read the same from every source, and outgoing calls put each argument in its place.

use ash::vk::{self, Handle};
use vkreplay_formats::codec::arena::Arena;
use vkreplay_formats::codec::native::{IdsAsHandles, NativeCall};
use vkreplay_formats::dispatch::{args, pointer};
use vkreplay_formats::schema::COMMANDS;
use vkreplay_formats::typed::{Call, HeldCalls, Key, Outgoing, Recorder, Source, Structure, View, view};
use vkreplay_formats::{Command, Decoder, Id, Malformed};

use crate::{codec, generate};

fn decoded(recorder: &Recorder) -> NativeCall {
    let mut native = NativeCall::default();
    native.decode(&recorder.calls().next_back().unwrap(), &IdsAsHandles).unwrap();
    native
}

/// A submission's command buffers, then its signals with their timeline values, then its fence.
fn submitted<S: Source>(call: Call<S>) -> Vec<u64> {
    let Call::QueueSubmit(call) = call else { panic!("it is {:?}", call.command()) };
    let mut numbers = Vec::new();
    for batch in call.submits() {
        numbers.extend(batch.command_buffers().iter().map(Key::key));
        numbers.extend(batch.signal_semaphores().iter().map(Key::key));
        numbers.extend(batch.chained::<view::TimelineSemaphoreSubmitInfo>().unwrap().signal_semaphore_values());
    }
    numbers.push(call.fence().key());
    numbers
}

#[test]
fn words_and_c_arguments_read_alike() {
    let (commands, signals) = ([3, 4].map(vk::CommandBuffer::from_raw), [vk::Semaphore::from_raw(5)]);
    let mut values = vk::TimelineSemaphoreSubmitInfo::default().signal_semaphore_values(&[1 << 40]);
    let mut protected = vk::ProtectedSubmitInfo::default();
    let batch = vk::SubmitInfo::default().command_buffers(&commands).signal_semaphores(&signals);
    let batches = [batch.push_next(&mut values).push_next(&mut protected)];
    let mut recorder = Recorder::new(Id(1));
    recorder.queue_submit(vk::Queue::from_raw(2), &batches, vk::Fence::from_raw(6)).unwrap();

    let (expected, slots) = ([3, 4, 5, 1 << 40, 6], args(&[2, 1, pointer(&batches), 6]));
    // SAFETY: these are vkQueueSubmit's arguments, and they lead to locals.
    assert_eq!(submitted(unsafe { Call::native(Command::QueueSubmit, &slots) }), expected);
    assert_eq!(submitted(Decoder::default().typed(&recorder.calls().next().unwrap()).unwrap()), expected);
    assert_eq!(submitted(decoded(&recorder).call()), expected);
}

#[test]
fn every_variant_is_its_own_command() {
    let found = COMMANDS.iter().filter_map(|def| {
        let (words, mut decoder) = (generate::call(def.command, 1), Decoder::default());
        let call = decoder.typed(&codec::call(def.command, &words)).unwrap();
        assert_eq!(call.command(), def.command);
        let name = match call {
            Call::AcquireDrmDisplayEXT(_) | Call::CmdDraw(_) | Call::WriteAccelerationStructuresPropertiesKHR(_) => {
                def.name
            }
            _ => return None,
        };
        Some(name)
    });
    assert_eq!(
        found.collect::<Vec<_>>(),
        ["vkAcquireDrmDisplayEXT", "vkCmdDraw", "vkWriteAccelerationStructuresPropertiesKHR"]
    );
}

#[test]
fn a_programs_structures_need_no_alignment_and_its_ignored_pointers_are_not_followed() {
    let buffer = vk::DescriptorBufferInfo { buffer: vk::Buffer::from_raw(7), offset: 1 << 33, range: 16 };
    let mut memory = [0u64; 16];
    let [buffer_at, write_at] = [4, 36].map(|offset| memory.as_mut_ptr().cast::<u8>().wrapping_add(offset));
    let write = vk::WriteDescriptorSet {
        descriptor_count: 1,
        descriptor_type: vk::DescriptorType::UNIFORM_BUFFER,
        p_buffer_info: buffer_at.cast(),
        p_image_info: std::ptr::dangling(),
        ..Default::default()
    };
    let slots = args(&[1, 1, pointer(write_at)]);
    // SAFETY: both structures fit in `memory`, and the slots are vkUpdateDescriptorSets's.
    let call = unsafe {
        buffer_at.cast::<vk::DescriptorBufferInfo>().write_unaligned(buffer);
        write_at.cast::<vk::WriteDescriptorSet>().write_unaligned(write);
        Call::native(Command::UpdateDescriptorSets, &slots)
    };
    let Call::UpdateDescriptorSets(call) = call else { panic!("it is {:?}", call.command()) };
    let write = call.descriptor_writes().at(0);
    assert_eq!((write.buffer_info().at(0).offset(), write.buffer_info().at(0).raw().range), (1 << 33, 16));
    assert!(write.image_info().is_empty() && write.buffer_info().get(1).is_none());
}

#[test]
fn a_held_call_keeps_what_is_changed_in_the_original() {
    let mut recorder = Recorder::new(Id(1));
    let mut list = vk::ImageFormatListCreateInfo::default().view_formats(&[vk::Format::R8_UNORM]);
    recorder.create_image(&vk::ImageCreateInfo::default().mip_levels(3).push_next(&mut list)).unwrap();
    let (mut native, mut held, mut arena) = (decoded(&recorder), HeldCalls::default(), Arena::default());
    held.push(native.call());

    let Call::CreateImage(call) = native.call() else { panic!("it is another command") };
    call.create_info().edit(|info| info.mip_levels = 1);
    call.create_info().take::<view::ImageFormatListCreateInfo>().unwrap().view_formats().set(0, vk::Format::R8_UINT);
    call.create_info().link(&mut arena, &vk::ImageStencilUsageCreateInfo::default());
    let seen = |call| {
        let Call::CreateImage(call) = call else { panic!("it is another command") };
        let info: view::ImageCreateInfo<_> = call.create_info();
        let formats = info.chained::<view::ImageFormatListCreateInfo>().map(|list| list.view_formats().to_vec());
        (info.mip_levels(), formats, info.chain().count())
    };
    assert_eq!(seen(call.into()), (1, None, 1));
    assert_eq!(seen(held.get(0).unwrap()), (3, Some(vec![vk::Format::R8_UNORM]), 1));
}

#[test]
fn arrays_that_share_a_count_must_agree() {
    let (mut recorder, commands) = (Recorder::new(Id(1)), vk::CommandBuffer::from_raw(2));
    let buffers = [3, 4].map(vk::Buffer::from_raw);
    let refused = recorder.cmd_bind_vertex_buffers2(commands, 0, &buffers, &[0, 0], &[8], &[]);
    assert_eq!(refused, Err(Malformed::Field("bindingCount")));
    recorder.cmd_bind_vertex_buffers2(commands, 5, &buffers, &[16, 32], &[], &[4, 12]).unwrap();

    let (encoded, mut decoder) = (recorder.calls().next().unwrap(), Decoder::default());
    let Call::CmdBindVertexBuffers2(call) = decoder.typed(&encoded).unwrap() else { panic!("it is another command") };
    assert_eq!((call.offsets().to_vec(), call.strides().to_vec()), (vec![16, 32], vec![4, 12]));
    assert!(call.sizes().is_null());
    assert_eq!(encoded.words[call.place_of(|it| it.first_binding()).position().unwrap()], 5);
}
