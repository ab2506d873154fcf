#version 450
// Converts depth values as copies lay them out, from the first buffer to the second.

layout(local_size_x = 64) in;

// 16 and 24 are normalised integers, 32 is floating point.
layout(constant_id = 0) const uint FROM_BITS = 24;
layout(constant_id = 1) const uint TO_BITS = 32;

layout(binding = 0) readonly buffer Source { uint source[]; };
layout(binding = 1) writeonly buffer Target { uint target[]; };

float read(uint texel) {
    if (FROM_BITS == 16) {
        return float(source[texel / 2] >> (texel % 2 * 16) & 0xFFFF) / 65535.0;
    }
    if (FROM_BITS == 32) {
        return clamp(uintBitsToFloat(source[texel]), 0.0, 1.0);
    }
    // A division would be too inexact for 24 bits to come back the same.
    precise float scaled = float(source[texel] & 0xFFFFFF) / 16777216.0;
    precise float depth = scaled + scaled / 16777216.0;
    return depth;
}

uint converted(uint texel) {
    float depth = read(texel);
    precise float scaled = depth * (TO_BITS == 16 ? 65536.0 : 16777216.0) - depth;
    return TO_BITS == 32 ? floatBitsToUint(depth) : uint(roundEven(scaled));
}

void main() {
    uint step = gl_NumWorkGroups.x * gl_WorkGroupSize.x;
    for (uint word = gl_GlobalInvocationID.x; word < target.length(); word += step) {
        target[word] = TO_BITS == 16 ? converted(word * 2) | converted(word * 2 + 1) << 16 : converted(word);
    }
}
