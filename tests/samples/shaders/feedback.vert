#version 450
// Feeds its vertices back as they came, with the pushed value added to their words. They cover nothing.
layout(push_constant) uniform Push { uint value; };
layout(location = 0) in uvec3 corner;
layout(location = 0) flat out uint word;
layout(location = 1, xfb_buffer = 0, xfb_offset = 0, xfb_stride = 16) flat out uvec4 fed;

void main() {
    gl_Position = vec4(2, 2, 0, 1);
    word = 0;
    fed = uvec4(corner.xy, corner.z + value, 0);
}
