#version 450
#extension GL_GOOGLE_include_directive : require
#include "hash.glsl"
// The same words as `noise::noise` on the host.
layout(local_size_x = 128) in;
layout(binding = 0) buffer Words { uint words[]; };
layout(push_constant) uniform Push { uint count, seed; };

void main() {
    for (uint i = gl_GlobalInvocationID.x; i < count; i += gl_NumWorkGroups.x * 128)
        words[i] = hash(hash(seed) + i);
}
