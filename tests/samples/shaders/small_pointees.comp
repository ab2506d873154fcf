#version 450
// target: vulkan1.2
// Follows pointers to 8-bit and 16-bit numbers, which it can store but has no arithmetic for.
#extension GL_EXT_buffer_reference : require
#extension GL_EXT_shader_8bit_storage : require
#extension GL_EXT_shader_16bit_storage : require
layout(local_size_x = 64) in;
layout(buffer_reference, buffer_reference_align = 4) buffer Small {
    uint8_t bytes[64];
    uint16_t shorts[64];
    float16_t halves[64];
};
layout(binding = 0) buffer Results { uint results[]; };
layout(push_constant) uniform Push { uint count, unused; Small small; };

void main() {
    uint i = gl_LocalInvocationIndex;
    small.halves[i] = float16_t(float(i));
    results[i] = uint(small.bytes[i]) | uint(small.shorts[i]) << 8 | uint(float(small.halves[i])) << 24;
}
