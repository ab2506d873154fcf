#version 450
#extension GL_GOOGLE_include_directive : require
#extension GL_EXT_samplerless_texture_functions : require
#include "samples.glsl"
layout(local_size_x = 8, local_size_y = 8) in;
layout(binding = 0) writeonly buffer Data { uint data[]; };
#if defined(FLOAT) || defined(DEPTH)
layout(binding = 1) uniform texture2DMS source;
#else
layout(binding = 1) uniform utexture2DMS source;
#endif

void main() {
    uvec2 pixel = gl_GlobalInvocationID.xy;
    if (pixel.x >= width || pixel.y >= height) return;
    for (uint which = 0; which < samples; which++) {
        uint at = place(pixel, which);
#if defined(FLOAT)
        vec4 texel = texelFetch(source, ivec2(pixel), int(which));
        if (words == 1) {
            data[at] = packUnorm4x8(texel);
        } else if (words == 2) {
            data[at] = packUnorm2x16(texel.xy);
            data[at + 1] = packUnorm2x16(texel.zw);
        } else {
            for (uint i = 0; i < 4; i++) data[at + i] = floatBitsToUint(texel[i]);
        }
#elif defined(UINT)
        uvec4 texel = texelFetch(source, ivec2(pixel), int(which));
        for (uint i = 0; i < 4; i++) data[at + i] = texel[i];
#elif defined(DEPTH)
        data[at] = floatBitsToUint(texelFetch(source, ivec2(pixel), int(which)).x);
#else
        data[at + words - 1] = texelFetch(source, ivec2(pixel), int(which)).x;
#endif
    }
}
