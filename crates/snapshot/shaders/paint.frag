#version 450
#extension GL_GOOGLE_include_directive : require
#include "samples.glsl"
layout(binding = 0) readonly buffer Data { uint data[]; };
layout(location = 0) flat in uint which;
#if defined(FLOAT)
layout(location = 0) out vec4 colour;
#elif defined(UINT)
layout(location = 0) out uvec4 colour;
#endif

void main() {
    uint at = place(uvec2(gl_FragCoord.xy), which);
    gl_SampleMask[0] = 1 << which;
#if defined(FLOAT)
    if (words == 1) colour = unpackUnorm4x8(data[at]);
    else if (words == 2) colour = vec4(unpackUnorm2x16(data[at]), unpackUnorm2x16(data[at + 1]));
    else colour = uintBitsToFloat(uvec4(data[at], data[at + 1], data[at + 2], data[at + 3]));
#elif defined(UINT)
    colour = uvec4(data[at], data[at + 1], data[at + 2], data[at + 3]);
#elif defined(DEPTH)
    gl_FragDepth = uintBitsToFloat(data[at]);
#else
    // A shader cannot write stencil, so each bit has a draw of its own that skips the samples without it.
    if ((data[at + words - 1] & bit) == 0) discard;
#endif
}
