//! Descriptors that the device itself puts into the descriptor buffer.

use super::super::addresses::halves;
use super::{Addressed, Form, Heap, LayoutFlags, addressed, set_layout};
use crate::*;

const KIND: Kind = Kind::UNIFORM_BUFFER;
const SLOT: Slot = (1, 0, 0);

/// A heap whose second set is to get one of three others, which rest in an ordinary buffer.
struct Stock<'a> {
    gpu: &'a Gpu,
    heap: Heap<'a>,
    /// The three sets, one after another.
    sets: Buffer,
    values: [u32; 3],
    /// The words of one set.
    count: usize,
}

impl<'a> Stock<'a> {
    fn new(gpu: &'a Gpu, memory: Memory) -> Self {
        Self::of(gpu, Binding::new(0, KIND, 1), memory)
    }

    /// Only the first element of each set is written. The heap's own starts as the first of them.
    fn of(gpu: &'a Gpu, binding: Binding, memory: Memory) -> Self {
        let kind = binding.kind;
        let heap = Heap::new(gpu, &[&set_layout(gpu, &[binding], LayoutFlags::empty())], memory);
        let (sources, count) = ([1, 2, 3].map(|seed| addressed(gpu, kind, hash(seed))), heap.step as usize / 4);
        let sets = gpu.mapped(&vec![0; 3 * count], Usage::SHADER_DEVICE_ADDRESS);
        for (place, source) in (0..).zip(sources) {
            sets.with_bytes(heap.offset(place, SLOT, kind), heap.size(kind), |bytes| heap.get(source, bytes));
        }
        heap.put(1, SLOT, sources[0]);
        heap.publish();
        Self { gpu, heap, sets, values: sources.map(|Addressed(source, _)| source.value), count }
    }

    /// The sets that a frame moves in, one after the other.
    fn picks(frame: u32) -> [usize; 2] {
        [frame, frame + 1].map(|n| n as usize % 3)
    }

    fn bind(&self, commands: Commands) {
        self.heap.bind(commands, Form::Old, &[0, 1]);
    }

    fn read(&self, commands: Commands, result: u32) {
        self.heap.probe.read_as(commands, SLOT, self.heap.probe.sets[1].bindings[0].kind, result);
    }

    fn show(&self, screen: &mut Screen, picks: &[usize]) -> Outcome {
        screen.show(&self.heap.probe.results, &Vec::from_iter(picks.iter().map(|pick| self.values[*pick])))
    }

    /// Each frame binds once, and reads after each of two moves in the same command buffer.
    fn play(&self, screen: &mut Screen, fetch: impl Fn(Commands, usize)) -> Outcome {
        for frame in screen.frames() {
            self.gpu.run(|commands| {
                self.bind(commands);
                for (result, pick) in (0..).zip(Self::picks(frame)) {
                    fetch(commands, pick);
                    self.read(commands, result);
                }
            });
            self.show(screen, &Self::picks(frame))?;
        }
        Ok(())
    }

    /// Gives what records a shader's copy of a set to an address. It leaves the bound sets alone.
    fn mover(&self, target: u64, key: u32) -> impl Fn(Commands, usize) + '_ {
        let (layout, flags) = (self.heap.probe.layout, vk::PipelineCreateFlags::DESCRIPTOR_BUFFER_EXT);
        let pipeline = self.gpu.compute(shader!("move.comp.POINTERS"), layout, flags);
        let (first, target) = (self.gpu.address(&self.sets), halves(target).map(|half| half ^ key));
        move |commands, pick| {
            let source = halves(first + pick as u64 * self.heap.step);
            commands.push(layout, &[[self.count as u32, key], source, target].concat());
            commands.dispatch(pipeline, 1);
        }
    }

    fn second_set(&self) -> u64 {
        self.gpu.address(&self.heap.bound) + self.heap.step
    }
}

/// A shader that was recorded once copies what the host has staged, in a submission of its own.
pub fn by_shader(gpu: &Gpu, screen: &mut Screen) -> Outcome {
    let (stock, fence) = (Stock::new(gpu, Memory::Coherent), gpu.fence(false));
    let staging = gpu.buffer(stock.count, Memory::Coherent);
    let kernel =
        Kernel::new(gpu, shader!("move.comp.BOUND"), &[(&staging).into(), (&stock.heap.bound).into()], stock.count);
    let copier = gpu.commands().record(|commands| kernel.run_with(commands, &[0, stock.count as u32]));
    for frame in screen.frames() {
        let pick = frame as usize % 3;
        staging.write(0, &stock.sets.read(pick * stock.count, stock.count));
        copier.submit(Submit::fenced(fence));
        gpu.finish(fence);
        gpu.run(|commands| {
            stock.bind(commands);
            stock.read(commands, 0);
        });
        stock.show(screen, &[pick])?;
    }
    Ok(())
}

