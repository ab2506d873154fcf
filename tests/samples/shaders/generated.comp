#version 450
// target: vulkan1.2
// variants: IDLE ADDED FLIPPED SHIFTED MAPPED
// Stores one word through a pushed pointer. `MAPPED` adds a word of a uniform buffer, and `IDLE` stores nothing.
#extension GL_EXT_buffer_reference : require
layout(buffer_reference, buffer_reference_align = 4) buffer Word { uint word; };
layout(push_constant) uniform Push { Word target; uvec2 address; uint value, sequence; };
#ifdef MAPPED
layout(binding = 0) uniform Mapped { uint mapped; };
#endif

void main() {
#if defined(ADDED)
    target.word = value + sequence;
#elif defined(FLIPPED)
    target.word = ~value + sequence;
#elif defined(SHIFTED)
    target.word = (value >> 3) + sequence;
#elif defined(MAPPED)
    target.word = value + mapped + sequence;
#endif
}
