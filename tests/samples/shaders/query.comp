#version 460
// target: vulkan1.2
// variants: BOUND ADDRESSED
// One ray through each of eight cells; the result says which instance and triangle it hit.
#extension GL_EXT_ray_query : require
layout(local_size_x = 8) in;
layout(binding = 0) buffer Results { uint results[]; };
#ifdef BOUND
layout(binding = 1) uniform accelerationStructureEXT scene;
#else
layout(push_constant) uniform Push { uint count, unused; uvec2 address; };
#define scene accelerationStructureEXT(address)
#endif

void main() {
    uint cell = gl_LocalInvocationIndex;
    rayQueryEXT query;
    rayQueryInitializeEXT(query, scene, gl_RayFlagsOpaqueEXT, 0xff, vec3(cell + 0.25, 0.25, -1), 0, vec3(0, 0, 1), 10);
    while (rayQueryProceedEXT(query)) {}
    results[cell] = 0;
    if (rayQueryGetIntersectionTypeEXT(query, true) != gl_RayQueryCommittedIntersectionNoneEXT)
        results[cell] = rayQueryGetIntersectionInstanceCustomIndexEXT(query, true) + rayQueryGetIntersectionPrimitiveIndexEXT(query, true);
}
