//! Descriptors that come back to the process that exported them.

use std::fs::File;
use std::os::unix::fs::FileExt;

use super::MEMORY;
use super::shared::{Kind, Shared, WORDS, export};
use crate::{Buffer, Gpu, Kernel, Memory, Outcome, Screen, bytes, need, noise, require, stir, vk};

/// The host writes through a device that never does any work, and another device shows the words.
pub fn written_by_the_host(gpu: &Gpu, screen: &mut Screen) -> Outcome {
    let (maker, handle) = (Gpu::new(&[MEMORY, need::WINDOWLESS])?, vk::ExternalMemoryHandleTypeFlags::OPAQUE_FD);
    let mut link = vk::ExportMemoryAllocateInfo::default().handle_types(handle);
    let info = vk::MemoryAllocateInfo::default().memory_type_index(maker.memory_type(u32::MAX, Memory::Coherent));
    let theirs = maker
        .own(raw!(maker.device.allocate_memory(&info.allocation_size(4 * WORDS as u64).push_next(&mut link), None)));
    let ours = Shared::new(gpu, Kind::Mapping, Some(export(&maker, theirs, handle)));
    let words = Buffer::over(maker.map(theirs, 0, vk::WHOLE_SIZE), 4 * WORDS as u64);
    for frame in screen.frames() {
        words.write(0, &noise(frame, WORDS));
        screen.show(&ours.buffer, &noise(frame, WORDS))?;
    }
    Ok(())
}

/// A shader of the maker's folds each frame into a buffer, whose words then pass through an image as well. Both are
/// shown through duplicates of their descriptors, the image a frame later.
pub fn computed(maker: &Gpu, gpu: &Gpu, screen: &mut Screen) -> Outcome {
    let theirs = [Kind::Buffer, Kind::Image].map(|kind| Shared::new(maker, kind, None));
    let ours = [(Kind::Buffer, &theirs[0]), (Kind::Image, &theirs[1])].map(|(kind, shared)| {
        Shared::new(gpu, kind, Some(shared.export(maker).try_clone().expect("duplicating a descriptor")))
    });
    let (input, shown) = (maker.buffer(WORDS, Memory::Coherent), gpu.buffer(2 * WORDS, Memory::Device));
    let (kernel, mut expected) = (Kernel::stir(maker, &theirs[0].buffer, &input), vec![0; WORDS]);
    maker.run(|commands| commands.fill(&theirs[0].buffer, 0, WORDS, 0));
    maker.run(|commands| theirs[1].borrow(commands, true, || theirs[1].write(commands, &theirs[0].buffer)));
    for frame in screen.frames() {
        let before = expected.clone();
        input.write(0, &noise(frame, WORDS));
        stir(&mut expected, &noise(frame, WORDS));
        maker.run(|commands| kernel.run(commands));
        gpu.run(|commands| {
            ours[1].borrow(commands, frame == 1, || ours[1].read(commands, &shown));
            commands.copy(&ours[0].buffer, 0, &shown, WORDS, WORDS);
        });
        maker.run(|commands| theirs[1].borrow(commands, false, || theirs[1].write(commands, &theirs[0].buffer)));
        screen.show(&shown, &[before, expected.clone()].concat())?;
    }
    Ok(())
}

/// The descriptor comes back, but the host keeps a duplicate and writes to the file behind that.
pub fn mapped_by_the_descriptor(gpu: &Gpu, screen: &mut Screen) -> Outcome {
    let theirs = Shared::new(gpu, Kind::Buffer, None);
    let descriptor = theirs.export(gpu);
    let file = File::from(descriptor.try_clone().expect("duplicating a descriptor"));
    let ours = Shared::new(gpu, Kind::Buffer, Some(descriptor));
    // The driver may keep a header of its own before the bytes.
    gpu.store(&theirs.buffer, &noise(0, WORDS));
    let mut all = vec![0; file.metadata().map_or(0, |found| found.len() as usize)];
    let found =
        file.read_exact_at(&mut all, 0).ok().and_then(|()| all.windows(16).position(|it| it == bytes(&noise(0, 4))));
    require(found.is_some(), "descriptors that are files of the memory's bytes")?;
    for frame in screen.frames() {
        file.write_all_at(bytes(&noise(frame, WORDS)), found.unwrap_or(0) as u64).expect("writing to the descriptor");
        screen.show(&ours.buffer, &noise(frame, WORDS))?;
    }
    Ok(())
}
