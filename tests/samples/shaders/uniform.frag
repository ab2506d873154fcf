#version 450
// `Target::plain` of a word in a uniform buffer of set 1.
layout(set = 1, binding = 0) uniform Source { uint value; };
layout(location = 0) out uint colour;

void main() {
    colour = value + uint(gl_FragCoord.x) + 32 * uint(gl_FragCoord.y);
}
