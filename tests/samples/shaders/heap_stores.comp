#version 450
// Each of four resources carries a word from run to run, and takes in the one before it.
#extension GL_GOOGLE_include_directive : require
#include "hash.glsl"
layout(binding = 0) buffer Results { uint results[]; };
layout(binding = 1) uniform Input { uint word; };
layout(binding = 2) buffer Described { uint value; } described;
layout(binding = 3, r32ui) uniform uimage2D image;
layout(binding = 4, r32ui) uniform uimageBuffer texels;
layout(binding = 5) buffer Addressed { uint value; } addressed;

void main() {
    uint last = word;
    results[0] = described.value = last = hash(described.value) + last;
    results[1] = last = hash(imageLoad(image, ivec2(1, 0)).x) + last;
    imageStore(image, ivec2(1, 0), uvec4(last));
    results[2] = last = hash(imageLoad(texels, 0).x) + last;
    imageStore(texels, 0, uvec4(last));
    results[3] = addressed.value = hash(addressed.value) + last;
}
