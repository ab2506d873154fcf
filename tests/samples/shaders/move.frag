#version 450
// target: vulkan1.2
// As `move.comp` with pointers, by the first pixel alone.
#extension GL_EXT_buffer_reference : require
layout(buffer_reference, buffer_reference_align = 4) buffer Words { uint words[]; };
layout(push_constant) uniform Push { uint count, unused; Words from, to; };

void main() {
    for (uint i = 0; i < count && gl_FragCoord.xy == vec2(0.5); i++) to.words[i] = from.words[i];
}
