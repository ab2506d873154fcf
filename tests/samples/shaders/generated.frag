#version 450
layout(push_constant) uniform Push { uint value, tile, sequence; };
layout(location = 0) flat in uint word;
layout(location = 0) out uint colour;

void main() {
    colour = (word ^ value) + sequence;
}
