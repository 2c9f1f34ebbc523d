/* One pass of ADMM over a dictionary's codes: update them, shrink them, and add up the few atoms
 * that are left. native/admm.py calls it. Rows hold real parts, then imaginary parts. */

#include <math.h>
#include <stdint.h>
#include <string.h>

#if defined(_OPENMP) && (defined(__clang__) || !defined(__linux__))
#error "This OpenMP is not the one that torch runs on"
#endif

enum { RUN = 256, TOGETHER = 4 }; /* A run of atoms stays in the cache for all frames. */

static inline float widen(uint16_t bfloat16) {
    uint32_t bits = (uint32_t)bfloat16 << 16;
    float value;
    memcpy(&value, &bits, sizeof value);
    return value;
}

static void add_change(float *restrict state, const void *change, const float *restrict weight,
                       int bytes, long start, int count) {
    if (bytes == 2)
        for (int i = 0; i < count; i++)
            state[i] += weight[i] * widen(((const uint16_t *)change)[start + i]);
    else if (bytes == 4)
        for (int i = 0; i < count; i++) state[i] += weight[i] * ((const float *)change)[start + i];
}

static void add_atoms(float *restrict real, float *restrict imaginary, const float *restrict table,
                      int width, const int *which, const float *code_real, const float *code_imaginary) {
    const float *atom[TOGETHER];
    float a[TOGETHER], b[TOGETHER];
    for (int k = 0; k < TOGETHER; k++) {
        atom[k] = table + (which[k] % RUN) * 2L * width;
        a[k] = code_real[which[k]];
        b[k] = code_imaginary[which[k]];
    }
    for (int bin = 0; bin < width; bin++) {
        float x = real[bin], y = imaginary[bin];
        for (int k = 0; k < TOGETHER; k++) {
            x = x + a[k] * atom[k][bin] - b[k] * atom[k][width + bin];
            y = y + a[k] * atom[k][width + bin] + b[k] * atom[k][bin];
        }
        real[bin] = x;
        imaginary[bin] = y;
    }
}

static int list_active(const uint8_t *active, int *which) {
    int found = 0;
    for (int first = 0; first < RUN; first += 64) {
        uint64_t bits = 0;
        for (int i = 0; i < 64; i++) bits |= (uint64_t)active[first + i] << i;
        for (; bits; bits &= bits - 1) which[found++] = first + __builtin_ctzll(bits);
    }
    return found;
}

/* state, change: (batch, length, 2, atoms); change has `bytes` per value, and 0 means none.
 * weights (the preconditioner), thresholds: (batch, atoms). table: (atoms, 2, width).
 * spectra: (batch, length, 2, width), written.
 * The state is left less `relaxation` times the part that shrinking removes. */
void threshold(float *state, const void *change, const float *weights, const float *thresholds,
               const float *table, float *spectra, float relaxation, int bytes, int batch,
               int length, int atoms, int width, int threads) {
    long frames = (long)batch * length;
    (void)threads;
#pragma omp parallel num_threads(threads)
    for (long first = 0; first < atoms; first += RUN) {
        int count = atoms - first < RUN ? (int)(atoms - first) : RUN;
#pragma omp for schedule(static) nowait
        for (long frame = 0; frame < frames; frame++) {
            long start = 2 * frame * atoms + first, own = frame / length * atoms + first;
            float *restrict real = state + start, *restrict imaginary = real + atoms;
            float *out = spectra + 2 * frame * width;
            float code_real[RUN + 1], code_imaginary[RUN + 1];
            uint8_t active[RUN] = {0};
            int which[RUN + TOGETHER], found;
            add_change(real, change, weights + own, bytes, start, count);
            add_change(imaginary, change, weights + own, bytes, start + atoms, count);
            for (int i = 0; i < count; i++) {
                float share = thresholds[own + i] / sqrtf(real[i] * real[i] + imaginary[i] * imaginary[i]);
                active[i] = share < 1;
                share = share < 1 ? share : 1;
                code_real[i] = real[i] * (1 - share);
                code_imaginary[i] = imaginary[i] * (1 - share);
                real[i] *= 1 - relaxation * share;
                imaginary[i] *= 1 - relaxation * share;
            }
            found = list_active(active, which);
            code_real[RUN] = code_imaginary[RUN] = 0; /* Fills up the last group. */
            for (int k = 0; k < TOGETHER; k++) which[found + k] = RUN;
            /* The next frame lies too far away for the processor to foresee. */
            for (int i = 0; i < count && frame + 1 < frames; i += 16)
                for (long part = 2 * atoms; part < 4 * atoms; part += atoms) {
                    __builtin_prefetch(state + start + part + i);
                    if (bytes) __builtin_prefetch((const char *)change + (start + part + i) * bytes);
                }
            if (!first) memset(out, 0, 2 * width * sizeof *out);
            for (int i = 0; i < found; i += TOGETHER)
                add_atoms(out, out + width, table + 2 * first * width, width, which + i, code_real,
                          code_imaginary);
        }
    }
}
