#version 460
// target: vulkan1.2
#extension GL_EXT_ray_tracing : require
layout(location = 0) rayPayloadInEXT uint word;
layout(shaderRecordEXT) buffer Record { uint recorded; };

void main() {
    word = recorded;
}
