/* Products by weights of 8 bits. Their input is rounded to 16 bits, anew for each product.
 *
 * A word of weights holds two rows of two columns, half a panel apart: bytes 0 and 2 belong to
 * the first column, and bytes 1 and 3 to the second. A `pair` is two values of 16 bits. */

#if defined(__BYTE_ORDER__) && __BYTE_ORDER__ != __ORDER_LITTLE_ENDIAN__
#error "--int8 is for little-endian processors"
#endif

#if LANES > 1
#ifdef __AVX2__
#define WORDS 8
#else
#define WORDS 4
#endif
typedef int32_t words __attribute__((vector_size(4 * WORDS)));
typedef int16_t halves __attribute__((vector_size(4 * WORDS)));
typedef uint16_t unsigned_halves __attribute__((vector_size(4 * WORDS)));

static inline words first_pairs(words w) { return (words)((halves)((unsigned_halves)w << 8) >> 8); }
static inline words second_pairs(words w) { return (words)((halves)w >> 8); }
static inline words add_products(words total, words a, words b)
{
#if defined(__AVX2__)
    return total + __builtin_ia32_pmaddwd256((halves)a, (halves)b);
#elif defined(__SSE2__)
    return total + __builtin_ia32_pmaddwd128((halves)a, (halves)b);
#else
    const halves x = (halves)a, y = (halves)b;
    for (int n = 0; n < WORDS; n++) total[n] += x[2 * n] * y[2 * n] + x[2 * n + 1] * y[2 * n + 1];
    return total;
#endif
}

#elif defined(__ARM_FEATURE_SIMD32) && defined(__GNUC__) && !defined(WINDFUSE_SCALAR)
#include <arm_acle.h>
#define WORDS 1
typedef int32_t words;

static inline words first_pairs(words w) { return __sxtb16(w); }
static inline words second_pairs(words w)
{
    __asm__("sxtb16 %0, %1, ror #8" : "=r"(w) : "r"(w));
    return w;
}
static inline words add_products(words total, words a, words b) { return __smlad(a, b, total); }

#else
#define WORDS 1
typedef int32_t words;

static inline words first_pairs(words w) { return w; }
static inline words second_pairs(words w) { return w >> 8; }
static inline words add_products(words total, words a, words b)
{
    return total + (int16_t)a * (int8_t)b + (a >> 16) * (int8_t)(b >> 16);
}
#endif

enum { HALF_PANEL = PANEL / 2, TILE = WORDS == 1 ? 3 : 4 }; /* Rows whose sums fit the registers. */

/* Rounds x to 16-bit levels of up to `most`, and returns the quantisation step. */
static float quantise(char *restrict levels, const float *restrict x, int count, float most)
{
    int32_t peak = 0; /* Positive floats have the order of their bits, which vectorises. */
    for (int n = 0; n < count; n++) {
        int32_t size = (int32_t)(to_bits(x[n]) & 0x7fffffffu);
        peak = size > peak ? size : peak;
    }
    const float unit = larger(from_bits((uint32_t)peak), 1e-10f) / most, scale = 1.0f / unit;
    for (int n = 0; n < count; n++) {
        /* Beside 1.5 * 2^23, the lowest bits of a float are its nearest whole number. */
        uint16_t level = (uint16_t)to_bits(x[n] * scale + 12582912.0f);
        memcpy(levels + 2 * n, &level, sizeof level);
    }
    return unit;
}

/* Gives the integer products of `rows` rows, a constant, with one panel. */
static inline void integer_sums(int32_t sums[][PANEL], const int rows, const char *levels, int stride,
                                const int *weights, int pairs)
{
    for (int column = 0; column < HALF_PANEL; column += WORDS) {
        words first[TILE] = {0}, second[TILE] = {0}, packed;
        for (int k = 0; k < pairs; k++) {
            memcpy(&packed, weights + k * HALF_PANEL + column, sizeof packed);
            const words a = first_pairs(packed), b = second_pairs(packed), none = {0};
            for (int r = 0; r < rows; r++) {
                int32_t pair;
                memcpy(&pair, levels + 2 * r * stride + 4 * k, sizeof pair);
                first[r] = add_products(first[r], none + pair, a);
                second[r] = add_products(second[r], none + pair, b);
            }
        }
        for (int r = 0; r < rows; r++) {
            memcpy(sums[r] + column, first + r, sizeof(words));
            memcpy(sums[r] + HALF_PANEL + column, second + r, sizeof(words));
        }
    }
}

static inline void scale_sums(float *restrict y, const int32_t *sums, float unit,
                              const float *restrict scales, const float *restrict bias, int count)
{
    for (int n = 0; n < count; n++) y[n] = (float)sums[n] * unit * scales[n] + bias[n];
}

/* y = x (weights * scales) + bias, with a scale for each column. `spare` holds x's levels. */
static void product_int8(float *y, int y_stride, const float *x, int x_stride, int rows, int columns,
                         int depth, const int *weights, const float *scales, const float *bias,
                         void *spare)
{
    const int pairs = (depth + 1) / 2;
    const float most = smaller(32000.0f, 1.6e7f / (float)depth); /* No sum exceeds 31 bits. */
    const float unit = quantise(spare, x, (rows - 1) * x_stride + depth, most);
    for (int at = 0; at < columns; at += PANEL, weights += pairs * HALF_PANEL) {
        for (int row = 0; row < rows;) {
            int32_t sums[TILE][PANEL];
            const char *levels = (const char *)spare + 2 * row * x_stride;
            const int together = rows - row >= TILE ? TILE : 1;
            if (together == TILE) integer_sums(sums, TILE, levels, x_stride, weights, pairs);
            else integer_sums(sums, 1, levels, x_stride, weights, pairs);
            for (int r = 0; r < together; r++, row++) {
                float *to = y + row * y_stride + at;
                if (columns - at >= PANEL) scale_sums(to, sums[r], unit, scales + at, bias + at, PANEL);
                else scale_sums(to, sums[r], unit, scales + at, bias + at, columns - at);
            }
        }
    }
}
