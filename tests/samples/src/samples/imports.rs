//! Allocations that are the same bytes, because the program imported those twice or imported a mapping.

use std::ops::Range;

use ash::ext;

use super::Sample;
use crate::*;

const HOST_POINTER: Need = Need::new(1, &[ext::external_memory_host::NAME], &[]);
const KIND: vk::ExternalMemoryHandleTypeFlags = vk::ExternalMemoryHandleTypeFlags::HOST_ALLOCATION_EXT;

pub const SAMPLES: &[Sample] = &[
    Sample::new("imported-twice", &[HOST_POINTER], twice),
    Sample::new("imports-overlap", &[HOST_POINTER], |gpu, screen| overlapping(gpu, screen, false)),
    Sample::new("imports-overlap-unevenly", &[HOST_POINTER], |gpu, screen| overlapping(gpu, screen, true)),
    Sample::new("imported-mapping", &[HOST_POINTER], mapping),
    Sample::new("imported-over-image", &[HOST_POINTER], over_image),
    Sample::new("imports-slide", &[HOST_POINTER], sliding),
    Sample { heavy: true, ..Sample::new("imported-by-two-devices", &[HOST_POINTER], two_devices) },
];

/// The words that a buffer has.
const WORDS: usize = 256;

/// Memory of the host's, in blocks of the size that an import is aligned to.
#[derive(Clone, Copy)]
struct Blocks {
    start: usize,
    block: u64,
}

/// An allocation, and where the host has its first byte.
#[derive(Clone, Copy)]
struct Import {
    memory: vk::DeviceMemory,
    start: usize,
}

fn block_bytes(gpu: &Gpu) -> u64 {
    gpu.properties::<vk::PhysicalDeviceExternalMemoryHostPropertiesEXT>().min_imported_host_pointer_alignment.max(4096)
}

impl Blocks {
    /// Leaked, so that they outlive the imports on every path.
    fn new(gpu: &Gpu, count: u64) -> Self {
        let block = block_bytes(gpu);
        Self::within(vec![0u8; ((count + 1) * block) as usize].leak().as_mut_ptr() as usize, block)
    }

    fn within(address: usize, block: u64) -> Self {
        Self { start: address.next_multiple_of(block as usize), block }
    }

    fn at(self, block: u64) -> usize {
        self.start + (block * self.block) as usize
    }

    fn import(self, gpu: &Gpu, blocks: Range<u64>) -> Outcome<Import> {
        let (start, mut types) = (self.at(blocks.start), vk::MemoryHostPointerPropertiesEXT::default());
        let ask = gpu.extension(ext::external_memory_host::Device::new).fp().get_memory_host_pointer_properties_ext;
        let known = raw!(ask(gpu.device.handle(), KIND, start as *const _, &mut types));
        require(known == vk::Result::SUCCESS && types.memory_type_bits != 0, "a way to import this host memory")?;
        let mut import = vk::ImportMemoryHostPointerInfoEXT::default().handle_type(KIND).host_pointer(start as *mut _);
        let info = vk::MemoryAllocateInfo::default()
            .allocation_size((blocks.end - blocks.start) * self.block)
            .memory_type_index(gpu.memory_type(types.memory_type_bits, Memory::Coherent))
            .push_next(&mut import);
        Ok(Import { memory: gpu.own(raw!(gpu.device.allocate_memory(&info, None))), start })
    }
}

fn unbound(gpu: &Gpu) -> Outcome<(Buffer, vk::MemoryRequirements)> {
    let usage = Usage::STORAGE_BUFFER | Usage::TRANSFER_SRC | Usage::TRANSFER_DST;
    let mut support = vk::ExternalBufferProperties::default();
    let question = vk::PhysicalDeviceExternalBufferInfo::default().usage(usage).handle_type(KIND);
    raw!(gpu.instance.get_physical_device_external_buffer_properties(gpu.physical, &question, &mut support));
    let kinds = support.external_memory_properties.compatible_handle_types;
    require(kinds.contains(KIND), "buffers in imported host memory")?;
    let mut external = vk::ExternalMemoryBufferCreateInfo::default().handle_types(KIND);
    Ok(gpu.buffer_from(&vk::BufferCreateInfo::default().size(4 * WORDS as u64).usage(usage).push_next(&mut external)))
}

impl Import {
    /// A buffer over the bytes that the host has at `mapping`.
    fn buffer(self, gpu: &Gpu, mapping: usize) -> Outcome<Buffer> {
        Ok(Buffer { mapping, ..gpu.bind(unbound(gpu)?.0, self.memory, (mapping - self.start) as u64) })
    }
}

