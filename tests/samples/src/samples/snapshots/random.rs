//! A random program, chosen by `SAMPLE_SEED`, whose resources come, go and write over each other in one allocation.
//!
//! It keeps track on the host of what Vulkan says that each page holds, and each frame shows only that.

use super::shared::{
    TILE_SIDE as SIDE, bind_sparse, bind_tile, clear_as_attachment, clear_in_render_pass, depth_info, heap,
    shader_barrier,
};
use crate::*;
use vk::ImageCreateFlags as ImageFlags;

/// A page is a sparse block.
const WORDS: usize = (SIDE * SIDE) as usize;
const PAGE: u64 = 4 * WORDS as u64;
const PAGES: usize = 8;
const MOST_RESOURCES: usize = 4;
const STEPS_A_FRAME: usize = 5;
const SHOWN_PAGES: usize = 3;

#[derive(Clone, Copy, PartialEq)]
enum Shape {
    Buffer {
        is_storage: bool,
    },
    SparseBuffer,
    Image {
        is_storage: bool,
    },
    /// Of one page, which any other of its kind can inherit.
    AliasImage,
    /// It is only written.
    Depth,
    SparseImage,
}

const STORAGE: Shape = Shape::Buffer { is_storage: true };
const PLAIN: Shape = Shape::Buffer { is_storage: false };
const TEXTURE: Shape = Shape::Image { is_storage: false };
const CANVAS: Shape = Shape::Image { is_storage: true };
/// A program draws from one of these: with few shapes, each pair of them meets often.
const PALETTES: [&[Shape]; 5] = [
    &[STORAGE, PLAIN, Shape::SparseBuffer, Shape::Depth, Shape::Depth],
    &[Shape::SparseImage, Shape::SparseImage, Shape::SparseImage, Shape::Depth],
    &[STORAGE, PLAIN, TEXTURE, CANVAS],
    &[Shape::AliasImage, Shape::AliasImage, Shape::Depth, CANVAS],
    &[STORAGE, PLAIN, TEXTURE, CANVAS, Shape::SparseBuffer, Shape::AliasImage, Shape::Depth, Shape::SparseImage],
];

/// Who can read a page.
#[derive(Clone, Copy, PartialEq)]
enum Reader {
    Buffers,
    Tiles,
    AliasImages,
    Image(u32),
}

struct Resource {
    shape: Shape,
    reader: Reader,
    /// The page behind each of its parts.
    pages: Vec<Option<usize>>,
    buffer: Buffer,
    image: Option<(Image, vk::ImageView)>,
    layout: Layout,
}

struct Program<'a> {
    gpu: &'a Gpu,
    state: u32,
    palette: &'static [Shape],
    memory: Buffer,
    /// The words that each page is known to start with.
    pages: Vec<Option<(Reader, Vec<u32>)>>,
    resources: Vec<Resource>,
    source: Buffer,
    source_image: Image,
    multisampled: Image,
    buffer_noise: Kernel,
    image_noise: Kernel,
    queries: vk::QueryPool,
}

fn buffer_info(pages: usize, is_storage: bool) -> vk::BufferCreateInfo<'static> {
    let storage = if is_storage { Usage::STORAGE_BUFFER } else { Usage::empty() };
    vk::BufferCreateInfo::default().size(pages as u64 * PAGE).usage(Usage::TRANSFER_SRC | Usage::TRANSFER_DST | storage)
}

fn image_info(pages: usize, is_storage: bool) -> vk::ImageCreateInfo<'static> {
    let storage = if is_storage { ImageUsage::STORAGE } else { ImageUsage::empty() };
    Image::info(SIDE, SIDE * pages as u32, Image::COPIED | ImageUsage::COLOR_ATTACHMENT | storage)
}

/// The texels of one page of an image, at word `first` of a buffer.
fn part_region(image: &Image, part: usize, first: usize) -> vk::BufferImageCopy {
    let mut region = image.region(0, 0, first);
    (region.image_offset.y, region.image_extent.height) = (part as i32 * SIDE as i32, SIDE);
    region
}

