// A band of a multisampled image in a buffer: row by row, pixel by pixel, sample by sample, `words` words each.
layout(push_constant) uniform Band { uint first, width, height, samples, words, bit; };

uint place(uvec2 pixel, uint which) {
    return first + ((pixel.y * width + pixel.x) * samples + which) * words;
}
