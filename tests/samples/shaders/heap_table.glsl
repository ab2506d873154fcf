// Reads two descriptors of each type in `Source::KINDS`, which the including shader has declared as READ_* macros.
const vec2 OUTSIDE = vec2(1.375, 0.5);

#define BOTH(kind, read) words[2 * kind] = read(0); words[2 * kind + 1] = read(1)

uint[16] read_table() {
    uint words[16];
    BOTH(0, READ_SAMPLER);
    BOTH(1, READ_COMBINED);
    BOTH(2, READ_SAMPLED);
    BOTH(3, READ_STORAGE_IMAGE);
    BOTH(4, READ_UNIFORM_TEXELS);
    BOTH(5, READ_STORAGE_TEXELS);
    BOTH(6, READ_UNIFORM);
    BOTH(7, READ_STORAGE);
    return words;
}
