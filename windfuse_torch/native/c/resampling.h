/* The filters of dsp/resampling.py and dsp/treble.py, designed for a stream's rate. */

#define ROUNDED_UP(count, unit) (((count) + (unit) - 1) / (unit) * (unit))

/* Filters for each period of the lower rate. An output between two is interpolated. */
enum { FINEST = 128 };

/* It reads histories by their end, so that they may have any length. */
struct resampler {
    int step, phases, reach, width, rows;
    int last, phase; /* Of the next output: the last input that it needs, counted from the end. */
    float *bank;     /* rows + 1 filters of `width` taps. */
};

static struct resampler resampler_for(int32_t source_rate, int32_t target_rate)
{
    int32_t divisor = source_rate;
    for (int32_t rest = target_rate, next; rest; divisor = rest, rest = next) next = divisor % rest;
    const int32_t step = source_rate / divisor, phases = target_rate / divisor;
    const int32_t wider = step > phases ? step : phases, cutoff = ROLLOFF_PERCENT * phases;
    const int32_t rows = (FINEST * phases + wider - 1) / wider;
    struct resampler r = {.step = step, .phases = phases, .rows = rows < phases ? rows : phases};
    r.reach = step == phases ? 0 : (100 * ZERO_CROSSINGS * wider + cutoff - 1) / cutoff;
    r.width = r.reach ? ROUNDED_UP(2 * r.reach + 1, DOT_UNIT) : 0;
    return r;
}

/* A windowed sinc with a gain of 1. The window ends `radius` taps from `centre`. */
static void design_low_pass(float *taps, int count, float centre, float cutoff, float radius,
                            float beta)
{
    for (int n = 0; n < count; n++) {
        float time = (float)n - centre, angle = 3.14159265f * cutoff * time;
        float inside = 1.0f - time * time / (radius * radius), term = 1.0f, kaiser = 1.0f;
        for (int k = 1; k < 20; k++) kaiser += term *= beta * beta * inside / (float)(4 * k * k);
        taps[n] = inside < 0.0f ? 0.0f : angle == 0.0f ? kaiser : kaiser * sinf(angle) / angle;
    }
    const float total = sum(taps, count, 1);
    for (int n = 0; n < count; n++) taps[n] /= total;
}

static void design_bank(const struct resampler *r)
{
    float cutoff = ROLLOFF_PERCENT / 100.0f * smaller(1.0f, (float)r->phases / (float)r->step);
    for (int row = 0; row <= r->rows; row++) {
        float centre = (float)(r->width - 1 - r->reach) + (float)row / (float)r->rows;
        design_low_pass(r->bank + row * r->width, r->width, centre, cutoff, ZERO_CROSSINGS / cutoff,
                        KAISER_BETA);
    }
}

/* What lies above the network's band. `count` is odd. */
static void design_high_pass(float *taps, int count, long rate)
{
    const float centre = (float)(count / 2);
    design_low_pass(taps, count, centre, (float)SAMPLE_RATE / (float)rate, centre, 7.0f);
    for (int n = 0; n < count; n++) taps[n] = (float)(n == count / 2) - taps[n];
}

/* Gives the next `count` outputs, and returns the resampler as it stands after them. */
static struct resampler resample(struct resampler r, float *y, const float *end, int count)
{
    if (!r.reach) {
        memcpy(y, end + r.last, sizeof(float) * (size_t)count);
        r.last += count;
        return r;
    }
    const int whole = r.step / r.phases, part = r.step % r.phases;
    while (count) {
        /* Outputs that lie whole periods apart share their filter, and so its loads. */
        const int together = r.rows == r.phases && count >= MOST_DOTS * r.phases;
        const int run = together ? r.phases : count;
        for (int n = 0; n < run; n++) {
            const float *x = end + r.last + 1 - r.width;
            if (together) {
                dots(y + n, r.phases, x, r.step, MOST_DOTS, r.bank + r.phase * r.width, r.width);
            } else if (r.rows == r.phases) {
                dots(y + n, 0, x, 0, 1, r.bank + r.phase * r.width, r.width);
            } else {
                const int place = r.phase * r.rows;
                float both[2], share = (float)(place % r.phases) / (float)r.phases;
                dots(both, 1, r.bank + place / r.phases * r.width, r.width, 2, x, r.width);
                y[n] = both[0] + share * (both[1] - both[0]);
            }
            const int carry = r.phase + part >= r.phases;
            r.phase += part - carry * r.phases;
            r.last += whole + carry;
        }
        if (!together) break;
        r.last += (MOST_DOTS - 1) * r.step;
        y += MOST_DOTS * run;
        count -= MOST_DOTS * run;
    }
    return r;
}
