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
    int others, latency, is_wide, treble_taps;
    struct resampler down, up;
    struct history inputs[CHANNELS], heard[CHANNELS], outputs[2];
    float *combiner_states, *treble_filter;
    size_t signals, total; /* Floats: those that a reset clears, and all. */
};

struct windfuse {
    struct layout is;
    float wearer, dry_share;
    int block, missing; /* Samples that the next hop takes, and how many of them are to come. */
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
static void continue_back(struct history h, int count)
{
    fill(h.end - h.length, h.length - count, h.end[-count]);
}

/* Appends the next hop of a channel to what the network hears. */
static struct resampler hear(windfuse *s, int channel)
{
    const struct history heard = s->is.heard[channel], input = s->is.inputs[channel];
    const struct resampler after = resample(s->is.down, shift(heard, HOP), input.end, HOP);
    if (s->hops == 0) continue_back(heard, HOP);
    return after;
}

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
    analyse(s->spectra[0], s->is.heard[ACOUSTIC].end - FRAME, s->work);
    s->top_powers[LOOKAHEAD] = top_power(s->spectra[0]);
    for (int other = 0; other < s->is.others && other < MOST_OTHERS; other++) {
        analyse(s->spectra[1], s->is.heard[FIRST_OTHER + other].end - FRAME, s->work);
        combiner_step(pair, s->is.combiner_states + other * COMBINER_STATE, s->speech, s->work);
        memcpy(s->spectra[0], s->speech, sizeof s->speech);
    }
    analyse(s->spectra[1], s->is.heard[CONTACT].end - FRAME, s->work);
    network_step(pair, &s->wearer, s->state, s->speech, s->work);
}

/* The power above 8 kHz in the newest frame. */
static float treble_power(windfuse *s)
{
    const int count = ROUNDED_UP(s->block, CORRELATE_UNIT), taps = s->is.treble_taps;
    float *squares = shift(s->is.inputs[TREBLE], s->block) + s->block - count;
    fill(squares, count, 0.0f);
    correlate(squares, s->is.inputs[ACOUSTIC].end - count - taps + 1, count, s->is.treble_filter, taps);
    for (int n = 0; n < count; n++) squares[n] *= squares[n];
    hear(s, TREBLE);
    return weighted_sum(s->is.heard[TREBLE].end - FRAME);
}

/* The output is correction + gain * input: the treble gets the gain, and the rest is enhanced. */
static void split_off_gain(windfuse *s, float *corrections)
{
    const float *dry = s->is.heard[ACOUSTIC].end - NARROW_LATENCY, before = s->treble_gain;
    float kept = top_power(s->speech), *gains = shift(s->is.outputs[GAIN], HOP);
    if (TRAINED_OUTDOORS) s->treble_powers[LOOKAHEAD] = treble_power(s);
    if (s->hops >= LOOKAHEAD)
        treble_step(&kept, s->top_powers, s->treble_powers, s->treble_state, &s->treble_gain, s->work);
    s->top_powers[0] = s->top_powers[LOOKAHEAD];
    s->treble_powers[0] = s->treble_powers[LOOKAHEAD];
    for (int n = 0; n < HOP; n++) {
        gains[n] = s->treble_gain * window[n] * window[n] + before * window[HOP + n] * window[HOP + n];
        corrections[n] -= gains[n] * dry[n];
    }
    if (s->hops == LOOKAHEAD + 1) continue_back(s->is.outputs[GAIN], HOP);
}

/* Makes room for the samples that complete the next hop. */
static void await_hop(windfuse *s)
{
    struct resampler *down = &s->is.down;
    s->block = s->missing = down->last + 1 + (down->phase + (HOP - 1) * down->step) / down->phases;
    down->last -= s->block;
    for (int c = 0; c < FIRST_OTHER + s->is.others; c++) shift(s->is.inputs[c], s->block);
}

static void advance(windfuse *s)
{
    struct resampler down = s->is.down;
    for (int c = 0; c < FIRST_OTHER + s->is.others; c++) {
        if (s->hops == 0) continue_back(s->is.inputs[c], s->block);
        down = hear(s, c);
    }
    enhance_frame(s);
    synthesise(s->work, s->speech);
    float *output = shift(s->is.outputs[CORRECTION], HOP);
    for (int n = 0; n < HOP; n++) output[n] = s->overlap[n] + s->work[n];
    memcpy(s->overlap, s->work + HOP, sizeof s->overlap);
    if (s->is.is_wide) split_off_gain(s, output);
    if (s->hops == LOOKAHEAD + 1) continue_back(s->is.outputs[CORRECTION], HOP);
    s->is.down = down;
    s->is.up.last -= HOP;
    s->hops += s->hops <= LOOKAHEAD + 1;
    await_hop(s);
}

/* It compares bits, which also works where the compiler is told that there is no NaN. */
static void take(float *y, const float *x, int count)
{
    for (int n = 0; n < count; n++) {
        uint32_t bits = to_bits(x[n]);
        y[n] = from_bits((bits & 0x7fffffffu) < to_bits(LARGEST_SAMPLE) ? bits : 0u);
    }
}

