#version 450
// Reads as an array an image whose view is none.
layout(local_size_x = 64) in;
layout(binding = 0) buffer Results { uint results[]; };
layout(binding = 1, r32ui) uniform readonly uimage2DArray layers;

void main() {
    uint index = gl_LocalInvocationIndex;
    results[index] = imageLoad(layers, ivec3(index % 8, index / 8, 0)).x;
}
