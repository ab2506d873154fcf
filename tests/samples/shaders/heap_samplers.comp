#version 450
// Samples past the edge of a row of four texels, with a combined image sampler and with two plain ones.
layout(binding = 0) buffer Results { uint results[]; };
layout(binding = 1) uniform usampler2D combined;
layout(binding = 2) uniform utexture2D ruler;
layout(binding = 3) uniform sampler first;
layout(binding = 4) uniform sampler second;
const vec2 OUTSIDE = vec2(1.375, 0.5);

void main() {
    results[0] = textureLod(combined, OUTSIDE, 0).x;
    results[1] = textureLod(usampler2D(ruler, first), OUTSIDE, 0).x;
    results[2] = textureLod(usampler2D(ruler, second), OUTSIDE, 0).x;
}
