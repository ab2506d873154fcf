#version 450
#extension GL_GOOGLE_include_directive : require
#extension GL_EXT_buffer_reference : require
#extension GL_EXT_buffer_reference_uvec2 : require
#include "hash.glsl"
// target: vulkan1.2
// variants: BOUNDED INDEXED LOADED
// Stores the words of `noise::noise` through an address, `stride` words apart.
layout(local_size_x = 64) in;
layout(buffer_reference, buffer_reference_align = 4) buffer Words { uint words[]; };
layout(buffer_reference, buffer_reference_align = 8) readonly buffer Link { Words to; };
layout(push_constant) uniform Push { uint count, seed; uvec2 address; int first, stride; };

void main() {
    uint i = gl_GlobalInvocationID.x, word = hash(hash(seed) + i);
    if (i >= count) return;
#if defined(BOUNDED)
    Words(address).words[i * stride % 1024] = word;
#elif defined(INDEXED)
    Words(address).words[first + int(i) * stride] = word;
#else
    Link(address).to.words[first + int(i) * stride] = word;
#endif
}