impl Program<'_> {
    fn below(&mut self, limit: usize) -> usize {
        self.state = self.state.wrapping_add(1);
        hash(self.state) as usize % limit
    }

    fn create(&mut self) -> Outcome {
        let (gpu, memory, shape) = (self.gpu, self.memory.memory, self.palette[self.below(self.palette.len())]);
        let is_storage = [STORAGE, CANVAS].contains(&shape);
        let count = match shape {
            Shape::Buffer { .. } => [1, 2, PAGES][self.below(3)],
            Shape::Image { .. } => 1 + self.below(2),
            Shape::SparseBuffer | Shape::SparseImage => 2,
            Shape::AliasImage | Shape::Depth => 1,
        };
        let first = self.below(PAGES - count + 1);
        let (mut buffer, mut image, is_sparse) =
            (Buffer::default(), None, matches!(shape, Shape::SparseBuffer | Shape::SparseImage));
        let reader = match shape {
            Shape::Buffer { .. } => {
                buffer = gpu.bind(gpu.buffer_from(&buffer_info(count, is_storage)).0, memory, first as u64 * PAGE);
                Reader::Buffers
            }
            Shape::SparseBuffer => {
                use vk::BufferCreateFlags as Flags;
                let flags = Flags::SPARSE_BINDING | Flags::SPARSE_RESIDENCY | Flags::SPARSE_ALIASED;
                buffer = gpu.buffer_from(&buffer_info(count, true).flags(flags)).0;
                Reader::Buffers
            }
            _ => {
                let sparse = ImageFlags::SPARSE_BINDING | ImageFlags::SPARSE_RESIDENCY | ImageFlags::SPARSE_ALIASED;
                let (info, reader) = match shape {
                    Shape::SparseImage => (image_info(count, false).flags(sparse), Reader::Tiles),
                    Shape::AliasImage => (image_info(count, false).flags(ImageFlags::ALIAS), Reader::AliasImages),
                    Shape::Depth => (depth_info(), Reader::Image(self.state)),
                    _ => (image_info(count, is_storage), Reader::Image(self.state)),
                };
                let (made, needs) = gpu.unbound_image(info);
                require(is_sparse || needs.size <= count as u64 * PAGE, "images with no padding")?;
                if !is_sparse {
                    gpu.bind_image(&made, memory, first as u64 * PAGE);
                }
                image = Some((made, gpu.view(&made)));
                reader
            }
        };
        // An image that aliases another has its layout, so those are always in the general one.
        let inherits = self.pages[first].as_ref().is_some_and(|(known, _)| *known == reader);
        let mut layout = if shape == Shape::AliasImage && inherits { Layout::GENERAL } else { Layout::UNDEFINED };
        if let Some((image, _)) = image.filter(|_| is_sparse) {
            gpu.run(|commands| commands.transition(&image, layout, Layout::GENERAL));
            layout = Layout::GENERAL;
        }
        let pages = (first..first + count).map(|page| (!is_sparse).then_some(page)).collect();
        self.resources.push(Resource { shape, reader, pages, buffer, image, layout });
        (0..count).filter(|_| is_sparse).for_each(|_| self.rebind(self.resources.len() - 1));
        Ok(())
    }

    fn destroy(&mut self, index: usize) {
        let Resource { buffer, image, .. } = self.resources.swap_remove(index);
        let Some((image, view)) = image else { return self.gpu.destroy(buffer.raw) };
        self.gpu.destroy(view);
        self.gpu.destroy(image.raw);
    }

    /// Gives a part of a sparse resource another page or none. It is often a page that one of its kind has left.
    fn rebind(&mut self, index: usize) {
        let (part, any, returns) = (self.below(2), self.below(PAGES + 4), self.below(3) > 0);
        let reader = self.resources[index].reader;
        let is_left = |page: &usize| {
            matches!(self.pages[*page], Some((by, _)) if by == reader)
                && self.resources.iter().all(|other| !other.pages.contains(&Some(*page)))
        };
        let left = (any..any + PAGES).map(|page| page % PAGES).find(is_left).filter(|_| returns);
        let page = left.or((any < PAGES).then_some(any));
        let (gpu, resource) = (self.gpu, &mut self.resources[index]);
        let (memory, offset) = page.map_or(Default::default(), |page| (self.memory.memory, page as u64 * PAGE));
        let stretch = vk::SparseMemoryBind::default().resource_offset(part as u64 * PAGE).size(PAGE);
        let stretch = [stretch.memory(memory).memory_offset(offset)];
        let buffers = [vk::SparseBufferMemoryBindInfo::default().buffer(resource.buffer.raw).binds(&stretch)];
        match (resource.shape, &resource.image) {
            (Shape::SparseBuffer, _) => bind_sparse(gpu, vk::BindSparseInfo::default().buffer_binds(&buffers)),
            (Shape::SparseImage, Some((image, _))) => bind_tile(gpu, image, part, memory, offset),
            _ => return,
        }
        resource.pages[part] = page;
    }

    /// What a part of a resource holds. An image in one piece has all of its texels or none.
    fn known(&self, resource: &Resource, part: usize) -> Option<&[u32]> {
        let of = |page: &Option<usize>| self.pages[(*page)?].as_ref().filter(|(by, _)| *by == resource.reader);
        let is_whole = !matches!(resource.reader, Reader::Image(_)) || resource.pages.iter().all(|it| of(it).is_some());
        let has_layout = resource.image.is_none() || resource.layout != Layout::UNDEFINED;
        of(&resource.pages[part]).filter(|_| is_whole && has_layout).map(|(_, words)| &words[..])
    }

    fn note(&mut self, page: usize, reader: Reader, mut words: Vec<u32>) {
        if let Some((_, earlier)) = self.pages[page].take().filter(|(by, _)| *by == reader) {
            words.extend(earlier.into_iter().skip(words.len()));
        }
        self.pages[page] = Some((reader, words));
    }

    fn write_buffer(&mut self, index: usize) {
        let (part, way, seed) = (self.below(self.resources[index].pages.len()), self.below(8), hash(self.state));
        let Resource { shape, buffer, ref pages, .. } = self.resources[index];
        let (gpu, Some(page), first) = (self.gpu, pages[part], part * WORDS) else { return };
        let mut words = noise(seed, WORDS);
        self.source.write(0, &words);
        gpu.run(|commands| match way {
            0 => {
                words.fill(seed);
                commands.fill(&buffer, first, WORDS, seed);
            }
            1 => {
                words.truncate(64);
                commands.update(&buffer, first, &words);
            }
            2 => {
                let image = &self.source_image;
                commands.to_image(&self.source, image, Layout::GENERAL, &[image.region(0, 0, 0)]);
                commands.to_buffer(image, Layout::GENERAL, &buffer, &[image.region(0, 0, first)]);
            }
            3 => {
                words = vec![0, 1];
                let (flags, at) =
                    (vk::QueryResultFlags::WAIT | vk::QueryResultFlags::WITH_AVAILABILITY, part as u64 * PAGE);
                raw!(gpu.device.cmd_copy_query_pool_results(
                    commands.raw,
                    self.queries,
                    0,
                    1,
                    buffer.raw,
                    at,
                    8,
                    flags
                ));
                commands.barrier();
            }
            4 if self.memory.mapping != 0 => self.memory.write(page * WORDS, &words),
            4..7 if shape != (Shape::Buffer { is_storage: false }) => {
                let range = Source::range(Kind::STORAGE_BUFFER, &buffer, part as u64 * PAGE, PAGE);
                gpu.write(self.buffer_noise.set, 0, 0, &[range]);
                self.buffer_noise.run_with(commands, &[seed]);
            }
            _ => commands.copy(&self.source, 0, &buffer, first, WORDS),
        });
        self.note(page, Reader::Buffers, words);
    }

    fn write_image(&mut self, index: usize, image: Image, view: vk::ImageView) {
        let (way, seed, tile, rests) = (self.below(9), hash(self.state), self.below(2), self.below(2) == 0);
        let (gpu, resource) = (self.gpu, &self.resources[index]);
        let (shape, reader, count) = (resource.shape, resource.reader, resource.pages.len());
        let parts = if shape == Shape::SparseImage { tile..tile + 1 } else { 0..count };
        let Some(pages) = resource.pages[parts.clone()].iter().copied().collect::<Option<Vec<_>>>() else { return };
        let keeps = shape == Shape::SparseImage || self.known(resource, 0).is_some();
        let from = if keeps { resource.layout } else { Layout::UNDEFINED };
        let rests = rests && matches!(shape, Shape::Image { .. });
        let layout = if rests { Layout::TRANSFER_DST_OPTIMAL } else { Layout::GENERAL };
        let mut words = noise(seed, pages.len() * WORDS);
        self.source.write(0, &words);
        gpu.run(|commands| {
            commands.transition(&image, from, Layout::GENERAL);
            let regions = parts.clone().map(|part| part_region(&image, part, (part - parts.start) * WORDS));
            match (way, shape) {
                (_, Shape::Depth) | (0, Shape::Image { .. } | Shape::AliasImage) => {
                    words.fill(seed);
                    clear_as_attachment(commands, &image, view, seed);
                }
                (1, Shape::Image { .. } | Shape::AliasImage) => {
                    words.fill(seed);
                    let (value, all) = (vk::ClearColorValue { uint32: [seed; 4] }, [image.range()]);
                    raw!(gpu.device.cmd_clear_color_image(commands.raw, image.raw, Layout::GENERAL, &value, &all));
                }
                (2 | 3, Shape::Image { is_storage: true }) => {
                    gpu.write(self.image_noise.set, 0, 0, &[Source::view(Kind::STORAGE_IMAGE, view, Layout::GENERAL)]);
                    Kernel { count: words.len() as u32, ..self.image_noise }.run_with(commands, &[seed]);
                }
                (5, Shape::Image { .. } | Shape::AliasImage) => {
                    words.fill(seed);
                    clear_in_render_pass(commands, &image, view, seed);
                }
                (6, _) => regions.for_each(|to| {
                    let (source, general) = (&self.source_image, Layout::GENERAL);
                    commands.to_image(&self.source, source, general, &[to.image_offset(Default::default())]);
                    let corners =
                        |y| [vk::Offset3D { x: 0, y, z: 0 }, vk::Offset3D { x: SIDE as i32, y: y + SIDE as i32, z: 1 }];
                    let blit = vk::ImageBlit::default().src_offsets(corners(0)).dst_offsets(corners(to.image_offset.y));
                    let blits = [blit.src_subresource(to.image_subresource).dst_subresource(to.image_subresource)];
                    raw!(gpu.device.cmd_blit_image(
                        commands.raw,
                        source.raw,
                        general,
                        image.raw,
                        general,
                        &blits,
                        vk::Filter::NEAREST
                    ));
                    commands.barrier();
                }),
                (7, Shape::Image { .. } | Shape::AliasImage) => {
                    let (source, general) = (&self.multisampled, Layout::GENERAL);
                    words.fill(seed);
                    let value = vk::ClearColorValue { uint32: [seed; 4] };
                    raw!(gpu.device.cmd_clear_color_image(
                        commands.raw,
                        source.raw,
                        general,
                        &value,
                        &[source.range()]
                    ));
                    commands.barrier();
                    let resolves = Vec::from_iter(regions.map(|to| {
                        let resolve = vk::ImageResolve::default().dst_offset(to.image_offset).extent(to.image_extent);
                        resolve.src_subresource(to.image_subresource).dst_subresource(to.image_subresource)
                    }));
                    raw!(gpu.device.cmd_resolve_image(
                        commands.raw,
                        source.raw,
                        general,
                        image.raw,
                        general,
                        &resolves
                    ));
                }
                (4, _) => regions.for_each(|to| {
                    let (source, general) = (&self.source_image, Layout::GENERAL);
                    commands.to_image(&self.source, source, general, &[to.image_offset(Default::default())]);
                    let copy = vk::ImageCopy::default().dst_offset(to.image_offset).extent(to.image_extent);
                    let copy = copy.src_subresource(to.image_subresource).dst_subresource(to.image_subresource);
                    raw!(gpu.device.cmd_copy_image(commands.raw, source.raw, general, image.raw, general, &[copy]));
                    commands.barrier();
                }),
                _ => commands.to_image(&self.source, &image, Layout::GENERAL, &Vec::from_iter(regions)),
            }
            commands.transition(&image, Layout::GENERAL, layout);
        });
        self.resources[index].layout = layout;
        pages.into_iter().zip(words.chunks(WORDS)).for_each(|(page, words)| self.note(page, reader, words.to_vec()));
    }

    fn step(&mut self) -> Outcome {
        let (kind, index) = (self.below(10), self.below(self.resources.len().max(1)));
        let Some(&Resource { buffer, image, layout, .. }) = self.resources.get(index) else { return self.create() };
        match (kind, image) {
            (0 | 1, _) if self.resources.len() < MOST_RESOURCES => self.create()?,
            (0 | 1, _) => self.destroy(index),
            (2 | 3, _) => self.rebind(index),
            (4, None) => self.gpu.run(|commands| shader_barrier(commands, &buffer)),
            (4, Some((image, _))) if layout != Layout::UNDEFINED => {
                self.gpu.run(|commands| commands.transition(&image, layout, layout));
            }
            (_, None) => self.write_buffer(index),
            (_, Some((image, view))) => self.write_image(index, image, view),
        }
        Ok(())
    }

    /// Copies a few known pages to `results`, and gives their words.
    fn read(&mut self, results: &Buffer) -> Vec<u32> {
        let parts =
            self.resources.iter().enumerate().flat_map(|(index, it)| (0..it.pages.len()).map(move |at| (index, at)));
        let mut parts: Vec<_> = parts.filter(|(index, _)| self.resources[*index].shape != Shape::Depth).collect();
        parts.retain(|(index, part)| self.known(&self.resources[*index], *part).is_some());
        let order = self.below(1 << 20);
        parts.sort_by_key(|(index, part)| hash((order + index * PAGES + part) as u32));
        let mut expected = vec![0];
        self.gpu.run(|commands| {
            commands.fill(results, 0, 1, 0);
            for (index, part) in parts.into_iter().take(SHOWN_PAGES) {
                let (resource, first) = (&self.resources[index], expected.len());
                expected.extend(self.known(resource, part).unwrap_or_default());
                let Some((image, _)) = &resource.image else {
                    commands.copy(&resource.buffer, part * WORDS, results, first, expected.len() - first);
                    continue;
                };
                commands.transition(image, resource.layout, Layout::GENERAL);
                commands.to_buffer(image, Layout::GENERAL, results, &[part_region(image, part, first)]);
                commands.transition(image, Layout::GENERAL, resource.layout);
            }
        });
        expected
    }
}

