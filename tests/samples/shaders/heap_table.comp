#version 450
#extension GL_GOOGLE_include_directive : require
#include "heap_bindings.glsl"
layout(set = 0, binding = 0) buffer Results { uint results[]; };

void main() {
    uint words[16] = read_table();
    for (uint i = 0; i < 16; i++) results[i] = words[i] + salt;
}
