//! Calls and descriptors that an older device does not have.

use crate::*;
use ash::khr;
use vk::ShaderStageFlags as Stage;

/// Usage and pipeline flags in chained structures, shaders with no module, sized binds and "all remaining layers".
pub fn maintenance5(gpu: &Gpu, screen: &mut Screen) -> Outcome {
    use vk::BufferUsageFlags2KHR as Usage2;
    let usage = Usage2::VERTEX_BUFFER | Usage2::INDEX_BUFFER | Usage2::TRANSFER_DST;
    let mut usage = vk::BufferUsageFlags2CreateInfoKHR::default().usage(usage);
    let (geometry, needs) = gpu.buffer_from(&vk::BufferCreateInfo::default().size(64).push_next(&mut usage));
    let geometry = gpu.bind(geometry, gpu.allocate(needs, Memory::Device), 0);

    let (target, layout) = (Target::new(gpu), gpu.pipeline_layout(&[]));
    let (vertex, fragment) = (shader!("tile.vert").to_vec(), shader!("tile.frag").to_vec());
    let [mut vertex, mut fragment] = [&vertex, &fragment].map(|code| vk::ShaderModuleCreateInfo::default().code(code));
    let stage = |stage| vk::PipelineShaderStageCreateInfo::default().stage(stage).name(c"main");
    let stages = vec![stage(Stage::VERTEX).push_next(&mut vertex), stage(Stage::FRAGMENT).push_next(&mut fragment)];
    let bindings = [vk::VertexInputBindingDescription::default().stride(12)];
    let attributes = [vk::VertexInputAttributeDescription::default().format(vk::Format::R32G32B32_UINT)];
    let mut raster = Raster { stages, ..Raster::plain(gpu, layout, target.pass) };
    raster.input = raster.input.vertex_binding_descriptions(&bindings).vertex_attribute_descriptions(&attributes);
    let flags = vk::PipelineCreateFlags2CreateInfoKHR::default().flags(vk::PipelineCreateFlags2KHR::ALLOW_DERIVATIVES);
    let pipeline = raster.build_with(gpu, |info| info.p_next = (&raw const flags).cast());

    let layered = gpu.image(Image::info(Target::SIDE, Target::SIDE / 2, Image::COPIED).array_layers(3));
    let mut last_two = layered.region(0, 1, 0);
    last_two.image_subresource.layer_count = vk::REMAINING_ARRAY_LAYERS;
    let (newer, output) = (gpu.extension(khr::maintenance5::Device::new), gpu.buffer(Target::PIXELS, Memory::Device));
    for frame in screen.frames() {
        gpu.store(&geometry, &[0, 1, 2, 0, 0, 0, hash(frame), 64, 0, 0, 0, 64, 0]);
        gpu.run(|commands| {
            target.draw(commands, || {
                commands.bind_graphics(pipeline);
                commands.push(layout, &[0]);
                raw!(gpu.device.cmd_bind_vertex_buffers2(
                    commands.raw,
                    0,
                    &[geometry.raw],
                    &[16],
                    Some(&[vk::WHOLE_SIZE]),
                    None
                ));
                raw!(newer.cmd_bind_index_buffer2(commands.raw, geometry.raw, 0, 12, vk::IndexType::UINT32));
                raw!(gpu.device.cmd_draw_indexed(commands.raw, 3, 1, 0, 0, 0));
            });
            commands.transition(&layered, Layout::UNDEFINED, Layout::GENERAL);
            commands.to_image(&target.pixels, &layered, Layout::GENERAL, &[last_two]);
            commands.to_buffer(
                &layered,
                Layout::GENERAL,
                &output,
                &[1, 2].map(|n| layered.region(0, n, (n as usize - 1) * Target::PIXELS / 2)),
            );
        });
        screen.show(&output, &[hash(frame); Target::PIXELS])?;
    }
    Ok(())
}

/// A bind of memory that asks for its status, and the newer commands for sets and push constants.
pub fn maintenance6(gpu: &Gpu, screen: &mut Screen) -> Outcome {
    let ((output, needs), mut result) = (gpu.unbound_buffer(64, Usage::empty()), vk::Result::SUCCESS);
    let mut status = vk::BindMemoryStatusKHR::default().result(&mut result);
    let bind = vk::BindBufferMemoryInfo::default().buffer(output.raw).memory(gpu.allocate(needs, Memory::Device));
    raw!(gpu.device.bind_buffer_memory2(&[bind.push_next(&mut status)])).expect("binding a buffer");
    let (kernel, newer) = (Kernel::noise(gpu, &output), gpu.extension(khr::maintenance6::Device::new));
    for frame in screen.frames() {
        let (sets, values) = ([kernel.set], [kernel.count, frame]);
        let bind = vk::BindDescriptorSetsInfoKHR::default().stage_flags(Stage::COMPUTE).layout(kernel.layout);
        let push = vk::PushConstantsInfoKHR::default().stage_flags(Stage::ALL).layout(kernel.layout);
        gpu.run(|commands| {
            raw!((newer.fp().cmd_bind_descriptor_sets2_khr)(commands.raw, &bind.descriptor_sets(&sets)));
            raw!((newer.fp().cmd_push_constants2_khr)(commands.raw, &push.values(bytes(&values))));
            commands.dispatch(kernel.pipeline, 1);
        });
        screen.show(&output, &noise(frame, 64))?;
    }
    Ok(())
}

