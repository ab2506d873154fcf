#version 450
// Reads one of a million descriptors.
layout(binding = 0) buffer Results { uint result; };
layout(binding = 1) readonly buffer Chosen { uint value; };

void main() { result = value; }
