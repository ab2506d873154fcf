// The table of `heap_table.glsl` as the bindings of set 1.
#extension GL_EXT_samplerless_texture_functions : require
layout(push_constant) uniform Push { uint salt; };
layout(set = 0, binding = 1) uniform utexture2D ruler;
layout(set = 1, binding = 0) uniform sampler samplers[2];
layout(set = 1, binding = 1) uniform usampler2D combined[2];
layout(set = 1, binding = 2) uniform utexture2D sampled[2];
layout(set = 1, binding = 3, r32ui) readonly uniform uimage2D images[2];
layout(set = 1, binding = 4) uniform utextureBuffer uniform_texels[2];
layout(set = 1, binding = 5, r32ui) readonly uniform uimageBuffer storage_texels[2];
layout(set = 1, binding = 6) uniform Uniform { uint value; } uniforms[2];
layout(set = 1, binding = 7) readonly buffer Storage { uint value; } storages[2];

#define READ_SAMPLER(n) textureLod(usampler2D(ruler, samplers[n]), OUTSIDE, 0).x
#define READ_COMBINED(n) textureLod(combined[n], OUTSIDE, 0).x
#define READ_SAMPLED(n) texelFetch(sampled[n], ivec2(1, 0), 0).x
#define READ_STORAGE_IMAGE(n) imageLoad(images[n], ivec2(1, 0)).x
#define READ_UNIFORM_TEXELS(n) texelFetch(uniform_texels[n], 0).x
#define READ_STORAGE_TEXELS(n) imageLoad(storage_texels[n], 0).x
#define READ_UNIFORM(n) uniforms[n].value
#define READ_STORAGE(n) storages[n].value
#include "heap_table.glsl"
