#version 460
// target: vulkan1.2
// variants: PLAIN FLIPPED
#extension GL_EXT_ray_tracing : require
layout(location = 0) rayPayloadInEXT uint word;
layout(shaderRecordEXT) buffer Record { uint recorded; };

void main() {
    word = recorded + gl_InstanceCustomIndexEXT + gl_PrimitiveID;
#ifdef FLIPPED
    word = ~word;
#endif
}
