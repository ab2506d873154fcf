#version 450
#extension GL_EXT_shader_explicit_arithmetic_types_int64 : require
// Needs `shaderInt64`.
layout(local_size_x = 64) in;
layout(binding = 0) buffer Words { uint words[]; };

void main() {
    uint64_t word = words[gl_GlobalInvocationID.x];
    words[gl_GlobalInvocationID.x] = uint(word * word >> 20);
}
