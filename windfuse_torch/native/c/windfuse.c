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
#include "resampling.h"
#include "steps.h"

#define LARGEST(a, b) ((a) > (b) ? (a) : (b))

#define LOWEST_RATE 8000L
#define HIGHEST_RATE 192000L

enum { NARROW_LATENCY = FRAME + LOOKAHEAD * HOP };
/* The signals that are resampled to 16 kHz, and those that are resampled back. */
enum { ACOUSTIC, CONTACT, FIRST_OTHER, TREBLE = FIRST_OTHER + MOST_OTHERS, CHANNELS };
enum { CORRECTION, GAIN };

/* The most recent samples of a signal, up to `end`. */
struct history {
    float *end;
    int length;
};

/* What the rate and the number of microphones fix. Its arrays lie behind the stream. */
struct layout {
    int others, latency, has_treble, treble_taps;
    struct resampler down, up;
    struct history inputs[CHANNELS], narrowband[CHANNELS], outputs[2];
    float *combiner_states, *treble_filter;
    size_t signals, total; /* Floats: those that a reset clears, and all. */
};

struct windfuse {
    struct layout layout;
    float wearer, dry_share;
    int block, pending; /* Samples that the next hop takes, and how many of them are to come. */
    int silent;         /* Samples until the first output. */
    int hops;           /* Counted only until the start is over. */
    float top_powers[LOOKAHEAD + 1], treble_powers[LOOKAHEAD + 1];
    float treble_state[TREBLE_STATE], treble_gain;
    float overlap[HOP], state[NETWORK_STATE];
    float spectra[2][2 * BINS], speech[2 * BINS];
    float work[LARGEST(LARGEST(NETWORK_ARENA, COMBINER_ARENA), LARGEST(TREBLE_ARENA, 2 * FRAME))];
    float arrays[];
};

static void fill(float *y, int count, float value)
{
    for (int n = 0; n < count; n++) y[n] = value;
}

/* Makes room for `count` new samples, and returns their place. */
static float *shift(struct history h, int count)
{
    memmove(h.end - h.length, h.end - h.length + count, sizeof(float) * (size_t)(h.length - count));
    return h.end - count;
}

/* What came before a signal's first samples is its first value, or an offset would click. */
static void pad_with_first(struct history h, int count)
{
    fill(h.end - h.length, h.length - count, h.end[-count]);
}

/* Resamples the next hop of a channel to 16 kHz, and returns the resampler's next state. */
static struct resampler downsample_hop(windfuse *s, int channel)
{
    const struct history input = s->layout.inputs[channel];
    const struct history narrowband = s->layout.narrowband[channel];
    const struct resampler after = resample(s->layout.down, shift(narrowband, HOP), input.end, HOP);
    if (s->hops == 0) pad_with_first(narrowband, HOP);
    return after;
}

/* The power from 6 to 7.5 kHz, whose gain the treble follows. */
static float top_power(const float *spectrum)
{
    float total = 0.0f;
    for (int k = TOP_START; k < TOP_STOP; k++)
        total += spectrum[k] * spectrum[k] + spectrum[BINS + k] * spectrum[BINS + k];
    return total;
}

/* Gives the `speech` of the newest frames, LOOKAHEAD frames late. */
static void enhance_frame(windfuse *s)
{
    const float *pair = (const float *)s->spectra;
    analyse(s->spectra[0], s->layout.narrowband[ACOUSTIC].end - FRAME, s->work);
    s->top_powers[LOOKAHEAD] = top_power(s->spectra[0]);
    for (int other = 0; other < s->layout.others && other < MOST_OTHERS; other++) {
        analyse(s->spectra[1], s->layout.narrowband[FIRST_OTHER + other].end - FRAME, s->work);
        combiner_step(pair, s->layout.combiner_states + other * COMBINER_STATE, s->speech, s->work);
        memcpy(s->spectra[0], s->speech, sizeof s->speech);
    }
    analyse(s->spectra[1], s->layout.narrowband[CONTACT].end - FRAME, s->work);
    network_step(pair, &s->wearer, s->state, s->speech, s->work);
}

/* The power above 8 kHz in the newest frame. */
static float treble_power(windfuse *s)
{
    const int count = ROUNDED_UP(s->block, CORRELATE_UNIT), taps = s->layout.treble_taps;
    float *squares = shift(s->layout.inputs[TREBLE], s->block) + s->block - count;
    fill(squares, count, 0.0f);
    const float *input = s->layout.inputs[ACOUSTIC].end - count - taps + 1;
    correlate(squares, input, count, s->layout.treble_filter, taps);
    for (int n = 0; n < count; n++) squares[n] *= squares[n];
    downsample_hop(s, TREBLE);
    return weighted_sum(s->layout.narrowband[TREBLE].end - FRAME);
}

