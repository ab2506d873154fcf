// The same function as `noise::hash` on the host.
uint hash(uint x) {
    x = (x ^ (x >> 16)) * 0x45d9f3b5u + 0x9e3779b9u;
    x = (x ^ (x >> 15)) * 0x2c1b3c6du;
    return x ^ (x >> 16);
}
