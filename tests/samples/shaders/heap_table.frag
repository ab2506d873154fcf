#version 450
// The words of the table, over and over.
#extension GL_GOOGLE_include_directive : require
#include "heap_bindings.glsl"
layout(location = 0) out uint colour;

void main() {
    colour = read_table()[uint(gl_FragCoord.x) % 16] + salt;
}
