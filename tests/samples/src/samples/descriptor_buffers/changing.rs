//! Descriptors that change at awkward moments.

use super::{Addressed, Form, Heap, LayoutFlags, addressed, set_layout, turned};
use crate::*;

const KIND: Kind = Kind::STORAGE_BUFFER;
const SLOT: Slot = (1, 0, 0);

/// A heap for a set of one storage buffer, and three such buffers.
fn single(gpu: &Gpu, memory: Memory) -> (Heap<'_>, [Addressed; 3]) {
    let heap = Heap::new(gpu, &[&set_layout(gpu, &[Binding::new(0, KIND, 1)], LayoutFlags::empty())], memory);
    heap.publish();
    (heap, [1, 2, 3].map(|seed| addressed(gpu, KIND, hash(seed))))
}

/// The set is bound once. Copies replace its descriptor before each of two dispatches.
pub fn between_dispatches(gpu: &Gpu, screen: &mut Screen) -> Outcome {
    let (heap, sources) = single(gpu, Memory::Device);
    (1..).zip(sources).for_each(|(place, source)| heap.put(place, SLOT, source));
    let count = heap.step as usize / 4;
    for frame in screen.frames() {
        let picks = [frame, frame + 1].map(|n| n as usize % 3);
        gpu.run(|commands| {
            heap.bind(commands, Form::Old, &[0, 1]);
            for (result, pick) in (0..).zip(picks) {
                commands.copy(&heap.mapped, (1 + pick) * count, &heap.bound, count, count);
                heap.probe.read_as(commands, SLOT, KIND, result);
            }
        });
        screen.show(&heap.probe.results, &picks.map(|pick| sources[pick].0.value))?;
    }
    Ok(())
}

/// A secondary command buffer and its primary are recorded before the descriptor exists.
pub fn recorded_once(gpu: &Gpu, screen: &mut Screen) -> Outcome {
    let ((heap, sources), fence) = (single(gpu, Memory::Coherent), gpu.fence(false));
    let (inner, inheritance) =
        (gpu.commands_for(&gpu.queues[0], vk::CommandBufferLevel::SECONDARY), Default::default());
    inner.begin_with(&vk::CommandBufferBeginInfo::default().inheritance_info(&inheritance));
    heap.bind(inner, Form::Old, &[0, 1]);
    heap.probe.read(inner, &[SLOT]);
    inner.end();
    let outer = gpu.commands().record(|commands| raw!(gpu.device.cmd_execute_commands(commands.raw, &[inner.raw])));
    for frame in screen.frames() {
        let source = turned(&sources, frame / 2)[0];
        heap.put(1, SLOT, source);
        outer.submit(Submit::fenced(fence));
        gpu.finish(fence);
        screen.show(&heap.probe.results, &[source.0.value])?;
    }
    Ok(())
}

/// The descriptor rests in an ordinary buffer of device memory on its way.
pub fn relayed(gpu: &Gpu, screen: &mut Screen) -> Outcome {
    let (heap, sources) = single(gpu, Memory::Device);
    let count = heap.step as usize / 4;
    let relay = gpu.buffer(count + 5, Memory::Device);
    for frame in screen.frames() {
        let source = turned(&sources, frame)[0];
        heap.put(1, SLOT, source);
        gpu.run(|commands| commands.copy(&heap.mapped, count, &relay, 5, count));
        gpu.run(|commands| {
            commands.copy(&relay, 5, &heap.bound, count, count);
            heap.bind(commands, Form::Old, &[0, 1]);
            heap.probe.read(commands, &[SLOT]);
        });
        screen.show(&heap.probe.results, &[source.0.value])?;
    }
    Ok(())
}

/// Each frame has a new buffer. Where the driver puts it at the last one's address, the descriptor's bytes do not change.
pub fn resources_reused(gpu: &Gpu, screen: &mut Screen) -> Outcome {
    let (heap, _) = single(gpu, Memory::Coherent);
    for frame in screen.frames() {
        let buffer = gpu.mapped(&[hash(frame); 4], Usage::SHADER_DEVICE_ADDRESS);
        heap.put(1, SLOT, Addressed(Source::range(KIND, &buffer, 0, 16), gpu.address(&buffer)));
        gpu.run(|commands| {
            heap.bind(commands, Form::Old, &[0, 1]);
            heap.probe.read(commands, &[SLOT]);
        });
        gpu.free(buffer);
        screen.show(&heap.probe.results, &[hash(frame)])?;
    }
    Ok(())
}

/// A bindless array that is nearly empty, of which one element changes each frame.
pub fn large_set(gpu: &Gpu, screen: &mut Screen) -> Outcome {
    let kind = Kind::SAMPLED_IMAGE;
    let binding = Binding::new(0, kind, 300).flags(vk::DescriptorBindingFlags::PARTIALLY_BOUND);
    require(gpu.limits.max_per_stage_descriptor_sampled_images > binding.count, "301 sampled images in a stage")?;
    let heap = Heap::new(gpu, &[&set_layout(gpu, &[binding], LayoutFlags::empty())], Memory::Coherent);
    let (slots, sources) =
        ([0, 150, 299].map(|element| (1, 0, element)), [1, 2].map(|seed| addressed(gpu, kind, hash(seed))));
    let mut picks = [0; 3];
    slots.into_iter().for_each(|slot| heap.put(1, slot, sources[0]));
    for frame in screen.frames() {
        let changed = frame as usize % 3;
        picks[changed] ^= 1;
        heap.put(1, slots[changed], sources[picks[changed]]);
        gpu.run(|commands| {
            heap.bind(commands, Form::Old, &[0, 1]);
            heap.probe.read(commands, &slots);
        });
        screen.show(&heap.probe.results, &picks.map(|pick| sources[pick].0.value))?;
    }
    Ok(())
}

/// The words of an inline uniform block lie in the descriptor buffer as they are.
pub fn inline_block(gpu: &Gpu, screen: &mut Screen) -> Outcome {
    let bindings = [Binding::new(0, Kind::INLINE_UNIFORM_BLOCK, 64), Binding::new(1, KIND, 1)];
    let heap = Heap::new(gpu, &[&set_layout(gpu, &bindings, LayoutFlags::empty())], Memory::Coherent);
    let source = addressed(gpu, KIND, hash(1));
    heap.put(1, (1, 1, 0), source);
    for frame in screen.frames() {
        let words = noise(frame, 16);
        heap.mapped.write_bytes(heap.offset(1, SLOT, KIND), bytes(&words));
        gpu.run(|commands| {
            heap.bind(commands, Form::Old, &[0, 1]);
            heap.probe.read(commands, &heap.probe.slots(1));
        });
        screen.show(&heap.probe.results, &[&words[..], &[source.0.value]].concat())?;
    }
    Ok(())
}

/// The work waits for a timeline semaphore, which the host signals once it has written the descriptor.
pub fn written_after_submit(gpu: &Gpu, screen: &mut Screen) -> Outcome {
    let ((heap, sources), fence, gate) = (single(gpu, Memory::Coherent), gpu.fence(false), gpu.timeline());
    let commands = gpu.commands();
    for frame in screen.frames() {
        let source = turned(&sources, frame)[0];
        commands.record(|commands| {
            heap.bind(commands, Form::Old, &[0, 1]);
            heap.probe.read(commands, &[SLOT]);
        });
        commands.submit(Submit { wait: Some((gate, frame.into())), ..Submit::fenced(fence) });
        heap.put(1, SLOT, source);
        gpu.signal(gate, frame.into());
        gpu.finish(fence);
        screen.show(&heap.probe.results, &[source.0.value])?;
    }
    Ok(())
}
