#version 450
#extension GL_EXT_samplerless_texture_functions : require
// variants: PLAIN SAMPLES DEPTHS
// Reads every sample of a 32 by 32 image, one whole picture after another, to word `first` on.
layout(local_size_x = 64) in;
layout(binding = 0) writeonly buffer Words { uint words[]; };
#if defined(PLAIN)
layout(binding = 1) uniform utexture2D source;
#elif defined(SAMPLES)
layout(binding = 1) uniform utexture2DMS source;
#else
layout(binding = 1) uniform texture2DMS source;
#endif
layout(push_constant) uniform Push { uint count, first; };

void main() {
    uint i = gl_GlobalInvocationID.x;
    if (i >= count) return;
    ivec2 pixel = ivec2(i % 32, i / 32 % 32);
#if defined(DEPTHS)
    words[first + i] = floatBitsToUint(texelFetch(source, pixel, int(i / 1024)).x);
#else
    words[first + i] = texelFetch(source, pixel, int(i / 1024)).x;
#endif
}