/* The output is correction + gain * input: the treble gets the gain, and the rest is enhanced. */
static void split_off_gain(windfuse *s, float *corrections)
{
    const float *dry = s->layout.narrowband[ACOUSTIC].end - NARROW_LATENCY;
    const float before = s->treble_gain, output_power = top_power(s->speech);
    float *gains = shift(s->layout.outputs[GAIN], HOP);
    if (TRAINED_OUTDOORS) s->treble_powers[LOOKAHEAD] = treble_power(s);
    if (s->hops >= LOOKAHEAD)
        treble_step(&output_power, s->top_powers, s->treble_powers, s->treble_state,
                    &s->treble_gain, s->work);
    s->top_powers[0] = s->top_powers[LOOKAHEAD];
    s->treble_powers[0] = s->treble_powers[LOOKAHEAD];
    for (int n = 0; n < HOP; n++) {
        gains[n] = s->treble_gain * window[n] * window[n] + before * window[HOP + n] * window[HOP + n];
        corrections[n] -= gains[n] * dry[n];
    }
    if (s->hops == LOOKAHEAD + 1) pad_with_first(s->layout.outputs[GAIN], HOP);
}

/* Makes room for the samples that complete the next hop. */
static void begin_hop(windfuse *s)
{
    struct resampler *down = &s->layout.down;
    s->block = s->pending = down->last + 1 + (down->phase + (HOP - 1) * down->step) / down->phases;
    down->last -= s->block;
    for (int c = 0; c < FIRST_OTHER + s->layout.others; c++) shift(s->layout.inputs[c], s->block);
}

/* Enhances the hop whose last sample has just come, and overlap-adds it to the output. */
static void process_hop(windfuse *s)
{
    struct resampler down = s->layout.down;
    for (int c = 0; c < FIRST_OTHER + s->layout.others; c++) {
        if (s->hops == 0) pad_with_first(s->layout.inputs[c], s->block);
        down = downsample_hop(s, c);
    }
    enhance_frame(s);
    synthesise(s->work, s->speech);
    float *output = shift(s->layout.outputs[CORRECTION], HOP);
    for (int n = 0; n < HOP; n++) output[n] = s->overlap[n] + s->work[n];
    memcpy(s->overlap, s->work + HOP, sizeof s->overlap);
    if (s->layout.has_treble) split_off_gain(s, output);
    if (s->hops == LOOKAHEAD + 1) pad_with_first(s->layout.outputs[CORRECTION], HOP);
    s->layout.down = down;
    s->layout.up.last -= HOP;
    s->hops += s->hops <= LOOKAHEAD + 1;
    begin_hop(s);
}

/* Copies samples, with 0 for NaN and for what is too large. It compares bits, which also works
 * where the compiler is told that there is no NaN. */
static void copy_finite(float *y, const float *x, int count)
{
    for (int n = 0; n < count; n++) {
        uint32_t bits = to_bits(x[n]);
        y[n] = from_bits((bits & 0x7fffffffu) < to_bits(LARGEST_SAMPLE) ? bits : 0u);
    }
}

/* Resamples up to FRAME samples to the stream's rate, and mixes in the dry signal. */
static void write_output(windfuse *s, float *speech, int count)
{
    const float *dry = s->layout.inputs[ACOUSTIC].end - s->pending - s->layout.latency;
    const float share = s->dry_share;
    float *gains = s->work;
    if (s->layout.has_treble) resample(s->layout.up, gains, s->layout.outputs[GAIN].end, count);
    else fill(gains, count, 0.0f);
    s->layout.up = resample(s->layout.up, speech, s->layout.outputs[CORRECTION].end, count);
    for (int n = 0; n < count; n++)
        speech[n] = (1.0f - share) * (speech[n] + gains[n] * dry[n]) + share * dry[n];
}

void windfuse_process_with(windfuse *s, const float *acoustic, const float *contact,
                           const float *const *others, float *speech, size_t count)
{
    for (size_t done = 0; done < count;) {
        int part = count - done < FRAME ? (int)(count - done) : FRAME;
        if (s->pending < part) part = s->pending;
        if (s->silent && s->silent < part) part = s->silent;
        for (int c = 0; c < FIRST_OTHER + s->layout.others; c++) {
            const float *x = c == ACOUSTIC ? acoustic : c == CONTACT ? contact : NULL;
            if (c >= FIRST_OTHER && others) x = others[c - FIRST_OTHER];
            if (x) copy_finite(s->layout.inputs[c].end - s->pending, x + done, part);
            else fill(s->layout.inputs[c].end - s->pending, part, 0.0f);
        }
        if (s->silent) {
            fill(speech + done, part, 0.0f);
            s->silent -= part;
        } else {
            write_output(s, speech + done, part);
        }
        done += (size_t)part;
        s->pending -= part;
        if (!s->pending) process_hop(s);
    }
}

