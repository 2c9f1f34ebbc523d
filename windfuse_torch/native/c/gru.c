/* The part of a GRU that must go frame by frame. native/gru.py calls it. */

#include "kernels.h"

/* arrivals: (frames, rows, 3 size), the products of the input. states: (frames + 1, rows, size),
 * written after the first. panels, spans and bias: as `product` takes them. old: (rows, 3 size). */
void gru(const float *arrivals, float *states, const float *panels, const int *spans,
         const float *bias, float *old, int frames, int rows, int size) {
    for (int frame = 0; frame < frames; frame++) {
        product(old, 3 * size, states, size, rows, 3 * size, panels, spans, bias);
        for (int row = 0; row < rows; row++, arrivals += 3 * size, states += size) {
            const float *restrict past = old + 3 * size * row;
            float *restrict after = states + rows * size;
            for (int i = 0; i < size; i++) {
                float reset = sigmoid(arrivals[i] + past[i]);
                float keep = sigmoid(arrivals[size + i] + past[size + i]);
                float fresh = hyperbolic_tangent(arrivals[2 * size + i] + reset * past[2 * size + i]);
                after[i] = fresh + keep * (states[i] - fresh);
            }
        }
    }
}
