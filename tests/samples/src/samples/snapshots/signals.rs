//! Ownership, signals and queries that one frame leaves to the next.

use crate::*;
use vk::PipelineStageFlags as Stage;

/// A buffer and an image are released by one queue before each present, and acquired by another after it.
pub fn ownership(gpu: &Gpu, screen: &mut Screen) -> Outcome {
    let (main, other) = (&gpu.queues[0], gpu.other_queue());
    let (buffer, image) = (gpu.buffer(64, Memory::Device), gpu.image(Image::info(8, 8, Image::COPIED)));
    let (results, fence) = (gpu.buffer(128, Memory::Device), gpu.fence(false));
    let producer = gpu.commands_for(other, vk::CommandBufferLevel::PRIMARY);
    let hand_over = |commands: Commands| {
        let barrier = vk::ImageMemoryBarrier::default()
            .src_access_mask(vk::AccessFlags::MEMORY_WRITE)
            .dst_access_mask(vk::AccessFlags::MEMORY_READ)
            .old_layout(Layout::TRANSFER_DST_OPTIMAL)
            .new_layout(Layout::TRANSFER_SRC_OPTIMAL)
            .src_queue_family_index(other.family)
            .dst_queue_family_index(main.family);
        commands.hand_over(&buffer, other, main);
        commands.barriers(&[], &[], &[barrier.image(image.raw).subresource_range(image.range())]);
    };
    let produce = |frame| {
        let commands = producer.record(|commands| {
            commands.update(&buffer, 0, &noise(frame, 64));
            commands.transition(&image, Layout::UNDEFINED, Layout::TRANSFER_DST_OPTIMAL);
            commands.to_image(&buffer, &image, Layout::TRANSFER_DST_OPTIMAL, &[image.region(0, 0, 0)]);
            hand_over(commands);
        });
        commands.submit(Submit { queue: Some(other), ..Submit::fenced(fence) });
        gpu.finish(fence);
    };
    produce(1);
    for frame in screen.frames() {
        gpu.run(|commands| {
            if main.family != other.family {
                hand_over(commands);
            }
            commands.copy(&buffer, 0, &results, 0, 64);
            commands.to_buffer(&image, Layout::TRANSFER_SRC_OPTIMAL, &results, &[image.region(0, 0, 64)]);
        });
        produce(frame + 1);
        screen.show(&results, &noise(frame, 64).repeat(2))?;
    }
    Ok(())
}

/// Each frame waits for a fence, two semaphores and two events from before the previous present.
pub fn signals(gpu: &Gpu, screen: &mut Screen) -> Outcome {
    let (fence, binary, timeline) = (gpu.fence(false), gpu.semaphore(), gpu.timeline());
    let (by_device, by_host, producer) = (gpu.event(), gpu.event(), gpu.commands());
    let (words, results) = (gpu.buffer(64, Memory::Device), gpu.buffer(64, Memory::Device));
    let produce = |frame| {
        raw!(gpu.device.set_event(by_host)).expect("setting an event");
        gpu.run_with(Submit { signal: Some((timeline, u64::from(frame))), ..Submit::default() }, |_| {});
        let commands = producer.record(|commands| {
            commands.update(&words, 0, &noise(frame, 64));
            raw!(gpu.device.cmd_set_event(commands.raw, by_device, Stage::ALL_COMMANDS));
        });
        commands.submit(Submit { signal: Some((binary, 0)), ..Submit::fenced(fence) });
    };
    produce(1);
    for frame in screen.frames() {
        gpu.finish(fence);
        gpu.run_with(Submit { wait: Some((timeline, frame.into())), ..Submit::default() }, |_| {});
        gpu.run_with(Submit { wait: Some((binary, 0)), ..Submit::default() }, |commands| {
            commands.wait_event(by_device, Stage::ALL_COMMANDS);
            commands.wait_event(by_host, Stage::HOST);
            commands.copy(&words, 0, &results, 0, 64);
        });
        [by_device, by_host].into_iter().for_each(|event| raw!(gpu.device.reset_event(event)).expect("resetting"));
        produce(frame + 1);
        screen.show(&results, &noise(frame, 64))?;
    }
    Ok(())
}

