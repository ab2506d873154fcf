#version 450
layout(binding = 0, input_attachment_index = 0) uniform usubpassInput source;
layout(push_constant) uniform Push { uint value; };
layout(location = 0) out uint colour;

void main() {
    colour = subpassLoad(source).x ^ value;
}
