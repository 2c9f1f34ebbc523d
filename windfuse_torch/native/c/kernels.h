/* The arithmetic that the generated steps and windfuse.c share. None of it branches on a value
 * or calls libm, so that the loops around it vectorise. */

#include <math.h>
#include <stddef.h>
#include <stdint.h>
#include <string.h>

/* `lanes` is as many floats as one register holds. WINDFUSE_SCALAR asks for ISO C alone. */
#if !defined(__GNUC__) || defined(WINDFUSE_SCALAR)
#define LANES 1
#elif defined(__AVX512F__)
#define LANES 16
#elif defined(__AVX__)
#define LANES 8
#elif defined(__SSE2__) || defined(__ARM_NEON) || defined(__wasm_simd128__)
#define LANES 4
#else
#define LANES 1
#endif

#if LANES > 1
typedef float lanes __attribute__((vector_size(4 * LANES)));
#define ALIGNED __attribute__((aligned(4 * LANES)))
#else
typedef float lanes;
#define ALIGNED
#endif

/* A product keeps ROWS by VECTORS sums in registers. */
#define ROWS (LANES == 16 ? 8 : 4)
#define VECTORS (LANES == 16 ? 1 : LANES == 1 ? 4 : 2)
#define WIDTH (VECTORS * LANES)

static inline lanes load(const float *x)
{
    lanes value;
    memcpy(&value, x, sizeof value);
    return value;
}

static inline void store(float *y, lanes value) { memcpy(y, &value, sizeof value); }

typedef union {
    float value;
    uint32_t bits;
} float_bits;

static inline uint32_t to_bits(float x) { return (float_bits){.value = x}.bits; }
static inline float from_bits(uint32_t x) { return (float_bits){.bits = x}.value; }
static inline float larger(float a, float b) { return a > b ? a : b; }
static inline float smaller(float a, float b) { return a < b ? a : b; }

/* 2^n times the Taylor series of the rest. The bounds keep it and its inverse normal. */
static inline float exponential(float x)
{
    x = smaller(larger(x, -80.0f), 80.0f);
    int32_t biased = (int32_t)(x * 1.44269504f + 127.5f);
    float n = (float)(biased - 127), r = x - n * 0.693359375f + n * 2.12194440e-4f;
    float tail = 1.0f / 6 + r * (1.0f / 24 + r * (1.0f / 120 + r * (1.0f / 720)));
    return (1.0f + r * (1.0f + r * (0.5f + r * tail))) * from_bits((uint32_t)biased << 23);
}

/* For positive x = 2^n m, with m within a factor of sqrt 2 of 1: log m = 2 atanh((m-1)/(m+1)). */
static inline float logarithm(float x)
{
    const uint32_t root_half = 0x3f3504f3u, shifted = to_bits(x) + (0x3f800000u - root_half);
    float n = (float)((int32_t)(shifted >> 23) - 127);
    float m = from_bits((shifted & 0x7fffffu) + root_half), t = (m - 1.0f) / (m + 1.0f), u = t * t;
    return n * 0.693147181f + t * (2.0f + u * (2.0f / 3 + u * (2.0f / 5 + u * (2.0f / 7))));
}

static inline float sigmoid(float x) { return 1.0f / (1.0f + exponential(-x)); }
static inline float hyperbolic_tangent(float x) { return 2.0f * sigmoid(2.0f * x) - 1.0f; }

static inline float sum(const float *x, int count, int stride)
{
    float total = 0.0f;
    for (int i = 0; i < count; i++) total += x[i * stride];
    return total;
}

static inline float amax(const float *x, int count, int stride)
{
    float most = x[0];
    for (int i = 1; i < count; i++) most = larger(most, x[i * stride]);
    return most;
}

/* Stores the first `count` floats of WIDTH. */
static inline void store_some(float *y, const lanes *sums, int count)
{
    float spare[WIDTH], *target = count < WIDTH ? spare : y;
    for (int v = 0; v < VECTORS; v++) store(target + v * LANES, sums[v]);
    if (count < WIDTH) memcpy(y, spare, sizeof(float) * (size_t)count);
}

