#version 450
#extension GL_GOOGLE_include_directive : require
#include "hash.glsl"
// Stirs the first word behind each of three descriptors, which may overlap beyond that word.
layout(local_size_x = 1) in;
layout(binding = 0) buffer First { uint first[]; };
layout(binding = 1) buffer Second { uint second[]; };
layout(binding = 2, r32ui) uniform uimageBuffer third;
layout(push_constant) uniform Push { uint count, value; };

void main() {
    first[0] = hash(first[0]) + value;
    second[0] = hash(second[0]) + value;
    imageStore(third, 0, uvec4(hash(imageLoad(third, 0).x) + value));
}
