#version 450
// variants: STORAGE UNIFORM INLINE UNIFORM_TEXEL STORAGE_TEXEL SAMPLED STORAGE_IMAGE COMBINED SAMPLER
// Reads one word through one descriptor. `Probe` replaces these four placeholders in the SPIR-V, so that
// any layout can be read with constant indices, which need no device feature.
#extension GL_EXT_samplerless_texture_functions : require
#define PLACE set = 31, binding = 31
#define COUNT 7777
#define ELEMENT 7776

layout(local_size_x = 1) in;
layout(set = 0, binding = 0) buffer Results { uint results[]; };
layout(push_constant) uniform Push { uint result, word; };

// Past the edge of a row of four texels: repeating gives texel 1, mirroring 2 and clamping 3.
const vec2 OUTSIDE = vec2(1.375, 0.5);

#if defined(STORAGE)
layout(PLACE) readonly buffer Source { uint value; } sources[COUNT];
#define READ sources[ELEMENT].value
#elif defined(UNIFORM)
layout(PLACE) uniform Source { uint value; } sources[COUNT];
#define READ sources[ELEMENT].value
#elif defined(INLINE)
layout(PLACE) uniform Source { uvec4 words[4]; };
#define READ words[word / 4][word % 4]
#elif defined(UNIFORM_TEXEL)
layout(PLACE) uniform utextureBuffer sources[COUNT];
#define READ texelFetch(sources[ELEMENT], 0).x
#elif defined(STORAGE_TEXEL)
layout(PLACE, r32ui) readonly uniform uimageBuffer sources[COUNT];
#define READ imageLoad(sources[ELEMENT], 0).x
#elif defined(SAMPLED)
layout(PLACE) uniform utexture2D sources[COUNT];
#define READ texelFetch(sources[ELEMENT], ivec2(1, 0), 0).x
#elif defined(STORAGE_IMAGE)
layout(PLACE, r32ui) readonly uniform uimage2D sources[COUNT];
#define READ imageLoad(sources[ELEMENT], ivec2(1, 0)).x
#elif defined(COMBINED)
layout(PLACE) uniform usampler2D sources[COUNT];
#define READ textureLod(sources[ELEMENT], OUTSIDE, 0).x
#elif defined(SAMPLER)
layout(PLACE) uniform sampler sources[COUNT];
layout(set = 0, binding = 1) uniform utexture2D ruler;
#define READ textureLod(usampler2D(ruler, sources[ELEMENT]), OUTSIDE, 0).x
#endif

void main() {
    results[result] = READ;
}