static void several_rows(float *y, int y_stride, const float *x, int x_stride, const float *weights,
                         int depth, const float *bias, int count)
{
    lanes sums[ROWS][VECTORS];
    for (int r = 0; r < ROWS; r++)
        for (int v = 0; v < VECTORS; v++) sums[r][v] = load(bias + v * LANES);
    for (int k = 0; k < depth; k++, weights += PANEL)
        for (int r = 0; r < ROWS; r++)
            for (int v = 0; v < VECTORS; v++)
                sums[r][v] += x[r * x_stride + k] * load(weights + v * LANES);
    for (int r = 0; r < ROWS; r++) store_some(y + r * y_stride, sums[r], count);
}

/* Four partial sums, so that no addition waits for the one before. */
static void one_row(float *y, const float *x, const float *weights, int depth, const float *bias,
                    int count)
{
    lanes sums[4][VECTORS] = {0};
    for (; depth >= 4; depth -= 4, x += 4, weights += 4 * PANEL)
        for (int r = 0; r < 4; r++)
            for (int v = 0; v < VECTORS; v++)
                sums[r][v] += x[r] * load(weights + r * PANEL + v * LANES);
    for (int k = 0; k < depth; k++)
        for (int v = 0; v < VECTORS; v++)
            sums[0][v] += x[k] * load(weights + k * PANEL + v * LANES);
    for (int v = 0; v < VECTORS; v++)
        sums[0][v] += sums[1][v] + sums[2][v] + sums[3][v] + load(bias + v * LANES);
    store_some(y, sums[0], count);
}

/* y = x matrix + bias. The matrix comes as panels of PANEL columns. Each holds only the rows that
 * `spans` gives, as the first and their number; the others are zero. */
static void product(float *y, int y_stride, const float *x, int x_stride, int rows, int columns,
                    const float *panels, const unsigned short *spans, const float *bias)
{
    static const float no_bias[PANEL] = {0};
    for (int column = 0; column < columns; column += WIDTH) {
        const float *from = x + spans[0], *weights = panels + column % PANEL;
        const float *start = bias ? bias + column : no_bias;
        int tiled = rows - rows % ROWS, count = columns - column;
        for (int r = 0; r < tiled; r += ROWS)
            several_rows(y + r * y_stride + column, y_stride, from + r * x_stride, x_stride,
                         weights, spans[1], start, count);
        for (int r = tiled; r < rows; r++)
            one_row(y + r * y_stride + column, from + r * x_stride, weights, spans[1], start, count);
        if ((column + WIDTH) % PANEL == 0) {
            panels += spans[1] * PANEL;
            spans += 2;
        }
    }
}

/* The same for a matrix that is mostly zero, in panels of one column, and with no bias. */
static inline void banded(float *y, int y_stride, const float *x, int x_stride, int rows,
                          int columns, const float *runs, const unsigned short *spans)
{
    for (int column = 0; column < columns; column++, runs += spans[1], spans += 2)
        for (int r = 0; r < rows; r++) {
            float total = 0.0f;
            for (int k = 0; k < spans[1]; k++) total += runs[k] * x[r * x_stride + spans[0] + k];
            y[r * y_stride + column] = total;
        }
}

/* The lengths that these two take are multiples of their unit. */
enum { DOT_UNIT = LANES == 1 ? 4 : LANES, CORRELATE_UNIT = 8 * LANES, MOST_DOTS = 4 };

/* The inner products of `shared` with `count` runs of x, a constant number. */
static inline void dots(float *y, int y_stride, const float *x, int x_stride, const int count,
                        const float *shared, int length)
{
    lanes sums[MOST_DOTS] = {0};
    for (int n = 0; n < length; n += DOT_UNIT)
        for (int k = 0; k < DOT_UNIT; k += LANES)
            for (int r = 0; r < count; r++) sums[r] += load(shared + n + k) * load(x + r * x_stride + n + k);
    for (int r = 0; r < count; r++) {
        float parts[LANES];
        store(parts, sums[r]);
        y[r * y_stride] = sum(parts, LANES, 1);
    }
}

/* y[n] += sum of taps[k] x[n + k]. */
static void correlate(float *y, const float *x, int length, const float *taps, int count)
{
    for (int n = 0; n < length; n += CORRELATE_UNIT) {
        lanes sums[8];
        for (int v = 0; v < 8; v++) sums[v] = load(y + n + v * LANES);
        for (int k = 0; k < count; k++)
            for (int v = 0; v < 8; v++) sums[v] += taps[k] * load(x + n + k + v * LANES);
        for (int v = 0; v < 8; v++) store(y + n + v * LANES, sums[v]);
    }
}
