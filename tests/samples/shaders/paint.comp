#version 450
#extension GL_GOOGLE_include_directive : require
#include "hash.glsl"
// Folds a run of words into a picture, so that every word reaches a pixel.
layout(local_size_x = 64) in;
layout(binding = 0) buffer Picture { uint picture[]; };
layout(binding = 1) readonly buffer Words { uint words[]; };
layout(push_constant) uniform Push { uint first, count, pixels, frame; };

void main() {
    uint pixel = gl_GlobalInvocationID.x;
    if (pixel >= pixels) return;
    uint colour = hash(~frame);
    for (uint i = count < pixels ? pixel * count / pixels : pixel; i < count; i += pixels)
        colour = hash(colour ^ words[first + i]);
    picture[pixel] = colour | 0xff000000u;
}
