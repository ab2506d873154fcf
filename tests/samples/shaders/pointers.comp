#version 450
// target: vulkan1.2
// variants: PUSHED STORED
// Copies 64 words from the end of a chain of pointers, which starts in push constants or in a buffer.
#extension GL_EXT_buffer_reference : require
#extension GL_EXT_buffer_reference_uvec2 : require
layout(local_size_x = 64) in;
layout(buffer_reference, buffer_reference_align = 4) buffer Words { uint words[]; };
layout(buffer_reference) buffer Link;
layout(buffer_reference, buffer_reference_align = 8) buffer Link { Link next; };
layout(binding = 0) buffer Results { uint results[]; };
layout(push_constant) uniform Push { uint count, hops; Link pushed; };
#ifdef STORED
layout(binding = 1) readonly buffer Table { uvec2 table[]; };
#endif

void main() {
    // As two words, because SwiftShader cannot carry a pointer round a loop.
#ifdef STORED
    uvec2 link = table[1];
#else
    uvec2 link = uvec2(pushed);
#endif
    for (uint hop = 0; hop < hops; hop++) link = uvec2(Link(link).next);
    results[gl_LocalInvocationIndex] = Words(link).words[gl_LocalInvocationIndex];
}
