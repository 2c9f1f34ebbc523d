/* A stream as a LADSPA plug-in. The few types of that interface are declared here, so that
 * building it takes nothing but a compiler. */

#include <math.h>
#include <stdio.h>
#include <stdlib.h>

#include "settings.h"
#include "windfuse.h"

enum { INPUT = 1, OUTPUT = 2, CONTROL = 4, AUDIO = 8 };
enum { BOUNDED = 3, TOGGLED = 4, STARTS_AT_MAXIMUM = 0x140, STARTS_AT_0 = 0x200, STARTS_AT_1 = 0x240 };
enum { HARD_REAL_TIME = 4 };

struct range {
    int hints;
    float lowest, highest;
};

struct descriptor {
    unsigned long id;
    const char *label;
    int properties;
    const char *name, *maker, *copyright;
    unsigned long port_count;
    const int *port_kinds;
    const char *const *port_names;
    const struct range *port_ranges;
    void *data;
    void *(*instantiate)(const struct descriptor *, unsigned long);
    void (*connect_port)(void *, unsigned long, float *);
    void (*activate)(void *);
    void (*run)(void *, unsigned long);
    void (*run_adding)(void *, unsigned long);
    void (*set_run_adding_gain)(void *, float);
    void (*deactivate)(void *);
    void (*cleanup)(void *);
};

enum { ACOUSTIC, CONTACT, SPEECH, ATTENUATION, WEARER, LATENCY, PORTS };
#define NO_LIMIT 100.0f

struct plugin {
    windfuse *stream;
    float *ports[PORTS];
};

static void *instantiate(const struct descriptor *descriptor, unsigned long rate)
{
    (void)descriptor;
    if (!windfuse_size((long)rate)) {
        fprintf(stderr, "windfuse: the sample rate must be 16000 or 48000, got %lu\n", rate);
        return NULL;
    }
    struct plugin *plugin = calloc(1, sizeof *plugin + windfuse_size((long)rate));
    if (plugin) plugin->stream = windfuse_init(plugin + 1, (long)rate);
    return plugin;
}

/* Hosts differ in when they read it: some do before the first run. */
static void report_latency(struct plugin *plugin)
{
    if (plugin->ports[LATENCY]) *plugin->ports[LATENCY] = (float)windfuse_latency(plugin->stream);
}

static void connect_port(void *handle, unsigned long port, float *location)
{
    if (port < PORTS) ((struct plugin *)handle)->ports[port] = location;
}

static void activate(void *handle)
{
    windfuse_reset(((struct plugin *)handle)->stream);
    report_latency(handle);
}

static void run(void *handle, unsigned long count)
{
    windfuse *stream = ((struct plugin *)handle)->stream;
    float **ports = ((struct plugin *)handle)->ports, limit = *ports[ATTENUATION];
    windfuse_set_max_attenuation(stream, limit < 0.0f ? 0.0f : limit < NO_LIMIT ? limit : INFINITY);
    windfuse_keep_wearer(stream, *ports[WEARER] > 0.0f);
    windfuse_process(stream, ports[ACOUSTIC], ports[CONTACT], ports[SPEECH], count);
    report_latency(handle);
}

static const int kinds[PORTS] = {INPUT | AUDIO,   INPUT | AUDIO,   OUTPUT | AUDIO,
                                 INPUT | CONTROL, INPUT | CONTROL, OUTPUT | CONTROL};
static const char *const names[PORTS] = {
    "Acoustic", "Contact", "Speech", "Attenuation limit (dB)", "Wearer alone", "latency"};
static const struct range ranges[PORTS] = {
    [ATTENUATION] = {BOUNDED | STARTS_AT_MAXIMUM, 0.0f, NO_LIMIT},
    [WEARER] = {TOGGLED | (KEEP_WEARER ? STARTS_AT_1 : STARTS_AT_0), 0.0f, 1.0f},
    [LATENCY] = {STARTS_AT_0, 0.0f, 0.0f},
};

static const struct descriptor windfuse_descriptor = {
    .id = 0x574655, /* Not registered. Hosts find the plug-in by its file and label. */
    .label = "windfuse",
    .properties = HARD_REAL_TIME,
    .name = "windfuse: speech from an acoustic and a contact microphone",
    .maker = "windfuse_torch",
    .copyright = "MIT; the shipped weights are CC BY 4.0",
    .port_count = PORTS,
    .port_kinds = kinds,
    .port_names = names,
    .port_ranges = ranges,
    .instantiate = instantiate,
    .connect_port = connect_port,
    .activate = activate,
    .run = run,
    .cleanup = free,
};

__attribute__((visibility("default"))) const struct descriptor *ladspa_descriptor(unsigned long index)
{
    return index == 0 ? &windfuse_descriptor : NULL;
}