/// Through a storage descriptor, in secondaries of a primary that waits for the host and was recorded once.
pub fn in_secondaries(gpu: &Gpu, screen: &mut Screen) -> Outcome {
    let (stock, fence, gate) = (Stock::new(gpu, Memory::Device), gpu.fence(false), gpu.timeline());
    let staging = gpu.buffer(2 * stock.count, Memory::Coherent);
    let kernel =
        Kernel::new(gpu, shader!("move.comp.BOUND"), &[(&staging).into(), (&stock.heap.bound).into()], stock.count);
    let inner = [0, 1].map(|turn| {
        let (commands, inheritance) =
            (gpu.commands_for(&gpu.queues[0], vk::CommandBufferLevel::SECONDARY), Default::default());
        commands.begin_with(&vk::CommandBufferBeginInfo::default().inheritance_info(&inheritance));
        kernel.run_with(commands, &[turn * stock.count as u32, stock.count as u32]);
        stock.bind(commands);
        stock.read(commands, turn);
        commands.end();
        commands.raw
    });
    let outer = gpu.commands().record(|commands| raw!(gpu.device.cmd_execute_commands(commands.raw, &inner)));
    for frame in screen.frames() {
        let (picks, opened) = (Stock::picks(frame), 2 * u64::from(frame));
        outer.submit(Submit { wait: Some((gate, opened)), signal: Some((gate, opened + 1)), ..Submit::fenced(fence) });
        staging.write(0, &picks.map(|pick| stock.sets.read(pick * stock.count, stock.count)).concat());
        gpu.signal(gate, opened);
        gpu.finish(fence);
        stock.show(screen, &picks)?;
    }
    Ok(())
}

/// A `key` other than zero keeps the address that is stored to out of all that the host writes.
pub fn by_pointer(gpu: &Gpu, screen: &mut Screen, key: u32) -> Outcome {
    let stock = Stock::new(gpu, Memory::Device);
    stock.play(screen, stock.mover(stock.second_set(), key))
}

/// A shader writes a mapped buffer through a pointer, and a transfer takes the set from there.
pub fn by_way_of_a_mapping(gpu: &Gpu, screen: &mut Screen) -> Outcome {
    let stock = Stock::new(gpu, Memory::Device);
    let relay = gpu.mapped(&vec![0; stock.count], Usage::SHADER_DEVICE_ADDRESS);
    let mover = stock.mover(gpu.address(&relay), 0);
    stock.play(screen, |commands, pick| {
        mover(commands, pick);
        commands.copy(&relay, 0, &stock.heap.bound, stock.count, stock.count);
    })
}

/// The three sets are the layers of an image.
pub fn through_an_image(gpu: &Gpu, screen: &mut Screen) -> Outcome {
    let stock = Stock::new(gpu, Memory::Device);
    let image = gpu.image(Image::info(stock.count as u32, 1, Image::COPIED).array_layers(3));
    let regions = [0, 1, 2].map(|layer| image.region(0, layer, layer as usize * stock.count));
    gpu.store_regions(&image, &stock.sets.read(0, 3 * stock.count), &regions, Layout::GENERAL);
    stock.play(screen, |commands, pick| {
        commands.to_buffer(&image, Layout::GENERAL, &stock.heap.bound, &[image.region(0, pick as u32, stock.count)]);
    })
}

/// The sets are at the end of 2 MiB, which go from one buffer of device memory to another.
pub fn through_large_buffers(gpu: &Gpu, screen: &mut Screen) -> Outcome {
    const WORDS: usize = 1 << 19;
    let (stock, [first, second]) = (Stock::new(gpu, Memory::Device), [0; 2].map(|_| gpu.buffer(WORDS, Memory::Device)));
    let start = WORDS - 3 * stock.count;
    gpu.run(|commands| {
        commands.fill(&first, 0, WORDS, 0);
        commands.copy(&stock.sets, 0, &first, start, 3 * stock.count);
    });
    stock.play(screen, |commands, pick| {
        commands.copy(&first, 0, &second, 0, WORDS);
        commands.copy(&second, start + pick * stock.count, &stock.heap.bound, stock.count, stock.count);
    })
}

/// Transfers replace a descriptor of a bindless array between two dispatches.
pub fn large_set(gpu: &Gpu, screen: &mut Screen) -> Outcome {
    let binding = Binding::new(0, Kind::SAMPLED_IMAGE, 300).flags(vk::DescriptorBindingFlags::PARTIALLY_BOUND);
    require(gpu.limits.max_per_stage_descriptor_sampled_images > binding.count, "301 sampled images in a stage")?;
    let stock = Stock::of(gpu, binding, Memory::Device);
    stock.play(screen, |commands, pick| {
        commands.copy(&stock.sets, pick * stock.count, &stock.heap.bound, stock.count, stock.count);
    })
}

