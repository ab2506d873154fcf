#version 460
// target: vulkan1.3
// compiler: current
// As `heap_table.comp`, with no binding. Each index counts descriptors of its own type, but the results' counts 256 bytes.
#extension GL_GOOGLE_include_directive : require
#extension GL_EXT_descriptor_heap : require
#extension GL_EXT_nonuniform_qualifier : require
#extension GL_EXT_samplerless_texture_functions : require
layout(push_constant) uniform Push { uint salt, results_at, ruler_at, combined_sampler_at[2], at[16]; };
layout(descriptor_heap, descriptor_stride = 256) buffer Results { uint words[16]; } results[];
layout(descriptor_heap) uniform sampler samplers[];
layout(descriptor_heap) uniform utexture2D sampled[];
layout(descriptor_heap, r32ui) readonly uniform uimage2D images[];
layout(descriptor_heap) uniform utextureBuffer uniform_texels[];
layout(descriptor_heap, r32ui) readonly uniform uimageBuffer storage_texels[];
layout(descriptor_heap) uniform Uniform { uint value; } uniforms[];
layout(descriptor_heap) readonly buffer Storage { uint value; } storages[];

#define READ_SAMPLER(n) textureLod(usampler2D(sampled[ruler_at], samplers[at[n]]), OUTSIDE, 0).x
#define READ_COMBINED(n) textureLod(usampler2D(sampled[at[2 + n]], samplers[combined_sampler_at[n]]), OUTSIDE, 0).x
#define READ_SAMPLED(n) texelFetch(sampled[at[4 + n]], ivec2(1, 0), 0).x
#define READ_STORAGE_IMAGE(n) imageLoad(images[at[6 + n]], ivec2(1, 0)).x
#define READ_UNIFORM_TEXELS(n) texelFetch(uniform_texels[at[8 + n]], 0).x
#define READ_STORAGE_TEXELS(n) imageLoad(storage_texels[at[10 + n]], 0).x
#define READ_UNIFORM(n) uniforms[at[12 + n]].value
#define READ_STORAGE(n) storages[at[14 + n]].value
#include "heap_table.glsl"

void main() {
    uint words[16] = read_table();
    for (uint i = 0; i < 16; i++) results[results_at].words[i] = words[i] + salt;
}
