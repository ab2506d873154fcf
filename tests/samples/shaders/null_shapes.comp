#version 450
// Adds up reads through images of several shapes and a buffer, all null, and then writes to the buffer.
layout(local_size_x = 1) in;
layout(binding = 0) buffer Results { uint results[]; };
layout(binding = 1) uniform samplerCube cube;
layout(binding = 2) uniform isampler3D volume;
layout(binding = 3) uniform usampler2DArray layers;
layout(binding = 4) buffer Nothing { uint nothing; };
layout(push_constant) uniform Push { uint count, result, value; };

void main() {
    uint texels = uint(textureLod(cube, vec3(1), 0).x * 255) + texelFetch(volume, ivec3(0), 0).x;
    results[result] = value + texels + texelFetch(layers, ivec3(0), 0).x + nothing;
    nothing = value;
}
