#version 450
#extension GL_KHR_shader_subgroup_arithmetic : require
// Each word is the size of its subgroup.
layout(local_size_x = 64) in;
layout(binding = 0) buffer Words { uint words[]; };

void main() {
    words[gl_GlobalInvocationID.x] = subgroupAdd(1);
}
