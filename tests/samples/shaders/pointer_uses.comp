#version 450
// target: vulkan1.2
// variants: STORE FOLLOW
// STORE leaves a pointer that it worked out itself. FOLLOW goes through it in other ways than a plain load.
#extension GL_EXT_buffer_reference : require
#extension GL_EXT_buffer_reference_uvec2 : require
layout(local_size_x = 1) in;
layout(buffer_reference, buffer_reference_align = 16) buffer Record {
    layout(row_major) mat4 matrix;
    uint counter;
};
layout(binding = 0) buffer Results { uint results[]; };
layout(binding = 1) buffer Table { uvec2 stored; };
layout(push_constant) uniform Push { uint count, offset; uvec2 base, twin; };

void main() {
#ifdef STORE
    uint carry;
    uint low = uaddCarry(base.x, offset, carry);
    stored = uvec2(low, base.y + carry);
#else
    Record record = Record(stored);
    results[0] = uint(record.matrix[1].z);
    results[1] = atomicAdd(record.counter, 5);
    // The pointer is also a number, and must be the one that the host has.
    results[2] = uint(uvec2(record) == ~twin);
#endif
}
