/* Enhances raw 32-bit floats, from two interleaved channels to one, in line with the input.
 *
 *     cc -O3 -march=native example.c windfuse.c -lm -o example
 *     sox noisy.wav -t f32 -r 48000 - | ./example 48000 | sox -t f32 -r 48000 -c 1 - clean.wav
 */

#include <stdio.h>
#include <stdlib.h>
#ifdef _WIN32
#include <fcntl.h>
#include <io.h>
#endif

#include "windfuse.h"

enum { CHUNK = 160 };

int main(int argc, char **argv)
{
    windfuse *stream = argc == 2 ? windfuse_create(atol(argv[1])) : NULL;
    if (!stream) {
        fputs("usage: example RATE <two_channels.f32 >speech.f32, at 8000 to 192000 Hz\n", stderr);
        return 2;
    }
#ifdef _WIN32 /* Text mode would take samples for the ends of lines and of the file. */
    _setmode(_fileno(stdin), _O_BINARY);
    _setmode(_fileno(stdout), _O_BINARY);
#endif
    float pairs[CHUNK][2], acoustic[CHUNK], contact[CHUNK], speech[CHUNK];
    size_t early = (size_t)windfuse_latency(stream), held = early;
    while (held) {
        size_t heard = fread(pairs, sizeof pairs[0], CHUNK, stdin), count = heard;
        if (!heard) { /* Silence pushes out what the stream still holds. */
            count = held < CHUNK ? held : CHUNK;
            held -= count;
        }
        for (size_t n = 0; n < count; n++) {
            acoustic[n] = heard ? pairs[n][0] : 0.0f;
            contact[n] = heard ? pairs[n][1] : 0.0f;
        }
        windfuse_process(stream, acoustic, contact, speech, count);
        size_t skipped = early < count ? early : count;
        early -= skipped;
        fwrite(speech + skipped, sizeof(float), count - skipped, stdout);
    }
    windfuse_destroy(stream);
    return fflush(stdout) || ferror(stdout) || ferror(stdin);
}
