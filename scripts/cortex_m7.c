/* Runs a stream on QEMU's mps2-an500 board, and counts its instructions and its stack.
 * Through semihosting, it reads hops of both channels from input.f32 and writes output.f32. */

#include <stdint.h>
#include <stdio.h>

#include "settings.h"
#include "windfuse.h"

#define COPROCESSOR_ACCESS (*(volatile uint32_t *)0xE000ED88)
#define TIMER ((volatile uint32_t *)0x40000000) /* Control, a value that falls, and its reload. */

enum { COUNT = HOP * (RATE / SAMPLE_RATE), KNOWN_TURNS = 1000000, WATCHED_WORDS = 4096 };
static const uint32_t unused = 0xA5A5A5A5u;

void _start(void);

static void reset(void)
{
    COPROCESSOR_ACCESS |= 0xFu << 20; /* The floating-point unit. */
    __asm__ volatile("dsb; isb");
    _start();
}

__attribute__((section(".vectors"), used)) static const struct {
    uint32_t stack;
    void (*reset)(void);
} vectors = {0x20400000, reset};

int main(void)
{
    static float channels[2][COUNT], speech[COUNT];
    windfuse *stream = windfuse_create(RATE);
    FILE *input = fopen("input.f32", "rb"), *output = fopen("output.f32", "wb");
    if (!stream || !input || !output) return 1;

    /* With -icount the clock runs by instructions. A loop of two of them gives the scale. */
    TIMER[2] = TIMER[1] = UINT32_MAX;
    TIMER[0] = 1;
    uint32_t turns = KNOWN_TURNS, start = TIMER[1];
    __asm__ volatile("1: subs %0, #1; bne 1b" : "+r"(turns) : : "cc", "memory");
    double per_tick = 2.0 * KNOWN_TURNS / (start - TIMER[1]), instructions = 0;

    volatile uint32_t *stack;
    __asm__ volatile("mov %0, sp" : "=r"(stack));
    int deepest = 0;
    while (fread(channels, sizeof channels, 1, input)) {
        for (int depth = 1; depth <= WATCHED_WORDS; depth++) stack[-depth] = unused;
        start = TIMER[1];
        windfuse_process(stream, channels[0], channels[1], speech, COUNT);
        uint32_t ticks = start - TIMER[1];
        for (int depth = deepest + 1; depth <= WATCHED_WORDS; depth++)
            if (stack[-depth] != unused) deepest = depth;
        instructions += per_tick * ticks;
        fwrite(speech, sizeof speech, 1, output);
    }
    printf("%.0f %lu %d %d\n", instructions, (unsigned long)windfuse_size(RATE), 4 * deepest,
           windfuse_latency(stream));
    return fclose(output);
}
