#version 450
#extension GL_GOOGLE_include_directive : require
#include "hash.glsl"
// The same step as `noise::stir` on the host.
layout(local_size_x = 64) in;
layout(binding = 0) buffer State { uint state[]; };
layout(binding = 1) readonly buffer Words { uint words[]; };
layout(push_constant) uniform Push { uint count; };

void main() {
    uint i = gl_GlobalInvocationID.x;
    if (i < count) state[i] = hash(state[i]) + words[i];
}
