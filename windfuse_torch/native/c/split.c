/* The steps of sparse/solvers/splitting.py for one frame, on which torch spends its time on calls.
 * native/split.py calls it. */

#include <math.h>
#include <string.h>

typedef struct { float re, im; } Complex;

typedef struct {
    const Complex *synthesise, *correct; /* (count, band) and (band, count) */
    const int *spans;                    /* (count, 2): the bins that each atom occupies */
    int count, band;
} Block;

static inline Complex plus(Complex a, float size, Complex b) {
    return (Complex){a.re + size * b.re, a.im + size * b.im};
}

static inline Complex times(Complex a, Complex b) {
    return (Complex){a.re * b.re - a.im * b.im, a.re * b.im + a.im * b.re};
}

/* out += sign * frame * matrix. Two real sums need no shuffling, and so vectorise well. */
static void add_product(Complex *out, float sign, const Complex *frame, const Complex *matrix,
                        const int *spans, int rows, int columns) {
    float by_real[2 * columns], by_imaginary[2 * columns];
    memset(by_real, 0, sizeof by_real);
    memset(by_imaginary, 0, sizeof by_imaginary);
    for (int row = 0; row < rows; row++) {
        const float *restrict values = (const float *)(matrix + (long)row * columns);
        int first = spans ? spans[2 * row] : 0, last = spans ? spans[2 * row + 1] : columns;
        Complex factor = frame[row];
        if (factor.re == 0 && factor.im == 0) continue;
        for (int i = 2 * first; i < 2 * last; i++) {
            by_real[i] += factor.re * values[i];
            by_imaginary[i] += factor.im * values[i];
        }
    }
    for (int i = 0; i < columns; i++) {
        out[i].re += sign * (by_real[2 * i] - by_imaginary[2 * i + 1]);
        out[i].im += sign * (by_real[2 * i + 1] + by_imaginary[2 * i]);
    }
}

static void synthesise(const Block *block, Complex *out, float sign, const Complex *code) {
    add_product(out, sign, code, block->synthesise, block->spans, block->count, block->band);
}

/* terms: (4, channels, bins): the signal, the paths, and the gains to speech and to noise. */
static void find_moves(Complex *moves, const Complex *spectra, const Complex *terms, int channels,
                       int bins) {
    int size = channels * bins;
    const Complex *paths = terms + size, *to_speech = paths + size, *to_noise = to_speech + size;
    Complex *errors = moves + bins;
    memset(moves, 0, bins * sizeof *moves);
    for (int start = 0; start < size; start += bins)
        for (int bin = 0, i = start; bin < bins; bin++, i++) {
            errors[i] = plus(plus(terms[i], -1, spectra[bins + i]), -1, times(paths[i], spectra[bin]));
            moves[bin] = plus(moves[bin], 1, times(to_speech[i], errors[i]));
        }
    for (int start = 0; start < size; start += bins)
        for (int bin = 0, i = start; bin < bins; bin++, i++)
            errors[i] = times(to_noise[i], plus(errors[i], -1, times(paths[i], moves[bin])));
}

static void step_block(const Block *block, Complex *codes, Complex *sparse, Complex *spectrum,
                       const Complex *moves, int bins, const float *thresholds, float relaxation) {
    Complex nearest[block->count], made[bins];
    for (int i = 0; i < block->count; i++) nearest[i] = plus(sparse[i], 1, plus(sparse[i], -1, codes[i]));
    for (int i = 0; i < bins; i++) made[i] = plus(spectrum[i], 2, moves[i]);
    synthesise(block, made, -1, nearest);
    add_product(nearest, 1, made, block->correct, 0, block->band, block->count);
    memset(made, 0, sizeof made);
    synthesise(block, made, 1, nearest);
    for (int i = 0; i < bins; i++)
        spectrum[i] = plus(spectrum[i], relaxation, plus(plus(made[i], -1, moves[i]), -1, spectrum[i]));
    for (int i = 0; i < block->count; i++) {
        Complex code = codes[i] = plus(codes[i], relaxation, plus(nearest[i], -1, sparse[i]));
        float share = thresholds[i] / sqrtf(code.re * code.re + code.im * code.im);
        sparse[i] = plus(code, share < 1 ? -share : -1, code);
    }
}

/* codes, sparse and spectra advance in place. moves and made, (channels + 1, bins), are written. */
void split(const Block *blocks, const Complex *terms, const float *thresholds, Complex *codes,
           Complex *sparse, Complex *spectra, Complex *moves, Complex *made, float relaxation,
           int channels, int bins, int steps) {
    find_moves(moves, spectra, terms, channels, bins);
    for (int step = 0; step < steps; step++) {
        for (int k = 0, first = 0; k <= channels; first += blocks[k++].count)
            step_block(blocks + k, codes + first, sparse + first, spectra + k * bins,
                       moves + k * bins, bins, thresholds + first, relaxation);
        find_moves(moves, spectra, terms, channels, bins);
    }
    memset(made, 0, (channels + 1) * bins * sizeof *made);
    for (int k = 0, first = 0; k <= channels; first += blocks[k++].count)
        synthesise(blocks + k, made + k * bins, 1, sparse + first);
}
