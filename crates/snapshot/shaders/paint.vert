#version 450
// One triangle over the whole target for each sample.
layout(location = 0) flat out uint which;

void main() {
    gl_Position = vec4(gl_VertexIndex == 1 ? 3 : -1, gl_VertexIndex == 2 ? 3 : -1, 0, 1);
    which = gl_InstanceIndex;
}
