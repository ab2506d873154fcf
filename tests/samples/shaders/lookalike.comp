#version 450
// Each pair of words has a twin with all bits flipped. Only whether they still agree reaches the results.
layout(local_size_x = 1) in;
layout(binding = 0) buffer Results { uint results[]; };
layout(binding = 1) readonly buffer Data { uvec4 data[]; };
layout(push_constant) uniform Push { uint count, frame; uvec2 pushed, pushed_twin; };

uint verdict(uvec2 value, uvec2 twin) {
    return value == ~twin ? frame : 0;
}

void main() {
    for (uint i = 0; i < count; i++) results[i] = verdict(data[i].xy, data[i].zw);
    results[count] = verdict(pushed, pushed_twin);
}