void windfuse_process(windfuse *s, const float *acoustic, const float *contact, float *speech,
                      size_t count)
{
    windfuse_process_with(s, acoustic, contact, NULL, speech, count);
}

int windfuse_latency(const windfuse *s) { return s->layout.latency; }

void windfuse_reset(windfuse *s)
{
    const size_t start = offsetof(struct windfuse, block), end = offsetof(struct windfuse, arrays);
    memset((char *)s + start, 0, end - start + sizeof(float) * s->layout.signals);
    s->layout.down.phase = s->layout.up.phase = 0;
    s->layout.down.last = s->layout.down.reach;
    s->layout.up.last = s->layout.up.reach + NARROW_LATENCY - HOP;
    s->silent = s->layout.latency;
    begin_hop(s);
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

/* Takes `length` floats of `arrays`, which is NULL while they are only counted. */
static float *reserve(struct layout *layout, float *arrays, int length)
{
    layout->total += (size_t)length;
    return arrays ? arrays + layout->total - length : NULL;
}

static struct history reserve_history(struct layout *layout, float *arrays, int length)
{
    reserve(layout, arrays, length);
    return (struct history){reserve(layout, arrays, 0), length};
}

static struct layout lay_out(float *arrays, long rate, int others)
{
    struct layout layout = {.others = others, .has_treble = rate > SAMPLE_RATE};
    layout.down = resampler_for((int32_t)rate, SAMPLE_RATE);
    layout.up = resampler_for(SAMPLE_RATE, (int32_t)rate);
    const long late = (NARROW_LATENCY + layout.up.reach) * rate, hop = HOP * rate;
    layout.latency = (int)((late + SAMPLE_RATE - 1) / SAMPLE_RATE) + layout.down.reach;
    layout.treble_taps = layout.has_treble ? (int)(rate / 2000 * 2 + 1) : 0; /* 1 ms */

    const int span = (int)((hop + SAMPLE_RATE - 1) / SAMPLE_RATE) + layout.down.width;
    for (int c = 0; c < CHANNELS; c++) {
        if (c == TREBLE ? !layout.has_treble : c >= FIRST_OTHER + others) continue;
        const int more = c == ACOUSTIC ? layout.latency : c == TREBLE ? CORRELATE_UNIT : 0;
        layout.inputs[c] = reserve_history(&layout, arrays, span + more);
        layout.narrowband[c] = reserve_history(&layout, arrays, c == ACOUSTIC ? NARROW_LATENCY : FRAME);
    }
    /* With the latency rounded up, the output is read a few samples later than it could be. */
    for (int c = 0; c <= layout.has_treble; c++)
        layout.outputs[c] = reserve_history(&layout, arrays, HOP + layout.up.width + 8);
    layout.combiner_states = reserve(&layout, arrays, others * COMBINER_STATE);
    layout.signals = layout.total;
    layout.down.bank = reserve(&layout, arrays, (layout.down.rows + 1) * layout.down.width);
    layout.up.bank = reserve(&layout, arrays, (layout.up.rows + 1) * layout.up.width);
    layout.treble_filter = reserve(&layout, arrays, layout.treble_taps);
    return layout;
}

size_t windfuse_size_with(long sample_rate, int others)
{
    if (sample_rate < LOWEST_RATE || sample_rate > HIGHEST_RATE) return 0;
    if (others < 0 || others > MOST_OTHERS) return 0;
    const size_t floats = lay_out(NULL, sample_rate, others).total;
    return sizeof(void *) + sizeof(struct windfuse) + sizeof(float) * floats;
}

windfuse *windfuse_init_with(void *memory, long sample_rate, int others)
{
    if (!memory || !windfuse_size_with(sample_rate, others)) return NULL;
    /* The caller aligns for a float, and pointers may need more. */
    struct windfuse *s = (void *)((char *)memory + (uintptr_t)memory % sizeof(void *));
    s->layout = lay_out(s->arrays, sample_rate, others);
    design_bank(&s->layout.down);
    design_bank(&s->layout.up);
    design_high_pass(s->layout.treble_filter, s->layout.treble_taps, sample_rate);
    s->wearer = KEEP_WEARER;
    s->dry_share = 0.0f;
    windfuse_reset(s);
    return s;
}

windfuse *windfuse_create_with(long sample_rate, int others)
{
    size_t size = windfuse_size_with(sample_rate, others);
    return size ? windfuse_init_with(malloc(size), sample_rate, others) : NULL;
}

size_t windfuse_size(long sample_rate) { return windfuse_size_with(sample_rate, 0); }
windfuse *windfuse_init(void *memory, long rate) { return windfuse_init_with(memory, rate, 0); }
windfuse *windfuse_create(long sample_rate) { return windfuse_create_with(sample_rate, 0); }
void windfuse_destroy(windfuse *s) { free(s); }
