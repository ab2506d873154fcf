//! The descriptors that are written for a heap. They are made from create infos, with no view or sampler object.

use ash::vk::DescriptorType as Type;
use vkreplay_formats::typed::{Call, Key, Source, Structure, color_words, view};
use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::request::Request;

/// What one element of `vkWriteResourceDescriptorsEXT` or `vkWriteSamplerDescriptorsEXT` is made from.
#[derive(Clone, Copy)]
pub enum Described<S> {
    Resource(view::ResourceDescriptorInfoEXT<S>),
    Sampler(view::SamplerCreateInfo<S>),
}

/// The elements of such a call, each with the room that it was written to. See
/// [`Sizes::descriptor`](crate::heap::Sizes::descriptor) for how much of that is the descriptor.
pub fn written<'a, S: Source + 'a>(call: Call<S>) -> impl Iterator<Item = (Described<S>, &'a [u8])> {
    let (resources, samplers) = match call {
        Call::WriteResourceDescriptorsEXT(call) => (Some(call.resources().iter().zip(call.descriptors())), None),
        Call::WriteSamplerDescriptorsEXT(call) => (None, Some(call.samplers().iter().zip(call.descriptors()))),
        _ => (None, None),
    };
    let resources = resources.into_iter().flatten().map(|(info, room)| (Described::Resource(info), room));
    let samplers = samplers.into_iter().flatten().map(|(info, room)| (Described::Sampler(info), room));
    resources.chain(samplers).map(|(described, room)| (described, room.address()))
}

fn mix(hash: u64, words: &[u32]) -> u64 {
    words.iter().fold(hash, |hash, word| xxh3_64_with_seed(&word.to_le_bytes(), hash))
}

impl<S: Source> Described<S> {
    pub fn request(self) -> Request {
        match self {
            Self::Resource(info) => of_resource(info),
            Self::Sampler(info) => Request { ty: Type::SAMPLER, details: sampler_details(info), ..Request::default() },
        }
    }
}

fn of_resource<S: Source>(info: view::ResourceDescriptorInfoEXT<S>) -> Request {
    let none = Request { ty: info.ty(), ..Request::default() };
    let at = |range: view::DeviceAddressRangeKHR<S>| Request { address: range.address(), range: range.size(), ..none };
    if let Some(image) = info.image() {
        let view = image.view();
        Request {
            image: view.image().key(),
            layout: image.layout(),
            format: view.format(),
            details: view_details(view),
            ..none
        }
    } else if let Some(texels) = info.texel_buffer() {
        Request { format: texels.format(), ..at(texels.address_range()) }
    } else if let Some(view) = info.tensor_arm() {
        Request { image: view.tensor().key(), format: view.format(), ..none }
    } else {
        info.address_range().map_or(none, at)
    }
}

fn view_details<S: Source>(view: view::ImageViewCreateInfo<S>) -> u64 {
    let (range, swizzle) = (view.subresource_range(), view.components());
    let hash = mix(0, &[swizzle.r, swizzle.g, swizzle.b, swizzle.a].map(|component| component.as_raw() as u32));
    let hash = mix(hash, &[view.view_type().as_raw() as u32, range.aspect_mask.as_raw()]);
    mix(hash, &[range.base_mip_level, range.level_count, range.base_array_layer, range.layer_count])
}

fn sampler_details<S: Source>(info: view::SamplerCreateInfo<S>) -> u64 {
    let filters = [info.mag_filter().as_raw(), info.min_filter().as_raw(), info.mipmap_mode().as_raw()];
    let modes = [info.address_mode_u(), info.address_mode_v(), info.address_mode_w()].map(|mode| mode.as_raw());
    let others = [info.compare_op().as_raw(), info.border_color().as_raw(), info.compare_enable().into()];
    let hash = [filters, modes, others].iter().fold(0, |hash, words| mix(hash, &words.map(|word| word as u32)));
    let hash =
        mix(hash, &[info.mip_lod_bias(), info.max_anisotropy(), info.min_lod(), info.max_lod()].map(f32::to_bits));
    // A driver's bytes may hold only the index of a custom colour.
    let custom = info.chained::<view::SamplerCustomBorderColorCreateInfoEXT>();
    custom.map_or(hash, |custom| mix(hash, &color_words(custom.custom_border_color())))
}
