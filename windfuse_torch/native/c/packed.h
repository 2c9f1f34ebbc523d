/* Tables that are stored with 12 bits a value, and become floats when the module starts. */

/* Three bytes hold two values: the high eight bits of each, then the low four of both. */
static void unpack(float *y, const unsigned char *bytes, size_t count, float step)
{
    for (size_t n = 0; n < count; n += 2, bytes += 3) {
        y[n] = step * (float)(16 * bytes[0] + bytes[2] / 16 - 2048);
        y[n + 1] = step * (float)(16 * bytes[1] + bytes[2] % 16 - 2048);
    }
}

#define PACKED(name, count, step, bytes)                          \
    static float name[count] ALIGNED;                             \
    __attribute__((constructor)) static void unpack_##name(void)  \
    {                                                             \
        unpack(name, (const unsigned char *)bytes, count, step);  \
    }
