//! Calls go from words to C arguments and back unchanged, but for what Vulkan ignores.

use std::collections::BTreeSet;

use ash::vk::{self, Handle};
use vkreplay_formats::codec::encode::{self, HandlesAreIds, Namer};
use vkreplay_formats::codec::liveness::{Fact, Facts};
use vkreplay_formats::codec::native::{IdsAsHandles, NativeCall};
use vkreplay_formats::codec::value::Kind;
use vkreplay_formats::dispatch::{args, pointer};
use vkreplay_formats::schema::{COMMANDS, Live, STRUCTS, Shape, Ty};
use vkreplay_formats::{Call, Command, Decoder, Id, Value};

use crate::generate;

const SEEDS: u64 = 60;

pub fn call(command: Command, words: &[u32]) -> Call<'_> {
    Call { command, number: 1, thread: 0, implied: false, returned: true, words }
}

/// Takes every command buffer for a secondary, so that its inheritance is read.
struct Secondaries;

impl Facts for Secondaries {
    fn fact(&self, ty: vk::ObjectType, _: u64) -> Fact {
        if ty == vk::ObjectType::COMMAND_BUFFER { Fact::SecondaryCommandBuffer } else { Fact::None }
    }
}

impl Namer for Secondaries {
    fn id(&mut self, _: vk::ObjectType, handle: u64) -> Id {
        Id(handle as u32)
    }

    fn output_id(&mut self, ty: vk::ObjectType, handle: u64) -> Id {
        self.id(ty, handle)
    }
}

/// Decodes to C arguments, plays the driver that gives the outputs, and encodes those.
fn through_c(command: Command, words: &[u32]) -> Vec<u32> {
    let (mut native, mut again) = (NativeCall::default(), Vec::new());
    native.decode(&call(command, words), &IdsAsHandles).unwrap_or_else(|error| panic!("{command:?}: {error}"));
    // SAFETY: the decoder made the slots and the arguments, with every pointer as long as its count.
    unsafe {
        native.outputs.iter().for_each(|slot| slot.place.write(slot.id.0.into()));
        encode::call(command, &native.args, native.result, &mut Secondaries, &mut again).unwrap();
    }
    again
}

/// Compares two trees, and notes the structures that were compared.
fn assert_same(before: Value, after: Value, path: &str, seen: &mut BTreeSet<&'static str>) {
    assert_eq!((before.kind(), before.len()), (after.kind(), after.len()), "{path}");
    match before.kind() {
        Kind::List => before.iter().zip(after.iter()).for_each(|(a, b)| assert_same(a, b, path, seen)),
        Kind::Struct(_) | Kind::Call(_) => {
            assert_eq!(before.chain().count(), after.chain().count(), "{path}");
            assert_eq!(before.result().bytes(), after.result().bytes(), "{path}");
            for (before, after) in [(before, after)].into_iter().chain(before.chain().zip(after.chain())) {
                assert_same_fields(before, after, path, seen);
            }
        }
        _ => assert_eq!(before.bytes(), after.bytes(), "{path}"),
    }
}

fn assert_same_fields(before: Value, after: Value, path: &str, seen: &mut BTreeSet<&'static str>) {
    assert_eq!(before.kind(), after.kind(), "{path}");
    if let Kind::Struct(id) = before.kind() {
        seen.insert(id.def().name);
    }
    for ((field, old), (_, new)) in before.fields().zip(after.fields()) {
        let path = format!("{path}.{}", field.name);
        let is_blank = new.is_null() || (matches!(new.kind(), Kind::Scalar(_)) && !new.bool());
        match (field.live, field.shape, field.ty) {
            (Live::If(_), ..) | (_, Shape::Template(_), _) if is_blank => {}
            (_, _, Ty::ClearValue) => {
                assert_eq!(old.len(), new.len(), "{path}");
                assert!(old.words().iter().zip(new.words()).all(|(old, new)| new == old || *new == 0), "{path}");
            }
            (_, Shape::Array(_, Some(at)), _) => {
                let (_, used) = before.fields().find(|(field, _)| field.offset == at).unwrap();
                (0..used.u32() as usize).for_each(|index| assert_same(old.at(index), new.at(index), &path, seen));
            }
            // The decoder gives the driver room for an output that the trace lacks.
            _ if old.is_null() && !field.nullable && field.live == Live::Always && field.shape != Shape::Variant => {}
            _ => assert_same(old, new, &path, seen),
        }
    }
}

