#version 450
// As much arithmetic as a game's material, and other arithmetic for each variant.
layout(local_size_x = 64) in;
layout(constant_id = 0) const uint VARIANT = 0;
layout(binding = 1) readonly buffer Source { vec4 source[]; };
layout(binding = 2) buffer Sum { vec4 sum[]; };

void main() {
    vec4 colour = source[gl_GlobalInvocationID.x];
    for (uint light = 0; light < 16; light++) {
        vec4 other = source[light * (VARIANT + 1)];
        float facing = max(dot(normalize(other.xyz - colour.xyz), other.wzy), 0.0);
        colour += pow(facing, float(light + VARIANT)) * sin(other) / (1.0 + length(other));
    }
    sum[gl_GlobalInvocationID.x] = colour;
}
