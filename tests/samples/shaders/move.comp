#version 450
// target: vulkan1.2
// variants: BOUND POINTERS
// Copies words between two buffers, or between two addresses of which the second has `key` mixed in.
#extension GL_EXT_buffer_reference : require
#extension GL_EXT_buffer_reference_uvec2 : require
layout(local_size_x = 64) in;
#ifdef BOUND
layout(binding = 0) readonly buffer Source { uint source[]; };
layout(binding = 1) writeonly buffer Target { uint target[]; };
layout(push_constant) uniform Push { uint count, from, to; };
#else
layout(buffer_reference, buffer_reference_align = 4) buffer Words { uint words[]; };
layout(push_constant) uniform Push { uint count, key; uvec2 from, to; };
#endif

void main() {
    for (uint i = gl_LocalInvocationIndex; i < count; i += 64) {
#ifdef BOUND
        target[to + i] = source[from + i];
#else
        Words(to ^ uvec2(key)).words[i] = Words(from).words[i];
#endif
    }
}