/// Words that only the device knows, and that depend on every frame so far.
struct History {
    input: Buffer,
    kernel: Kernel,
    expected: Vec<u32>,
}

impl History {
    /// For bytes that are zeros so far.
    fn new(gpu: &Gpu) -> Self {
        let input = gpu.buffer(WORDS, Memory::Coherent);
        Self { kernel: Kernel::stir(gpu, &input, &input), input, expected: vec![0; WORDS] }
    }

    fn advance(&mut self, gpu: &Gpu, through: &Buffer, seed: u32) {
        self.input.write(0, &noise(seed, WORDS));
        self.kernel.rebind(gpu, 0, through);
        gpu.run(|commands| self.kernel.run(commands));
        stir(&mut self.expected, &noise(seed, WORDS));
    }
}

/// The device writes through the first import, and reads that and the host's words through the second. In frame 7 the
/// first goes. The host keeps to a block of its own, or the trace could hold the device's words along with the host's.
fn twice(gpu: &Gpu, screen: &mut Screen) -> Outcome {
    let (blocks, mut history) = (Blocks::new(gpu, 2), History::new(gpu));
    let mut first = blocks.import(gpu, 0..2)?.buffer(gpu, blocks.at(0))?;
    let again = blocks.import(gpu, 0..2)?;
    let (second, hosts) = (again.buffer(gpu, blocks.at(0))?, again.buffer(gpu, blocks.at(1))?);
    for frame in screen.frames() {
        if frame == 7 {
            gpu.free(std::mem::replace(&mut first, second));
        }
        history.advance(gpu, &first, frame);
        hosts.write(0, &[!frame]);
        gpu.run(|commands| commands.copy(&hosts, 0, &first, 0, 1));
        history.expected[0] = !frame;
        screen.show(&second, &history.expected)?;
    }
    Ok(())
}

/// Two imports that are apart until a third bridges them in frame 2, and a fourth inside the first and the third.
/// `uneven` binds the buffers as finely as the device allows, which a stricter one cannot follow.
fn overlapping(gpu: &Gpu, screen: &mut Screen, uneven: bool) -> Outcome {
    let (blocks, mut history) = (Blocks::new(gpu, 7), History::new(gpu));
    let step = if uneven { unbound(gpu)?.1.alignment as usize } else { 0 };
    require(step <= 2 * WORDS, "a fine alignment of buffers")?;
    let (near, far) = (blocks.at(2) + step, blocks.at(4) + 3 * step);
    let high = blocks.import(gpu, 4..7)?.buffer(gpu, far)?;
    let low = blocks.import(gpu, 0..3)?.buffer(gpu, near)?;
    history.advance(gpu, &low, 0);
    screen.show(&low, &history.expected)?;
    let bridge = blocks.import(gpu, 2..5)?;
    let (from, to) = (bridge.buffer(gpu, near - step)?, bridge.buffer(gpu, far)?);
    let inner = blocks.import(gpu, 2..3)?.buffer(gpu, near)?;
    for frame in screen.frames().skip(1) {
        let through = if frame % 2 == 0 { &low } else { &inner };
        history.advance(gpu, through, frame);
        gpu.run(|commands| commands.fill(through, 0, 1, frame));
        history.expected[0] = frame;
        gpu.run(|commands| commands.copy(&from, step / 4, &to, 0, WORDS / 2));
        screen.show(&high, &history.expected[..WORDS / 2])?;
    }
    Ok(())
}

/// A part of an ordinary allocation's mapping is imported, and the device writes through each in turn.
fn mapping(gpu: &Gpu, screen: &mut Screen) -> Outcome {
    let (block, mut history) = (block_bytes(gpu), History::new(gpu));
    let (own, needs) = gpu.unbound_buffer(WORDS, Usage::empty());
    let memory = gpu.allocate(needs.size(4 * block), Memory::Coherent);
    let start = gpu.map(memory, 0, vk::WHOLE_SIZE);
    Buffer::over(start, 4 * block).write(0, &vec![0; block as usize]);
    let blocks = Blocks::within(start, block);
    let offset = (blocks.at(1) - start) as u64;
    require(offset.is_multiple_of(needs.alignment), "mappings that are aligned as buffers are")?;
    let import = blocks.import(gpu, 1..3)?;
    let buffers = [gpu.bind(own, memory, offset), import.buffer(gpu, blocks.at(1))?];
    let hosts = import.buffer(gpu, blocks.at(2))?;
    for frame in screen.frames() {
        history.advance(gpu, &buffers[frame as usize % 2], frame);
        hosts.write(0, &[frame]);
        gpu.run(|commands| commands.copy(&hosts, 0, &buffers[0], 0, 1));
        history.expected[0] = frame;
        screen.show(&buffers[(frame as usize + 1) % 2], &history.expected)?;
    }
    Ok(())
}

