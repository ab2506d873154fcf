#version 450
// The same words as `Target::plain` on the host.
layout(push_constant) uniform Push { uint value; };
layout(location = 0) out uint colour;

void main() {
    colour = value + uint(gl_FragCoord.x) + 32 * uint(gl_FragCoord.y);
}
