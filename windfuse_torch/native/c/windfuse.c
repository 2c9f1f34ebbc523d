/* Samples to spectra and back, around the generated steps. It does what Python's stream does. */

/* Otherwise GCC vectorises no loop with a square root or a comparison. -O0 and -Os are left be. */
#if defined(__GNUC__) && !defined(__clang__) && defined(__OPTIMIZE__) && !defined(__OPTIMIZE_SIZE__)
#pragma GCC optimize("O3", "no-math-errno", "no-trapping-math", "fp-contract=fast")
#endif

#include "windfuse.h"

#include <stdlib.h>

#include "settings.h"

#include "kernels.h"
#include "tables.h"

#include "fft.h"
#include "steps.h"

#define LARGEST(a, b) ((a) > (b) ? (a) : (b))

enum {
    NARROW_LATENCY = FRAME + LOOKAHEAD * HOP,
    BLOCK = RATIO * HOP, /* A hop at the wide rate. */
    WIDE_LATENCY = RATIO * (NARROW_LATENCY + UP_REACH) + DOWN_REACH,
    DOWN_SPAN = BLOCK + 2 * DOWN_REACH,
    DOWN_TAPS = 2 * DOWN_REACH / RATIO + 1, /* Of each phase. */
    UP_TAPS = 2 * UP_REACH + 1,
    SQUARES = (DOWN_SPAN + 127) / 128 * 128
};

/* What only a stream at the wide rate has. Every history ends with its newest value. */
struct wide {
    float acoustic[WIDE_LATENCY], contact[DOWN_SPAN], output[BLOCK];
    float treble_squares[FRAME];
    float top_powers[LOOKAHEAD + 1], treble_powers[LOOKAHEAD + 1];
    float treble_state[TREBLE_STATE], treble_gain;
    float corrections[2 * UP_REACH + HOP], gains[2 * UP_REACH + HOP];
};

struct windfuse {
    int is_wide;
    float wearer, dry_share;
    int missing; /* Samples until the next hop. */
    int silent;  /* Samples until the first output. */
    int hops;    /* Counted only until the start is over. */
    float heard[2][NARROW_LATENCY], overlap[HOP], output[HOP];
    float state[NETWORK_STATE];
    float spectra[2][2 * BINS], speech[2 * BINS];
    float work[LARGEST(LARGEST(NETWORK_ARENA, TREBLE_ARENA), 2 * LARGEST(FRAME, SQUARES))];
    struct wide wide[];
};

#define LENGTH(array) ((int)(sizeof(array) / sizeof(float)))
#define LAST(array, count) ((array) + LENGTH(array) - (count))
#define DROP(array, count) memmove(array, (array) + (count), sizeof(array) - sizeof(float) * (count))
/* What came before a signal's first samples is its first value, or an offset would click. */
#define CONTINUE_BACK(array, count) fill(array, LENGTH(array) - (count), *LAST(array, count))

static void fill(float *y, int count, float value)
{
    for (int n = 0; n < count; n++) y[n] = value;
}

static void mix_in(float *restrict wet, const float *restrict dry, int count, float share)
{
    for (int n = 0; n < count; n++) wet[n] = (1.0f - share) * wet[n] + share * dry[n];
}

/* From the newest frame of `heard`, gives the `output` that belongs to its oldest hop. */
static void enhance_hop(windfuse *s)
{
    for (int c = 0; c < 2; c++) {
        if (s->hops == 0) CONTINUE_BACK(s->heard[c], HOP);
        analyse(s->spectra[c], LAST(s->heard[c], FRAME), s->work);
    }
    network_step((const float *)s->spectra, &s->wearer, s->state, s->speech, s->work);
    synthesise(s->work, s->speech);
    for (int n = 0; n < HOP; n++) s->output[n] = s->overlap[n] + s->work[n];
    memcpy(s->overlap, s->work + HOP, sizeof s->overlap);
}