/// Two render passes draw a half each, with a pipeline, a set and a scissor that were bound before the set was moved.
pub fn between_passes(gpu: &Gpu, screen: &mut Screen) -> Outcome {
    const HALF: u32 = Target::SIDE / 2;
    let (stock, target) = (Stock::new(gpu, Memory::Device), Target::new(gpu));
    let (heap, layout, mover) = (&stock.heap, stock.heap.probe.layout, stock.mover(stock.second_set(), 0));
    let raster = Raster::new(gpu, layout, target.pass, shader!("cover.vert"), shader!("uniform.frag"));
    let raster = Raster { dynamic: &[vk::DynamicState::SCISSOR], ..raster };
    let pipeline = raster.build_with(gpu, |info| info.flags |= vk::PipelineCreateFlags::DESCRIPTOR_BUFFER_EXT);
    for frame in screen.frames() {
        gpu.run(|commands| {
            stock.bind(commands);
            let (point, offsets) = (vk::PipelineBindPoint::GRAPHICS, [0, heap.step]);
            raw!(heap.functions.cmd_set_descriptor_buffer_offsets(commands.raw, point, layout, 0, &[0; 2], &offsets));
            commands.bind_graphics(pipeline);
            for (half, pick) in (0..).zip(Stock::picks(frame)) {
                commands.scissor(Target::rectangle(0, half * HALF, Target::SIDE, HALF));
                mover(commands, pick);
                target.draw(commands, || raw!(gpu.device.cmd_draw(commands.raw, 3, 1, 0, 0)));
            }
        });
        let [upper, lower] = Stock::picks(frame).map(|pick| Target::plain(stock.values[pick]));
        screen.show(&target.pixels, &[&upper[..Target::PIXELS / 2], &lower[Target::PIXELS / 2..]].concat())?;
    }
    Ok(())
}

/// An occlusion query is active while a shader moves a set and another reads it.
pub fn inside_a_query(gpu: &Gpu, screen: &mut Screen) -> Outcome {
    let (stock, queries) = (Stock::new(gpu, Memory::Device), gpu.queries(vk::QueryType::OCCLUSION, 1));
    let mover = stock.mover(stock.second_set(), 0);
    for frame in screen.frames() {
        gpu.run(|commands| {
            raw!(gpu.device.cmd_reset_query_pool(commands.raw, queries, 0, 1));
            raw!(gpu.device.cmd_begin_query(commands.raw, queries, 0, Default::default()));
            stock.bind(commands);
            mover(commands, frame as usize % 3);
            stock.read(commands, 0);
            raw!(gpu.device.cmd_end_query(commands.raw, queries, 0));
        });
        stock.show(screen, &[frame as usize % 3])?;
    }
    Ok(())
}

/// Each of two subpasses moves a set, so the second could have used what the first wrote.
pub fn inside_a_pass(gpu: &Gpu, screen: &mut Screen) -> Outcome {
    let stock = Stock::new(gpu, Memory::Device);
    let dependency = [vk::SubpassDependency::default()
        .dst_subpass(1)
        .src_stage_mask(vk::PipelineStageFlags::ALL_GRAPHICS)
        .dst_stage_mask(vk::PipelineStageFlags::ALL_GRAPHICS)
        .src_access_mask(vk::AccessFlags::MEMORY_WRITE)
        .dst_access_mask(vk::AccessFlags::MEMORY_READ | vk::AccessFlags::MEMORY_WRITE)];
    let subpasses = [vk::SubpassDescription::default(); 2];
    let info = vk::RenderPassCreateInfo::default().subpasses(&subpasses).dependencies(&dependency);
    let (pass, layout) = (gpu.own(raw!(gpu.device.create_render_pass(&info, None))), stock.heap.probe.layout);
    let info =
        vk::FramebufferCreateInfo::default().render_pass(pass).width(Target::SIDE).height(Target::SIDE).layers(1);
    let framebuffer = gpu.own(raw!(gpu.device.create_framebuffer(&info, None)));
    let raster = Raster::new(gpu, layout, pass, shader!("cover.vert"), shader!("move.frag"));
    let pipelines = [0, 1].map(|subpass| {
        raster.build_with(gpu, |info| {
            (info.subpass, info.flags) = (subpass, vk::PipelineCreateFlags::DESCRIPTOR_BUFFER_EXT)
        })
    });
    let begin = vk::RenderPassBeginInfo::default().render_pass(pass).framebuffer(framebuffer).render_area(Target::AREA);
    for frame in screen.frames() {
        gpu.run(|commands| {
            stock.bind(commands);
            raw!(gpu.device.cmd_begin_render_pass(commands.raw, &begin, vk::SubpassContents::INLINE));
            for (subpass, pick) in Stock::picks(frame).into_iter().enumerate() {
                if subpass > 0 {
                    raw!(gpu.device.cmd_next_subpass(commands.raw, vk::SubpassContents::INLINE));
                }
                let source = halves(gpu.address(&stock.sets) + pick as u64 * stock.heap.step);
                commands.bind_graphics(pipelines[subpass]);
                commands.push(layout, &[[stock.count as u32, 0], source, halves(stock.second_set())].concat());
                raw!(gpu.device.cmd_draw(commands.raw, 3, 1, 0, 0));
            }
            raw!(gpu.device.cmd_end_render_pass(commands.raw));
            commands.barrier();
            stock.read(commands, 0);
        });
        stock.show(screen, &Stock::picks(frame)[1..])?;
    }
    Ok(())
}

