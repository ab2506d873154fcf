#version 450
layout(local_size_x = 1) in;
layout(push_constant) uniform Draw { uint frame; uint draw; uint material; float phase; };
layout(binding = 0) uniform Scale { uint scale; };
layout(binding = 1) readonly buffer Source { uint source[]; };
layout(binding = 2) buffer Sum { uint sum; };

void main() {
    atomicAdd(sum, source[material % source.length()] * scale + frame + draw + uint(phase));
}