/* Gives HOP samples from DOWN_SPAN. */
static void downsample(float *y, const float *x, float *work)
{
    fill(y, HOP, 0.0f);
    for (int phase = 0; phase < RATIO; phase++) {
        for (int n = 0; n < HOP + DOWN_TAPS - 1; n++) work[n] = x[RATIO * n + phase];
        correlate(y, work, HOP, down_filters + phase * DOWN_TAPS, DOWN_TAPS);
    }
}

static float top_power(const float *spectrum)
{
    float total = 0.0f;
    for (int k = TOP_START; k < TOP_STOP; k++)
        total += spectrum[k] * spectrum[k] + spectrum[BINS + k] * spectrum[BINS + k];
    return total;
}

/* The power above 8 kHz in the newest frame. */
static float treble_power(windfuse *s, struct wide *w)
{
    const int taps = LENGTH(treble_filter);
    fill(s->work, SQUARES, 0.0f);
    correlate(s->work, LAST(w->acoustic, SQUARES + taps - 1), SQUARES, treble_filter, taps);
    for (int n = 0; n < SQUARES; n++) s->work[n] *= s->work[n];
    DROP(w->treble_squares, HOP);
    downsample(LAST(w->treble_squares, HOP), s->work + SQUARES - DOWN_SPAN, s->work + SQUARES);
    if (s->hops == 0) CONTINUE_BACK(w->treble_squares, HOP);
    return weighted_sum(w->treble_squares);
}

/* The gain above 8 kHz for the frame that was just enhanced. */
static float treble_gain(windfuse *s, struct wide *w)
{
    float kept = top_power(s->speech), gain = 0.0f;
    DROP(w->top_powers, 1);
    DROP(w->treble_powers, 1);
    w->top_powers[LOOKAHEAD] = top_power(s->spectra[0]);
    if (TRAINED_OUTDOORS) w->treble_powers[LOOKAHEAD] = treble_power(s, w);
    if (s->hops >= LOOKAHEAD)
        treble_step(&kept, w->top_powers, w->treble_powers, w->treble_state, &gain, s->work);
    return gain;
}

/* The output is correction + gain * input: the treble gets the gain, and the rest is enhanced. */
static void enhance_block(windfuse *s, struct wide *w)
{
    if (s->hops == 0) {
        CONTINUE_BACK(w->acoustic, BLOCK + DOWN_REACH);
        CONTINUE_BACK(w->contact, BLOCK + DOWN_REACH);
    }
    downsample(LAST(s->heard[0], HOP), LAST(w->acoustic, DOWN_SPAN), s->work);
    downsample(LAST(s->heard[1], HOP), w->contact, s->work);
    enhance_hop(s);

    float before = w->treble_gain, now = w->treble_gain = treble_gain(s, w);
    DROP(w->gains, HOP);
    DROP(w->corrections, HOP);
    for (int n = 0; n < HOP; n++) {
        float gain = now * window[n] * window[n] + before * window[HOP + n] * window[HOP + n];
        LAST(w->gains, HOP)[n] = gain;
        LAST(w->corrections, HOP)[n] = s->output[n] - gain * s->heard[0][n];
    }
    if (s->hops == LOOKAHEAD + 1) {
        CONTINUE_BACK(w->gains, HOP);
        CONTINUE_BACK(w->corrections, HOP);
    }
    for (int phase = 0; phase < RATIO; phase++) {
        fill(s->work, 2 * HOP, 0.0f);
        correlate(s->work, w->corrections, HOP, up_filters + phase * UP_TAPS, UP_TAPS);
        correlate(s->work + HOP, w->gains, HOP, up_filters + phase * UP_TAPS, UP_TAPS);
        for (int n = 0, at = phase; n < HOP; n++, at += RATIO)
            w->output[at] = s->work[n] + s->work[HOP + n] * w->acoustic[at];
    }
    mix_in(w->output, w->acoustic, BLOCK, s->dry_share);
    DROP(w->acoustic, BLOCK);
    DROP(w->contact, BLOCK);
}

