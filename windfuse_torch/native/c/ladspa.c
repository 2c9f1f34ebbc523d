/* Streams as LADSPA plug-ins. The few types of that interface are declared here, so that
 * building them takes nothing but a compiler. */

#include <math.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "settings.h"
#include "windfuse.h"

enum { INPUT = 1, OUTPUT = 2, CONTROL = 4, AUDIO = 8 };
enum { BOUNDED = 3, TOGGLED = 4, STARTS_AT_MAXIMUM = 0x140, STARTS_AT_0 = 0x200, STARTS_AT_1 = 0x240 };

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
    const void *data;
    void *(*instantiate)(const struct descriptor *, unsigned long);
    void (*connect_port)(void *, unsigned long, float *);
    void (*activate)(void *);
    void (*run)(void *, unsigned long);
    void (*run_adding)(void *, unsigned long);
    void (*set_run_adding_gain)(void *, float);
    void (*deactivate)(void *);
    void (*cleanup)(void *);
};

/* A plug-in's ports are its microphones, its sensor if it has one, its outputs, and these. */
enum { ATTENUATION, WEARER, LATENCY, CONTROLS };
enum { MOST_MICROPHONES = 2, MOST_PORTS = 2 * MOST_MICROPHONES + CONTROLS, CHUNK = 256 };
#define NO_LIMIT 100.0f

/* Output n is a stream whose reference is microphone n. */
struct shape {
    int microphones, sensors, outputs;
};

struct plugin {
    struct shape shape;
    windfuse *streams[MOST_MICROPHONES];
    float *ports[MOST_PORTS], **outputs, **controls;
    int has_warned;
};

static void cleanup(void *handle)
{
    for (int n = 0; n < MOST_MICROPHONES; n++) windfuse_destroy(((struct plugin *)handle)->streams[n]);
    free(handle);
}

static void *instantiate(const struct descriptor *descriptor, unsigned long rate)
{
    if (!windfuse_size((long)rate)) {
        fprintf(stderr, "windfuse: the sample rate must be from 8000 to 192000, got %lu\n", rate);
        return NULL;
    }
    struct plugin *plugin = calloc(1, sizeof *plugin);
    if (!plugin) return NULL;
    const struct shape shape = plugin->shape = *(const struct shape *)descriptor->data;
    plugin->outputs = plugin->ports + shape.microphones + shape.sensors;
    plugin->controls = plugin->outputs + shape.outputs;
    for (int n = 0; n < shape.outputs; n++) {
        if ((plugin->streams[n] = windfuse_create_with((long)rate, shape.microphones - 1))) continue;
        cleanup(plugin);
        return NULL;
    }
    return plugin;
}

/* Hosts differ in when they read it: some do before the first run. */
static void report_latency(struct plugin *plugin)
{
    float *port = plugin->controls[LATENCY];
    if (port) *port = (float)windfuse_latency(plugin->streams[0]);
}

static void connect_port(void *handle, unsigned long port, float *location)
{
    if (port < MOST_PORTS) ((struct plugin *)handle)->ports[port] = location;
}

static void activate(void *handle)
{
    struct plugin *plugin = handle;
    for (int n = 0; n < plugin->shape.outputs; n++) windfuse_reset(plugin->streams[n]);
    report_latency(plugin);
}

/* A host cannot be told that a control is refused, so its user is, once. */
static void warn_of_wearer(struct plugin *plugin, const char *cause)
{
    if (!plugin->has_warned) fprintf(stderr, "windfuse: \"Wearer alone\" has no effect: %s\n", cause);
    plugin->has_warned = 1;
}

