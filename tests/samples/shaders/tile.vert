#version 450
// Places the corners of a tile, given in pixels, and passes its word on.
layout(location = 0) in uvec3 corner;
layout(location = 0) flat out uint word;

void main() {
    gl_Position = vec4(vec2(corner.xy) / 16 - 1, 0, 1);
    word = corner.z;
}