#[test]
fn every_command_and_structure_round_trips() {
    let (mut first, mut second, mut seen) = (Decoder::default(), Decoder::default(), BTreeSet::new());
    for def in &COMMANDS {
        let seeds = if def.name.ends_with("Pipelines") { 20 * SEEDS } else { SEEDS };
        for seed in 0..seeds {
            let (words, path) = (generate::call(def.command, seed), format!("seed {seed}: {}", def.name));
            let before = first.decode(&call(def.command, &words)).unwrap_or_else(|error| panic!("{path}: {error}"));
            let again = through_c(def.command, &words);
            assert_same(before, second.decode(&call(def.command, &again)).unwrap(), &path, &mut seen);
        }
    }
    let missed: Vec<_> = STRUCTS.iter().map(|def| def.name).filter(|name| !seen.contains(name)).collect();
    assert_eq!(missed, [""; 0]);
}

#[test]
fn a_call_that_is_cut_or_lengthened_is_refused() {
    let (mut decoder, mut native) = (Decoder::default(), NativeCall::default());
    for def in &COMMANDS {
        let words = generate::call(def.command, 1);
        for words in [&words[..words.len() - 1], &words[..words.len() / 2], &[&words[..], &[0]].concat()] {
            assert!(decoder.decode(&call(def.command, words)).is_err(), "{}", def.name);
            assert!(native.decode(&call(def.command, words), &IdsAsHandles).is_err(), "{}", def.name);
        }
    }
}

#[test]
fn a_write_made_with_ash_is_read_by_name_and_its_ignored_pointers_are_not_followed() {
    let buffers = [vk::DescriptorBufferInfo { buffer: vk::Buffer::from_raw(7), offset: 1 << 40, range: 64 }];
    let mut write = vk::WriteDescriptorSet::default()
        .dst_set(vk::DescriptorSet::from_raw(5))
        .dst_binding(3)
        .descriptor_type(vk::DescriptorType::STORAGE_BUFFER)
        .buffer_info(&buffers);
    (write.p_image_info, write.p_texel_buffer_view) = (std::ptr::dangling(), std::ptr::dangling());
    let (command, mut words, mut decoder) = (Command::UpdateDescriptorSets, Vec::new(), Decoder::default());
    // SAFETY: the arguments are valid, but for what Vulkan ignores.
    unsafe { encode::call(command, &args(&[2, 1, pointer(&write), 0, 0]), 0, &mut HandlesAreIds, &mut words) }.unwrap();
    let write = decoder.decode(&call(command, &words)).unwrap().get("pDescriptorWrites").at(0);
    let info = write.get("pBufferInfo").at(0);
    assert_eq!((write.get("dstSet").id(), write.get("dstBinding").u32()), (Id(5), 3));
    assert_eq!((info.get("buffer").id(), info.get("offset").u64(), info.get("range").u64()), (Id(7), 1 << 40, 64));
    assert!(write.get("pImageInfo").is_null() && write.get("pTexelBufferView").is_null());
}

/// An image of three layers, on a driver that keeps a layer of level 1 in 4000 bytes.
struct PaddedImage;

impl Facts for PaddedImage {
    fn fact(&self, _: vk::ObjectType, _: u64) -> Fact {
        Fact::Image { format: vk::Format::R32_UINT, layers: 3 }
    }

    fn raw_layer_bytes(&self, _: vk::Image, subresource: vk::ImageSubresource) -> Option<u64> {
        (subresource.mip_level == 1).then_some(4000)
    }
}

impl Namer for PaddedImage {
    fn id(&mut self, _: vk::ObjectType, handle: u64) -> Id {
        Id(handle as u32)
    }

    fn output_id(&mut self, ty: vk::ObjectType, handle: u64) -> Id {
        self.id(ty, handle)
    }
}

