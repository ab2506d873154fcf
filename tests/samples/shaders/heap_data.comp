#version 450
// Reads buffers that are mapped to data and to addresses. The heap's data starts with bytes that are also a descriptor,
// and the pushed data with their complement.
layout(binding = 0) buffer Results { uint results[]; };
layout(binding = 1) uniform InHeap { uvec2 lookalike; uint value; } in_heap;
layout(binding = 2) uniform Pushed { uvec2 complement; uint value; } pushed;
layout(binding = 3) uniform Near { uint value; } near;
layout(binding = 4) uniform Far { uint value; } far;
layout(binding = 5) readonly buffer FarStorage { uint value; } far_storage;
layout(binding = 6) uniform Described { uint value; } described;

void main() {
    uvec2 ones = in_heap.lookalike ^ pushed.complement;
    results[0] = ones.x;
    results[1] = ones.y;
    results[2] = in_heap.value;
    results[3] = pushed.value;
    results[4] = near.value;
    results[5] = far.value;
    results[6] = far_storage.value;
    results[7] = described.value;
}