pub fn aliasing(gpu: &Gpu, screen: &mut Screen) -> Outcome {
    let seed: u32 = std::env::var("SAMPLE_SEED").map_or(0, |seed| seed.parse().expect("SAMPLE_SEED is a number"));
    require(gpu.queues[0].flags.contains(vk::QueueFlags::SPARSE_BINDING), "sparse binding on the graphics queue")?;
    let (source, source_image) = (gpu.buffer(2 * WORDS, Memory::Coherent), gpu.image(image_info(1, true)));
    let needs = [gpu.buffer_from(&buffer_info(1, true)).1, gpu.unbound_image(image_info(1, true)).1];
    let (size, is_mapped) = (PAGES as u64 * PAGE, seed % 3 == 2);
    let memory = heap(gpu, &needs, size, if is_mapped { Memory::Coherent } else { Memory::Device })?;
    let mapping = if is_mapped { gpu.map(memory, 0, size) } else { 0 };
    let (queries, results) =
        (gpu.queries(vk::QueryType::OCCLUSION, 1), gpu.buffer(1 + SHOWN_PAGES * WORDS, Memory::Device));
    let multisampled = gpu.image(image_info(1, false).samples(vk::SampleCountFlags::TYPE_4));
    gpu.run(|commands| {
        [source_image, multisampled].iter().for_each(|it| commands.transition(it, Layout::UNDEFINED, Layout::GENERAL));
        raw!(gpu.device.cmd_reset_query_pool(commands.raw, queries, 0, 1));
        raw!(gpu.device.cmd_begin_query(commands.raw, queries, 0, Default::default()));
        raw!(gpu.device.cmd_end_query(commands.raw, queries, 0));
    });
    let storage = Source::view(Kind::STORAGE_IMAGE, gpu.view(&source_image), Layout::GENERAL);
    let mut program = Program {
        gpu,
        state: hash(seed),
        palette: PALETTES[seed as usize % PALETTES.len()],
        memory: Buffer { memory, ..Buffer::over(mapping, size) },
        pages: vec![None; PAGES],
        resources: Vec::new(),
        source,
        source_image,
        multisampled,
        buffer_noise: Kernel { count: WORDS as u32, ..Kernel::noise(gpu, &source) },
        image_noise: Kernel::new(gpu, shader!("noise_image.comp"), &[storage], WORDS),
        queries,
    };
    (0..12 * STEPS_A_FRAME).try_for_each(|_| program.step())?;
    for _ in screen.frames() {
        (0..STEPS_A_FRAME).try_for_each(|_| program.step())?;
        let expected = program.read(&results);
        screen.show(&results, &expected)?;
    }
    Ok(())
}