/// At each present the queue holds work that waits for a signal, and for input, from the next frame.
pub fn waiting_work(gpu: &Gpu, screen: &mut Screen) -> Outcome {
    let (timeline, fence, input) = (gpu.timeline(), gpu.fence(false), gpu.buffer(64, Memory::Coherent));
    let mut expected = noise(0, 64);
    let state = gpu.upload(&expected, Usage::empty());
    let kernel = Kernel::stir(gpu, &state, &input);
    let commands = gpu.commands().record(|commands| kernel.run(commands));
    let submit = |frame: u32| commands.submit(Submit { wait: Some((timeline, frame.into())), ..Submit::fenced(fence) });
    let release = |frame: u32| {
        input.write(0, &noise(frame, 64));
        gpu.signal(timeline, frame.into());
        gpu.finish(fence);
    };
    submit(1);
    release(1);
    for frame in screen.frames() {
        stir(&mut expected, &noise(frame, 64));
        let drawn = screen.draw(&state, 0, &expected)?;
        submit(frame + 1);
        let (presented, patience) = std::sync::mpsc::channel();
        std::thread::scope(|scope| {
            // A driver whose present waits for the queue needs the signal before that returns.
            scope.spawn(move || {
                let _ = patience.recv_timeout(std::time::Duration::from_millis(100));
                release(frame + 1);
            });
            screen.present(drawn);
            let _ = presented.send(());
        });
    }
    Ok(())
}

/// Each frame copies the result of an occlusion query that the frame before made.
///
/// With `is_recorded_once` a primary command buffer and a secondary one copy it, and are never recorded again.
pub fn queries(gpu: &Gpu, screen: &mut Screen, is_recorded_once: bool) -> Outcome {
    let (target, layout) = (Target::new(gpu), gpu.pipeline_layout(&[]));
    let pipeline =
        Raster { dynamic: &[vk::DynamicState::SCISSOR], ..Raster::plain(gpu, layout, target.pass) }.build(gpu);
    let (pool, results) = (gpu.queries(vk::QueryType::OCCLUSION, 2), gpu.buffer(4, Memory::Device));
    let count = |commands: Commands, frame: u32| {
        raw!(gpu.device.cmd_reset_query_pool(commands.raw, pool, 1, 1));
        target.draw(commands, || {
            raw!(gpu.device.cmd_begin_query(commands.raw, pool, 1, vk::QueryControlFlags::PRECISE));
            commands.scissor(Target::rectangle(0, 0, 1 + frame % 32, 2));
            commands.cover(pipeline, layout, frame, 0.0);
            raw!(gpu.device.cmd_end_query(commands.raw, pool, 1));
        });
    };
    gpu.run(|commands| count(commands, 1));
    let copy = |commands: Commands, offset: u64| {
        let flags = vk::QueryResultFlags::WAIT | vk::QueryResultFlags::WITH_AVAILABILITY;
        raw!(gpu.device.cmd_copy_query_pool_results(commands.raw, pool, 1, 1, results.raw, offset, 8, flags));
        commands.barrier();
    };
    let secondary = |record: &dyn Fn(Commands)| {
        let commands = gpu.commands_for(&gpu.queues[0], vk::CommandBufferLevel::SECONDARY);
        commands.begin_with(&vk::CommandBufferBeginInfo::default().inheritance_info(&Default::default()));
        record(commands);
        commands.end();
        commands.raw
    };
    let recorded = is_recorded_once.then(|| {
        let secondaries = [secondary(&|it| it.fill(&results, 0, 4, 0)), secondary(&|it| copy(it, 8))];
        gpu.commands().record(|commands| {
            raw!(gpu.device.cmd_execute_commands(commands.raw, &secondaries));
            copy(commands, 0);
        })
    });
    for frame in screen.frames() {
        recorded.into_iter().for_each(|commands| commands.submit(Submit::default()));
        gpu.run(|commands| {
            if !is_recorded_once {
                copy(commands, 0);
            }
            count(commands, frame + 1);
        });
        screen.show(&results, &[2 + frame % 32 * 2, 1].repeat(1 + usize::from(is_recorded_once)))?;
    }
    Ok(())
}