static void advance(windfuse *s)
{
    if (s->is_wide) {
        enhance_block(s, s->wide);
    } else {
        enhance_hop(s);
        mix_in(s->output, s->heard[0], HOP, s->dry_share);
    }
    for (int c = 0; c < 2; c++) DROP(s->heard[c], HOP);
    s->hops += s->hops <= LOOKAHEAD + 1;
    s->missing = s->is_wide ? BLOCK : HOP;
}

/* It compares bits, which also works where the compiler is told that there is no NaN. */
static void take(float *y, const float *x, int count)
{
    for (int n = 0; n < count; n++) {
        uint32_t bits = to_bits(x[n]);
        y[n] = from_bits((bits & 0x7fffffffu) < to_bits(LARGEST_SAMPLE) ? bits : 0u);
    }
}

void windfuse_process(windfuse *s, const float *acoustic, const float *contact, float *speech,
                      size_t count)
{
    struct wide *w = s->wide;
    for (size_t done = 0; done < count;) {
        int left = s->missing, part = count - done < (size_t)left ? (int)(count - done) : left;
        if (s->silent && s->silent < part) part = s->silent;

        float *first = s->is_wide ? LAST(w->acoustic, left) : LAST(s->heard[0], left);
        float *second = s->is_wide ? LAST(w->contact, left) : LAST(s->heard[1], left);
        take(first, acoustic + done, part);
        if (contact) take(second, contact + done, part);
        else fill(second, part, 0.0f);

        if (s->silent) {
            fill(speech + done, part, 0.0f);
            s->silent -= part;
        } else {
            const float *ready = s->is_wide ? LAST(w->output, left) : LAST(s->output, left);
            memcpy(speech + done, ready, sizeof(float) * (size_t)part);
        }
        done += (size_t)part;
        s->missing -= part;
        if (!s->missing) advance(s);
    }
}

int windfuse_latency(const windfuse *s) { return s->is_wide ? WIDE_LATENCY : NARROW_LATENCY; }

void windfuse_reset(windfuse *s)
{
    const size_t settings = offsetof(windfuse, missing);
    size_t size = windfuse_size(s->is_wide ? RATIO * SAMPLE_RATE : SAMPLE_RATE);
    memset((char *)s + settings, 0, size - settings);
    s->missing = s->is_wide ? BLOCK + DOWN_REACH : HOP;
    s->silent = windfuse_latency(s);
}

int windfuse_set_max_attenuation(windfuse *s, float decibels)
{
    if (!(decibels >= 0.0f)) return -1;
    s->dry_share = powf(10.0f, -decibels / 20.0f);
    return 0;
}

int windfuse_keep_wearer(windfuse *s, int wearer_alone)
{
    if (wearer_alone && !TRAINED_OUTDOORS) return -1;
    s->wearer = wearer_alone ? 1.0f : 0.0f;
    return 0;
}

size_t windfuse_size(long sample_rate)
{
    if (sample_rate == RATIO * SAMPLE_RATE) return sizeof(windfuse) + sizeof(struct wide);
    return sample_rate == SAMPLE_RATE ? sizeof(windfuse) : 0;
}

windfuse *windfuse_init(void *memory, long sample_rate)
{
    windfuse *s = memory;
    if (!s || !windfuse_size(sample_rate)) return NULL;
    s->is_wide = sample_rate != SAMPLE_RATE;
    s->wearer = KEEP_WEARER;
    s->dry_share = 0.0f;
    windfuse_reset(s);
    return s;
}

windfuse *windfuse_create(long sample_rate)
{
    size_t size = windfuse_size(sample_rate);
    return size ? windfuse_init(malloc(size), sample_rate) : NULL;
}

void windfuse_destroy(windfuse *s) { free(s); }
