#version 450
// Copies words, which happen to be a descriptor.
layout(local_size_x = 64) in;
layout(binding = 0) readonly buffer From { uint from[]; };
layout(binding = 1) buffer To { uint to[]; };
layout(push_constant) uniform Push { uint count, first_from, first_to; };

void main() {
    uint i = gl_GlobalInvocationID.x;
    if (i < count) to[first_to + i] = from[first_from + i];
}