static void run(void *handle, unsigned long count)
{
    struct plugin *plugin = handle;
    const struct shape shape = plugin->shape;
    float **inputs = plugin->ports, limit = *plugin->controls[ATTENUATION];
    limit = limit < 0.0f ? 0.0f : limit < NO_LIMIT ? limit : INFINITY;
    const int wearer_alone = *plugin->controls[WEARER] > 0.0f;
    for (int n = 0; n < shape.outputs; n++) {
        windfuse_set_max_attenuation(plugin->streams[n], limit);
        if (windfuse_keep_wearer(plugin->streams[n], wearer_alone))
            warn_of_wearer(plugin, "the exported network was not trained for it");
    }
    if (wearer_alone && !shape.sensors) warn_of_wearer(plugin, "this plug-in has no sensor");
    const float *sensor = shape.sensors ? inputs[shape.microphones] : NULL;
    for (unsigned long at = 0; at < count; at += CHUNK) {
        /* An output may be an input's memory, which the second stream has yet to read. */
        float speech[MOST_MICROPHONES][CHUNK];
        const size_t part = count - at < CHUNK ? count - at : CHUNK;
        for (int n = 0; n < shape.outputs; n++) {
            const float *other = inputs[shape.microphones - 1 - n] + at;
            windfuse_process_with(plugin->streams[n], inputs[n] + at, sensor ? sensor + at : NULL,
                                  &other, speech[n], part);
        }
        for (int n = 0; n < shape.outputs; n++)
            memcpy(plugin->outputs[n] + at, speech[n], sizeof(float) * part);
    }
    report_latency(plugin);
}

/* Each plug-in takes as many ports from the end as it has. */
static const struct range ranges[MOST_PORTS] = {
    [MOST_PORTS - CONTROLS + ATTENUATION] = {BOUNDED | STARTS_AT_MAXIMUM, 0.0f, NO_LIMIT},
    {TOGGLED | (KEEP_WEARER ? STARTS_AT_1 : STARTS_AT_0), 0.0f, 1.0f},
    {STARTS_AT_0, 0.0f, 0.0f},
};
enum { IN = INPUT | AUDIO, OUT = OUTPUT | AUDIO, SET = INPUT | CONTROL, READ = OUTPUT | CONTROL };
static const int kinds[][MOST_PORTS] = {[1] = {IN, IN, IN, OUT, SET, SET, READ},
                                        [2] = {IN, IN, OUT, OUT, SET, SET, READ}};

/* The numbers are not registered: hosts find a plug-in by its file and label. None claims to be
 * hard real-time, which asks for a time in proportion to the count. Work comes in hops of 16 ms. */
#define PLUGIN(number, suffix, what, mics, sensors, outs, ...)                                     \
    {.id = 0x574655 + number, .label = "windfuse" suffix, .name = "windfuse: " what,               \
     .maker = "windfuse_torch", .copyright = "MIT; the shipped weights are CC BY 4.0",             \
     .data = &(const struct shape){mics, sensors, outs},                                           \
     .port_count = mics + sensors + outs + CONTROLS,                                               \
     .port_kinds = kinds[outs] + MOST_PORTS - (mics + sensors + outs + CONTROLS),                  \
     .port_ranges = ranges + MOST_PORTS - (mics + sensors + outs + CONTROLS),                      \
     .port_names = (const char *const[]){__VA_ARGS__, "Attenuation limit (dB)", "Wearer alone",    \
                                         "latency"},                                               \
     .instantiate = instantiate, .connect_port = connect_port, .activate = activate, .run = run,   \
     .cleanup = cleanup}

static const struct descriptor plugins[] = {
    PLUGIN(0, "", "speech from an acoustic and a contact microphone", 1, 1, 1,
           "Acoustic", "Contact", "Speech"),
    PLUGIN(1, "_mono", "speech from one microphone", 1, 0, 1, "Acoustic", "Speech"),
    PLUGIN(2, "_stereo", "speech from two microphones, in stereo", 2, 0, 2,
           "Left", "Right", "Left speech", "Right speech"),
    PLUGIN(3, "_headset", "speech from two microphones and a contact microphone", 2, 1, 1,
           "Acoustic", "Other", "Contact", "Speech"),
};

#ifdef _WIN32
__declspec(dllexport)
#else
__attribute__((visibility("default")))
#endif
const struct descriptor *ladspa_descriptor(unsigned long index)
{
    return index < sizeof plugins / sizeof *plugins ? plugins + index : NULL;
}
