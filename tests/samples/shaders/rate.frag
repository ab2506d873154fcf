#version 450
#extension GL_EXT_fragment_shading_rate : require
// As `plain.frag` where every pixel is shaded.
layout(push_constant) uniform Push { uint value; };
layout(location = 0) out uint colour;

void main() {
    colour = value + uint(gl_FragCoord.x) + 32 * uint(gl_FragCoord.y) + 1000 * gl_ShadingRateEXT;
}
