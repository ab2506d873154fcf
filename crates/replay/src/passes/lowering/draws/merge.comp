#version 450
// Carries over only the words that a shader changed in its copy of a range, so that overlapping copies lose nothing.
layout(local_size_x = 64) in;
layout(binding = 0) readonly buffer Before { uint before[]; };
layout(binding = 1) readonly buffer After { uint after[]; };
layout(binding = 2) buffer Merged { uint merged[]; };

void main() {
    uint index = gl_GlobalInvocationID.y * gl_NumWorkGroups.x * 64 + gl_GlobalInvocationID.x;
    if (index < merged.length() && after[index] != before[index]) {
        merged[index] = after[index];
    }
}
