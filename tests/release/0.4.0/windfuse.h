/* Speech from an acoustic and a contact microphone, without wind and other noise.
 *
 * Compile windfuse.c as C99 or later, and link libm:
 *
 *     cc -O3 -march=native -c windfuse.c
 *
 * There is no global state. Streams are independent, and each is for one thread at a time.
 */
#ifndef WINDFUSE_H
#define WINDFUSE_H

#include <stddef.h>

#ifdef __cplusplus
extern "C" {
#endif

typedef struct windfuse windfuse;

/* Returns a new stream, or NULL if the rate is not from 8000 to 192000 or memory has run out.
 * Nothing is allocated later. */
windfuse *windfuse_create(long sample_rate);
void windfuse_destroy(windfuse *stream);

/* The same without a heap. `memory` is aligned for a float, holds windfuse_size bytes, and stays
 * the caller's, in its place. For another rate, these return 0 and NULL. */
size_t windfuse_size(long sample_rate);
windfuse *windfuse_init(void *memory, long sample_rate);

/* Takes any number of samples, at any level, and gives as many, windfuse_latency samples late.
 * `speech` may be one of the inputs. A NULL `contact` is silence. NaN and infinity count as 0. */
void windfuse_process(windfuse *stream, const float *acoustic, const float *contact, float *speech,
                      size_t count);
int windfuse_latency(const windfuse *stream);

/* The same calls for up to 7 `others`: more microphones that hear the same talker. They add no
 * delay, and the voice comes out as `acoustic` hears it. NULL, for one or for all, is silence. */
windfuse *windfuse_create_with(long sample_rate, int others);
size_t windfuse_size_with(long sample_rate, int others);
windfuse *windfuse_init_with(void *memory, long sample_rate, int others);
void windfuse_process_with(windfuse *stream, const float *acoustic, const float *contact,
                           const float *const *others, float *speech, size_t count);

/* Forgets all that the stream has heard, and keeps its settings. */
void windfuse_reset(windfuse *stream);

/* The settings may change at any time. Each returns 0, or -1 if it refuses and changes nothing. */

/* Keeps that much of the input, from 0 dB up. INFINITY, the default, is no limit. */
int windfuse_set_max_attenuation(windfuse *stream, float decibels);

/* 1 removes other people's voices too, and needs a sensor. 0 keeps them. A network that was not
 * trained for it refuses 1. Whether the background stays is fixed by the export. */
int windfuse_keep_wearer(windfuse *stream, int wearer_alone);

#ifdef __cplusplus
}
#endif

#endif