/* Gives up to FRAME samples. */
static void give(windfuse *s, float *speech, int count)
{
    const float *dry = s->is.inputs[ACOUSTIC].end - s->missing - s->is.latency, share = s->dry_share;
    float *gains = s->work;
    if (s->is.is_wide) resample(s->is.up, gains, s->is.outputs[GAIN].end, count);
    else fill(gains, count, 0.0f);
    s->is.up = resample(s->is.up, speech, s->is.outputs[CORRECTION].end, count);
    for (int n = 0; n < count; n++)
        speech[n] = (1.0f - share) * (speech[n] + gains[n] * dry[n]) + share * dry[n];
}

void windfuse_process_with(windfuse *s, const float *acoustic, const float *contact,
                           const float *const *others, float *speech, size_t count)
{
    for (size_t done = 0; done < count;) {
        int part = count - done < FRAME ? (int)(count - done) : FRAME;
        if (s->missing < part) part = s->missing;
        if (s->silent && s->silent < part) part = s->silent;
        for (int c = 0; c < FIRST_OTHER + s->is.others; c++) {
            const float *x = c == ACOUSTIC ? acoustic : c == CONTACT ? contact : NULL;
            if (c >= FIRST_OTHER && others) x = others[c - FIRST_OTHER];
            if (x) take(s->is.inputs[c].end - s->missing, x + done, part);
            else fill(s->is.inputs[c].end - s->missing, part, 0.0f);
        }
        if (s->silent) {
            fill(speech + done, part, 0.0f);
            s->silent -= part;
        } else {
            give(s, speech + done, part);
        }
        done += (size_t)part;
        s->missing -= part;
        if (!s->missing) advance(s);
    }
}

void windfuse_process(windfuse *s, const float *acoustic, const float *contact, float *speech,
                      size_t count)
{
    windfuse_process_with(s, acoustic, contact, NULL, speech, count);
}

int windfuse_latency(const windfuse *s) { return s->is.latency; }

void windfuse_reset(windfuse *s)
{
    const size_t start = offsetof(struct windfuse, block), end = offsetof(struct windfuse, arrays);
    memset((char *)s + start, 0, end - start + sizeof(float) * s->is.signals);
    s->is.down.phase = s->is.up.phase = 0;
    s->is.down.last = s->is.down.reach;
    s->is.up.last = s->is.up.reach + NARROW_LATENCY - HOP;
    s->silent = s->is.latency;
    await_hop(s);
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
static float *reserve(struct layout *is, float *arrays, int length)
{
    is->total += (size_t)length;
    return arrays ? arrays + is->total - length : NULL;
}

static struct history reserve_history(struct layout *is, float *arrays, int length)
{
    reserve(is, arrays, length);
    return (struct history){reserve(is, arrays, 0), length};
}

static struct layout lay_out(float *arrays, long rate, int others)
{
    struct layout is = {.others = others, .is_wide = rate > SAMPLE_RATE};
    is.down = resampler_for((int32_t)rate, SAMPLE_RATE);
    is.up = resampler_for(SAMPLE_RATE, (int32_t)rate);
    const long late = (NARROW_LATENCY + is.up.reach) * rate, hop = HOP * rate;
    is.latency = (int)((late + SAMPLE_RATE - 1) / SAMPLE_RATE) + is.down.reach;
    is.treble_taps = is.is_wide ? (int)(rate / 2000 * 2 + 1) : 0;

    const int span = (int)((hop + SAMPLE_RATE - 1) / SAMPLE_RATE) + is.down.width;
    for (int c = 0; c < CHANNELS; c++) {
        if (c == TREBLE ? !is.is_wide : c >= FIRST_OTHER + others) continue;
        const int more = c == ACOUSTIC ? is.latency : c == TREBLE ? CORRELATE_UNIT : 0;
        is.inputs[c] = reserve_history(&is, arrays, span + more);
        is.heard[c] = reserve_history(&is, arrays, c == ACOUSTIC ? NARROW_LATENCY : FRAME);
    }
    /* With the latency rounded up, the output is read a few samples later than it could be. */
    for (int c = 0; c <= is.is_wide; c++)
        is.outputs[c] = reserve_history(&is, arrays, HOP + is.up.width + 8);
    is.combiner_states = reserve(&is, arrays, others * COMBINER_STATE);
    is.signals = is.total;
    is.down.bank = reserve(&is, arrays, (is.down.rows + 1) * is.down.width);
    is.up.bank = reserve(&is, arrays, (is.up.rows + 1) * is.up.width);
    is.treble_filter = reserve(&is, arrays, is.treble_taps);
    return is;
}

size_t windfuse_size_with(long sample_rate, int others)
{
    if (sample_rate < 8000 || sample_rate > 192000 || others < 0 || others > MOST_OTHERS) return 0;
    const size_t floats = lay_out(NULL, sample_rate, others).total;
    return sizeof(void *) + sizeof(struct windfuse) + sizeof(float) * floats;
}

windfuse *windfuse_init_with(void *memory, long sample_rate, int others)
{
    if (!memory || !windfuse_size_with(sample_rate, others)) return NULL;
    /* The caller aligns for a float, and pointers may need more. */
    struct windfuse *s = (void *)((char *)memory + (uintptr_t)memory % sizeof(void *));
    s->is = lay_out(s->arrays, sample_rate, others);
    design_bank(&s->is.down);
    design_bank(&s->is.up);
    design_high_pass(s->is.treble_filter, s->is.treble_taps, sample_rate);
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
