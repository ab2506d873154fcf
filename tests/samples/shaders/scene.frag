#version 450
layout(push_constant) uniform Push { uint value; };
layout(binding = 0) uniform sampler2D paint;
layout(binding = 1) uniform Light { vec4 gain; int steps[2]; } light;
layout(location = 0) out vec4 colour;

void main() {
    colour = texelFetch(paint, ivec2(gl_FragCoord.xy) % 4, 0) * light.gain + vec4(0, value / 255.0, 0, 0);
}