/// Only the host writes descriptors, while a shader stores through a pointer to something else.
pub fn beside_stores(gpu: &Gpu, screen: &mut Screen) -> Outcome {
    let stock = Stock::new(gpu, Memory::Coherent);
    let mover = stock.mover(gpu.address(&gpu.buffer_for(stock.count, Memory::Device, Usage::SHADER_DEVICE_ADDRESS)), 0);
    for frame in screen.frames() {
        let pick = frame as usize % 3;
        stock.heap.mapped.write(stock.count, &stock.sets.read(pick * stock.count, stock.count));
        gpu.run(|commands| {
            stock.bind(commands);
            mover(commands, pick);
            stock.read(commands, 0);
        });
        stock.show(screen, &[pick])?;
    }
    Ok(())
}

/// The descriptor buffer is sparse, and each frame binds it to another of three blocks that the host has written.
pub fn sparse(gpu: &Gpu, screen: &mut Screen) -> Outcome {
    require(gpu.queues[0].flags.contains(vk::QueueFlags::SPARSE_BINDING), "sparse binding on the graphics queue")?;
    let (mut stock, fence) = (Stock::new(gpu, Memory::Coherent), gpu.fence(false));
    let info = vk::BufferCreateInfo::default().flags(vk::BufferCreateFlags::SPARSE_BINDING).size(2 * stock.heap.step);
    let (sparse, needs) = gpu.buffer_from(&info.usage(Heap::USAGE | Usage::TRANSFER_DST));
    let mut flags = vk::MemoryAllocateFlagsInfo::default().flags(vk::MemoryAllocateFlags::DEVICE_ADDRESS);
    let info = gpu.allocate_info(needs.size(3 * needs.size), Memory::Device).push_next(&mut flags);
    let memory = gpu.own(raw!(gpu.device.allocate_memory(&info, None)));
    let bind = |block: usize| {
        let binds =
            [vk::SparseMemoryBind::default().size(needs.size).memory(memory).memory_offset(block as u64 * needs.size)];
        let buffers = [vk::SparseBufferMemoryBindInfo::default().buffer(sparse.raw).binds(&binds)];
        let info = vk::BindSparseInfo::default().buffer_binds(&buffers);
        raw!(gpu.device.queue_bind_sparse(*gpu.queues[0].raw.lock().unwrap(), &[info], fence))
            .expect("binding sparsely");
        gpu.finish(fence);
    };
    for block in 0..3 {
        bind(block);
        gpu.run(|commands| {
            commands.copy(&stock.heap.mapped, 0, &sparse, 0, stock.count);
            commands.copy(&stock.sets, block * stock.count, &sparse, stock.count, stock.count);
        });
    }
    stock.heap.bound = sparse;
    for frame in screen.frames() {
        bind(frame as usize % 3);
        gpu.run(|commands| {
            stock.bind(commands);
            stock.read(commands, 0);
        });
        stock.show(screen, &[frame as usize % 3])?;
    }
    Ok(())
}

/// Commands that take addresses copy each set, by way of device memory.
pub fn by_address_commands(gpu: &Gpu, screen: &mut Screen) -> Outcome {
    let stock = Stock::new(gpu, Memory::Device);
    let relay = gpu.addresses(&gpu.buffer_for(stock.count, Memory::Device, Usage::SHADER_DEVICE_ADDRESS));
    let (sets, bound, count) = (gpu.addresses(&stock.sets), gpu.addresses(&stock.heap.bound), stock.count);
    stock.play(screen, |commands, pick| {
        for (source, target) in [(sets.part(pick * count, count), relay), (relay, bound.part(count, count))] {
            commands.copy_memory(source, target);
            commands.barrier();
        }
    })
}
