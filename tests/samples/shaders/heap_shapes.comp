#version 450
// target: vulkan1.2
// Uses resources that are mapped through addresses in every way that a pointer or an array must stand in for.
#extension GL_EXT_samplerless_texture_functions : require
struct Pair { uint low; uvec2 high; };
layout(binding = 0) coherent buffer Results { uint counter; uint words[]; } results;
layout(binding = 1) uniform Near { layout(row_major) mat2 matrix; Pair pair; uvec4 rows[2]; } near;
layout(binding = 2) uniform utexture2D passed;
layout(binding = 3) uniform usampler2D embedded;
// One binding and one kind of resource, but two types of descriptor.
layout(binding = 4) uniform utexture2D as_image[8];
layout(binding = 4) uniform utextureBuffer as_texels[8];
// Both descriptors are of one range.
layout(binding = 5) uniform AsUniform { uint value; } as_uniform;
layout(binding = 6) readonly buffer AsStorage { uint value; } as_storage;
// The address of `near` is also read as numbers.
layout(push_constant) uniform Push { uvec2 results_at, near_at, indices_at, complement; uint turn; };

uint fetch(utexture2D image) { return texelFetch(image, ivec2(1, 0), 0).x; }

uint sum_of_rows() {
    uint sum = 0;
    for (uint row = 0; row < 2; row++) sum += near.rows[row][turn];
    return sum;
}

void main() {
    Pair pair = near.pair;
    results.counter = 5;
    atomicAdd(results.counter, pair.low + pair.high.y);
    results.words[0] = uint(near.matrix[1][0]);
    results.words[1] = turn % 2 == 0 ? sum_of_rows() : near.rows[1].w;
    results.words[2] = fetch(passed);
    results.words[3] = textureLod(embedded, vec2(1.375, 0.5), 0).x;
    results.words[4] = texelFetch(as_image[turn], ivec2(1, 0), 0).x + texelFetch(as_texels[3], 0).x;
    results.words[5] = as_uniform.value + as_storage.value;
    results.words[6] = (near_at.x ^ complement.x) & (near_at.y ^ complement.y);
}