/// Null images of shapes that only the shader tells, a null buffer that is written to, and a null vertex buffer.
pub fn null_shapes(gpu: &Gpu, screen: &mut Screen) -> Outcome {
    let output = gpu.buffer(3, Memory::Device);
    let mut image = Source::view(Kind::COMBINED_IMAGE_SAMPLER, vk::ImageView::null(), Layout::SHADER_READ_ONLY_OPTIMAL);
    image.image.sampler = gpu.sampler(0);
    let nothing = (&Buffer::default()).into();
    let kernel = Kernel::new(gpu, shader!("null_shapes.comp"), &[(&output).into(), image, image, image, nothing], 1);

    let (target, layout) = (Target::new(gpu), gpu.pipeline_layout(&[]));
    let bindings = [vk::VertexInputBindingDescription::default().stride(12)];
    let attributes = [vk::VertexInputAttributeDescription::default().format(vk::Format::R32G32B32_UINT)];
    let mut raster = Raster::new(gpu, layout, target.pass, shader!("tile.vert"), shader!("tile.frag"));
    raster.input = raster.input.vertex_binding_descriptions(&bindings).vertex_attribute_descriptions(&attributes);
    let pipeline = raster.build(gpu);
    for frame in screen.frames() {
        gpu.run(|commands| {
            (0..2).for_each(|result| kernel.run_with(commands, &[result, hash(frame + result)]));
            // Three corners at the origin cover nothing.
            raw!(gpu.device.cmd_bind_vertex_buffers(commands.raw, 0, &[vk::Buffer::null()], &[0]));
            target.draw(commands, || commands.cover(pipeline, layout, frame, 0.0));
            commands.copy(&target.pixels, 0, &output, 2, 1);
        });
        screen.show(&output, &[hash(frame), hash(frame + 1), 0])?;
    }
    Ok(())
}

/// A heap as Direct3D 12 has it: one mutable array, filled by a single copy of mixed types from a host-only one.
pub fn mutable_heap(gpu: &Gpu, screen: &mut Screen) -> Outcome {
    let kinds = [Kind::SAMPLED_IMAGE, Kind::STORAGE_IMAGE, Kind::UNIFORM_BUFFER, Kind::STORAGE_TEXEL_BUFFER];
    let heap = [Binding::mutable(3, &kinds, 6)];
    let staging = gpu.set(&gpu.set_layout_with(&heap, vk::DescriptorSetLayoutCreateFlags::HOST_ONLY_POOL_EXT));
    let layout = gpu.set_layout(&heap);
    let (probe, set) = (Probe::new(gpu, &[&layout]), gpu.set(&layout));
    let mut sources = kinds.map(|kind| gpu.source(kind, hash(kind.as_raw() as u32)));
    for frame in screen.frames() {
        sources.rotate_left(1);
        (0..).zip(sources).for_each(|(element, source)| gpu.write(staging, 3, element, &[source]));
        gpu.copy_descriptors((staging, 3, 0), (set, 3, frame % 2), 4);
        gpu.run(|commands| {
            commands.bind_sets(probe.layout, 1, &[set], &[]);
            (0..).zip(sources).for_each(|(n, source)| probe.read_as(commands, (1, 3, frame % 2 + n), source.kind, n));
        });
        screen.show(&probe.results, &Source::values(&sources))?;
    }
    Ok(())
}

pub const DYNAMIC_TOPOLOGY: Need = Need::new(3, &[ash::ext::extended_dynamic_state3::NAME], &[]);

/// Pipelines that were made for lines draw lines and triangles in turn. The second is linked from libraries.
pub fn any_topology(gpu: &Gpu, screen: &mut Screen) -> Outcome {
    let properties = gpu.properties::<vk::PhysicalDeviceExtendedDynamicState3PropertiesEXT>();
    require(properties.dynamic_primitive_topology_unrestricted == vk::TRUE, "dynamicPrimitiveTopologyUnrestricted")?;
    let (target, layout) = (Target::new(gpu), gpu.pipeline_layout(&[]));
    let raster = Raster { dynamic: &[vk::DynamicState::PRIMITIVE_TOPOLOGY], ..Raster::plain(gpu, layout, target.pass) };
    let lines = vk::PipelineInputAssemblyStateCreateInfo::default().topology(vk::PrimitiveTopology::LINE_LIST);
    let libraries = raster.libraries(gpu, |_, info| info.p_input_assembly_state = &raw const lines);
    let whole = raster.build_with(gpu, |info| info.p_input_assembly_state = &raw const lines);
    let pipelines = [whole, raster.link(gpu, &libraries, |_| ())];
    for frame in screen.frames() {
        gpu.run(|commands| {
            target.draw(commands, || {
                commands.bind_graphics(pipelines[frame as usize % 2]);
                commands.push(layout, &[frame, 0]);
                for topology in [vk::PrimitiveTopology::TRIANGLE_LIST, lines.topology].repeat(2).into_iter().rev() {
                    raw!(gpu.device.cmd_set_primitive_topology(commands.raw, topology));
                    raw!(gpu.device.cmd_draw(commands.raw, 3, 1, 0, 0));
                }
            });
        });
        screen.show(&target.pixels, &Target::plain(frame))?;
    }
    Ok(())
}
