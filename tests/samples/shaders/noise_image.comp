#version 450
#extension GL_GOOGLE_include_directive : require
#include "hash.glsl"
// The words of `noise::noise`, row after row of an image that is 128 wide.
layout(local_size_x = 64) in;
layout(binding = 0, r32ui) uniform writeonly uimage2D texels;
layout(push_constant) uniform Push { uint count, seed; };

void main() {
    uint i = gl_GlobalInvocationID.x;
    if (i < count) imageStore(texels, ivec2(i % 128, i / 128), uvec4(hash(hash(seed) + i)));
}