#[test]
fn a_raw_host_copy_has_the_drivers_number_of_bytes() {
    let bytes = [7u8; 8000];
    let layers = vk::ImageSubresourceLayers::default().aspect_mask(vk::ImageAspectFlags::COLOR).mip_level(1);
    let regions = [vk::MemoryToImageCopyEXT::default()
        .host_pointer(bytes.as_ptr().cast())
        .image_subresource(layers.base_array_layer(1).layer_count(vk::REMAINING_ARRAY_LAYERS))
        .image_extent(vk::Extent3D { width: 10, height: 5, depth: 1 })];
    for (flags, expected) in [(vk::HostImageCopyFlagsEXT::empty(), 400), (vk::HostImageCopyFlagsEXT::MEMCPY, 8000)] {
        let info = vk::CopyMemoryToImageInfoEXT::default().flags(flags).dst_image(Handle::from_raw(2));
        let (command, info, mut words) = (Command::CopyMemoryToImage, info.regions(&regions), Vec::new());
        // SAFETY: the structures outlive the call, and the region leads to the larger of the two sizes.
        unsafe { encode::call(command, &args(&[1, pointer(&info)]), 0, &mut PaddedImage, &mut words) }.unwrap();
        let mut decoder = Decoder::default();
        let region = decoder.decode(&call(command, &words)).unwrap().get("pCopyMemoryToImageInfo").get("pRegions");
        assert_eq!(region.at(0).get("pHostPointer").bytes().len(), expected);
    }
}

/// Under WoW64 a 32-bit program's structures and arrays reach the layer aligned to only four bytes.
#[test]
fn a_call_is_encoded_the_same_at_any_alignment() {
    let encode_at = |shift: usize| {
        let mut arena = vkreplay_formats::codec::arena::Arena::default();
        macro_rules! place {
            ($value:expr) => {{
                let (value, place) = ($value, arena.zeroed(1024).wrapping_add(shift));
                // SAFETY: none of the values is as large as its place.
                unsafe { place.copy_from_nonoverlapping((&raw const value).cast(), size_of_val(&value)) };
                place.cast()
            }};
        }
        let libraries = vk::PipelineLibraryCreateInfoKHR {
            library_count: 2,
            p_libraries: place!([7, 8].map(vk::Pipeline::from_raw)),
            ..Default::default()
        };
        let parts = vk::GraphicsPipelineLibraryCreateInfoEXT {
            p_next: place!(libraries),
            flags: vk::GraphicsPipelineLibraryFlagsEXT::PRE_RASTERIZATION_SHADERS,
            ..Default::default()
        };
        let pipeline = vk::GraphicsPipelineCreateInfo {
            p_next: place!(parts),
            stage_count: 1,
            p_stages: place!(vk::PipelineShaderStageCreateInfo::default().name(c"main")),
            p_rasterization_state: place!(vk::PipelineRasterizationStateCreateInfo::default()),
            p_dynamic_state: place!(vk::PipelineDynamicStateCreateInfo::default()),
            ..Default::default()
        };
        let cleared = vk::ClearValue { color: vk::ClearColorValue { uint32: [1, 2, 3, 4] } };
        let depth = vk::RenderingAttachmentInfo::default().load_op(vk::AttachmentLoadOp::CLEAR).clear_value(cleared);
        let rendering = vk::RenderingInfo { p_depth_attachment: place!(depth), ..Default::default() };
        let [pipeline, rendering]: [*mut u8; 2] = [place!(pipeline), place!(rendering)];
        let mut words = Vec::new();
        for (command, args) in [
            (Command::CreateGraphicsPipelines, args(&[1, 0, 1, pointer(pipeline)])),
            (Command::CmdBeginRendering, args(&[1, pointer(rendering)])),
        ] {
            // SAFETY: each pointer leads to as many structures as its count says.
            unsafe { encode::inputs(command, &args, &mut HandlesAreIds, &mut words) }.unwrap();
        }
        words
    };
    let aligned = encode_at(0);
    assert!(aligned.windows(2).any(|pair| pair == [7, 8]) && aligned.windows(4).any(|clear| clear == [1, 0, 0, 0]));
    assert_eq!(encode_at(4), aligned);
}