/// Within a frame the bytes are an image in an ordinary allocation, and from one frame to the next a buffer in an import.
fn over_image(gpu: &Gpu, screen: &mut Screen) -> Outcome {
    // Multisampled depth, because saving and restoring that changes bytes which are no depths.
    let info = Image::info(64, 64, ImageUsage::DEPTH_STENCIL_ATTACHMENT | ImageUsage::TRANSFER_DST);
    let (image, needs) = gpu.unbound_image(info.format(vk::Format::D32_SFLOAT).samples(vk::SampleCountFlags::TYPE_4));
    let block = block_bytes(gpu);
    let flags = |index| gpu.memory.memory_types[index as usize].property_flags;
    let is_mappable = |index: &u32| flags(*index).contains(vk::MemoryPropertyFlags::HOST_COHERENT);
    let mut mappable = (0..gpu.memory.memory_type_count).filter(is_mappable);
    require(mappable.any(|index| needs.memory_type_bits >> index & 1 == 1), "tiled images in mappable memory")?;
    let memory = gpu.allocate(needs.size(needs.size + 2 * block), Memory::Coherent);
    gpu.bind_image(&image, memory, 0);
    let blocks = Blocks::within(gpu.map(memory, 0, vk::WHOLE_SIZE), block);
    let (kept, seen) = (blocks.import(gpu, 0..1)?.buffer(gpu, blocks.at(0))?, gpu.buffer(WORDS, Memory::Device));
    gpu.run(|commands| commands.fill(&kept, 0, WORDS, hash(0)));
    for frame in screen.frames() {
        gpu.run(|commands| commands.copy(&kept, 0, &seen, 0, WORDS));
        gpu.run(|commands| {
            commands.transition(&image, Layout::UNDEFINED, Layout::GENERAL);
            let (depth, whole) = (vk::ClearDepthStencilValue::default(), [image.range()]);
            raw!(gpu.device.cmd_clear_depth_stencil_image(commands.raw, image.raw, Layout::GENERAL, &depth, &whole));
            commands.barrier();
            commands.fill(&kept, 0, WORDS, hash(frame));
        });
        screen.show(&seen, &[hash(frame - 1); WORDS])?;
    }
    Ok(())
}

/// A window of two blocks goes back and forth. Each import hands the device's words to the next in the block that they
/// share, and is freed before that has a buffer. The host clears the block that no import has any more.
fn sliding(gpu: &Gpu, screen: &mut Screen) -> Outcome {
    let (blocks, mut history) = (Blocks::new(gpu, 4), History::new(gpu));
    let first_block = |frame: u32| [0, 1, 2, 1][frame as usize % 4];
    let mut window = blocks.import(gpu, 0..2)?;
    for frame in screen.frames() {
        let [before, now, next] = [frame - 1, frame, frame + 1].map(first_block);
        let older = std::mem::replace(&mut window, blocks.import(gpu, now..now + 2)?);
        gpu.destroy(older.memory);
        let (left, handed) = (if now > before { before } else { before + 1 }, before.max(now));
        Buffer::over(blocks.at(left), 4 * WORDS as u64).write(0, &[0; WORDS]);

        let buffers = [window.buffer(gpu, blocks.at(handed))?, window.buffer(gpu, blocks.at(2 * now + 1 - handed))?];
        gpu.run(|commands| commands.copy(&buffers[1], 0, &buffers[0], 0, 1));
        history.expected[0] = 0;
        history.advance(gpu, &buffers[0], frame);
        if next.max(now) != handed {
            gpu.run(|commands| commands.copy(&buffers[0], 0, &buffers[1], 0, WORDS));
        }
        screen.show(&buffers[0], &history.expected)?;
        buffers.into_iter().for_each(|buffer| gpu.destroy(buffer.raw));
    }
    Ok(())
}

/// A second device writes what the first shows.
fn two_devices(gpu: &Gpu, screen: &mut Screen) -> Outcome {
    let (blocks, other) = (Blocks::new(gpu, 1), Gpu::new(&[HOST_POINTER, need::WINDOWLESS])?);
    let shown = blocks.import(gpu, 0..1)?.buffer(gpu, blocks.at(0))?;
    let (written, mut history) = (blocks.import(&other, 0..1)?.buffer(&other, blocks.at(0))?, History::new(&other));
    for frame in screen.frames() {
        history.advance(&other, &written, frame);
        screen.show(&shown, &history.expected)?;
    }
    Ok(())
}
