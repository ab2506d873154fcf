#version 460
// target: vulkan1.3
// compiler: current
// Reads a structure of descriptors and plain data through the heap's built-in, at an offset in bytes.
// The numbers have 64 bits, since lavapipe 26.2 aborts at a load of any other size from a heap.
#extension GL_EXT_shader_explicit_arithmetic_types_int64 : require
#extension GL_EXT_descriptor_heap : require
#extension GL_EXT_structured_descriptor_heap : require
#extension GL_EXT_nonuniform_qualifier : require
#extension GL_EXT_samplerless_texture_functions : require
layout(push_constant) uniform Push { uint results_at, first, element; };
layout(descriptor_heap, descriptor_stride = 256) buffer Results { uint words[4]; } results[];
layout(heap_offset = first) resourceheap Material {
    utexture2D albedo[1];
    uint64_t lookalike;
    uint64_t weights[4];
    utexture2D normal[1];
} material;

void main() {
    results[results_at].words[0] = texelFetch(material.albedo[0], ivec2(1, 0), 0).x;
    results[results_at].words[1] = texelFetch(material.normal[0], ivec2(1, 0), 0).x;
    results[results_at].words[2] = uint(material.lookalike - material.weights[3]);
    results[results_at].words[3] = uint(material.weights[element] >> 32);
}
