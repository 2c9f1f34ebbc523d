// Wind and noise reduction for the browser. Keep the .wasm files beside this one.
// The same file runs on the page and, loaded by createNode, in the AudioWorklet.

/** The values of `keep` that this export serves. The first is the default. */
export const KEEP = ["voices", "wearer"];

const BLOCK = 4096; // Samples in each of the buffers that the C library reads and writes.
const MOST_OTHERS = 7;
const MOST_NODE_CHANNELS = 32; // What the Web Audio API promises, and browsers give.
const LARGEST_SAMPLE = 1e10; // Its square, summed over a frame, still fits in a float.
const DEFAULTS = { microphones: [0], contact: null, combine: false, keep: undefined, maxAttenuation: null };
const downloads = new Map();

/** Fetches the bytes of the WebAssembly module that serves `keep`, once. */
export function load(keep) {
  const isSecond = keep === "background" && KEEP.indexOf(keep) > 0;
  const name = isSecond ? "windfuse-background.wasm" : "windfuse.wasm";
  if (!downloads.has(name)) {
    const download = fetch(new URL(name, import.meta.url)).then((reply) => {
      if (!reply.ok) throw new Error(`${name} did not load: status ${reply.status}`);
      return reply.arrayBuffer();
    });
    downloads.set(name, download);
    download.catch(() => downloads.delete(name));
  }
  return downloads.get(name);
}

/** Returns the options with their defaults, and the `channels` that they use, the sensor's last. */
function checked(options) {
  const settings = { ...DEFAULTS };
  for (const [name, value] of Object.entries(options)) {
    if (!Object.hasOwn(DEFAULTS, name)) {
      throw new RangeError(`there is no option "${name}"; there are ${Object.keys(DEFAULTS).join(", ")}`);
    }
    if (value !== undefined) settings[name] = value;
  }
  const { microphones, contact, combine, maxAttenuation } = settings;
  if (!Array.isArray(microphones) && !ArrayBuffer.isView(microphones)) {
    throw new RangeError(`microphones must be a list of channels, got ${microphones}`);
  }
  if (!microphones.length) throw new RangeError("at least one channel must be a microphone");
  const channels = contact === null ? [...microphones] : [...microphones, contact];
  for (const channel of channels) {
    if (!Number.isInteger(channel) || channel < 0) {
      throw new RangeError(`a channel must be a whole number from 0 up, got ${JSON.stringify(channel)}`);
    }
  }
  if (new Set(channels).size < channels.length) throw new RangeError("a channel can have only one role");
  if (typeof combine !== "boolean") throw new RangeError(`combine must be true or false, got ${combine}`);
  if (maxAttenuation !== null && !(typeof maxAttenuation === "number" && maxAttenuation >= 0)) {
    const given = `${typeof maxAttenuation} ${maxAttenuation}`;
    throw new RangeError(`maxAttenuation must be 0 dB or more, or null for no limit, got the ${given}`);
  }
  return { ...settings, microphones: [...microphones], channels };
}

/** Throws unless `channels` is a list with a Float32Array for each channel that it has. */
function checkChannels(name, channels) {
  if (!Array.isArray(channels) || !channels.every((each) => each == null || each instanceof Float32Array)) {
    throw new TypeError(`${name} must be a list with a Float32Array for each channel, such as [samples]`);
  }
}

/** Sets what a C stream keeps, and returns whether its network can do that. */
function setKeep(c, stream, keep) {
  if (keep === undefined) return true;
  if (c.keeps_background()) return keep === "background";
  const wearer = ["voices", "wearer"].indexOf(keep);
  return wearer >= 0 && c.windfuse_keep_wearer(stream, wearer) === 0;
}

/** A running enhancement of each of `microphones`, with the help of the sensor on `contact`. */
export class Stream {
  #c;
  #streams;
  #inputs;
  #others;
  #output;

  constructor(bytes, sampleRate, options = {}) {
    const { microphones, contact, channels, combine, keep, maxAttenuation } = checked(options);
    /** The input channels that it reads. */
    this.channels = channels;
    // An instance of its own, so that the garbage collector frees all of a stream's memory.
    const c = (this.#c = new WebAssembly.Instance(new WebAssembly.Module(bytes)).exports);
    c._initialize();
    const others = combine ? Math.min(MOST_OTHERS, microphones.length - 1) : 0;
    this.#streams = microphones.map(() => {
      const stream = Number.isInteger(sampleRate) && c.windfuse_create_with(sampleRate, others);
      if (!stream) throw new RangeError(`cannot run at ${sampleRate} Hz`);
      if (!setKeep(c, stream, keep)) throw new RangeError(`this model cannot keep "${keep}"`);
      c.windfuse_set_max_attenuation(stream, maxAttenuation ?? Infinity);
      return stream;
    });
    if ((keep ?? KEEP[0]) === "wearer" && contact === null && !globalThis.registerProcessor) {
      console.warn('windfuse: without `contact`, keep: "wearer" cannot tell the wearer from others');
    }
    this.#inputs = this.channels.map(() => c.malloc(4 * BLOCK));
    this.#others = microphones.map((_, own) => {
      const pointers = this.#inputs.filter((_, index) => index !== own).slice(0, others);
      const place = c.malloc(4 * MOST_OTHERS);
      new Uint32Array(c.memory.buffer, place, others).set(pointers);
      return place;
    });
    this.#output = c.malloc(4 * BLOCK);
    /** In samples. */
    this.latency = c.windfuse_latency(this.#streams[0]);
  }

  /** Fills a Float32Array in `outputs` for each microphone. What `inputs` lacks is silence. */
  process(inputs, outputs) {
    checkChannels("inputs", inputs);
    checkChannels("outputs", outputs);
    if (!this.#streams.every((_, index) => outputs[index])) {
      throw new RangeError(`outputs must have a channel for each microphone: ${this.#streams.length}`);
    }
    const heap = new Float32Array(this.#c.memory.buffer);
    const contact = this.#inputs[this.#streams.length] ?? 0;
    for (let start = 0; start < outputs[0].length; start += BLOCK) {
      const count = Math.min(BLOCK, outputs[0].length - start);
      this.channels.forEach((channel, index) => {
        const at = this.#inputs[index] / 4;
        heap.fill(0, at, at + count).set(inputs[channel]?.subarray(start, start + count) ?? [], at);
      });
      this.#streams.forEach((stream, index) => {
        const sources = [this.#inputs[index], contact, this.#others[index]];
        this.#c.windfuse_process_with(stream, ...sources, this.#output, count);
        outputs[index].set(heap.subarray(this.#output / 4, this.#output / 4 + count), start);
      });
    }
  }
}

/** Returns an AudioBuffer with the cleaned microphones of `sound`, as long and in step with it. */
export async function enhance(sound, { onProgress, signal, ...options } = {}) {
  if (!sound?.getChannelData) throw new TypeError("enhance takes an AudioBuffer; for bare samples, use Stream");
  const { length, sampleRate } = sound;
  const inputs = channelsOf(sound);
  options.microphones ??= [...inputs.keys()].filter((channel) => channel !== options.contact);
  for (const channel of checked(options).channels) {
    if (!inputs[channel]) throw new RangeError(`the sound has no channel ${channel}`);
    const wild = inputs[channel].findIndex((sample) => !(Math.abs(sample) < LARGEST_SAMPLE));
    if (wild >= 0) throw new RangeError(`the sound has NaN or infinite samples at ${(wild / sampleRate).toFixed(2)} s`);
  }
  const stream = new Stream(await load(options.keep), sampleRate, options);

  const numberOfChannels = options.microphones.length;
  const result = new AudioBuffer({ length, sampleRate, numberOfChannels });
  const slice = (channels, start, end) => channels.map((each) => each.subarray(start, end));
  const early = options.microphones.map(() => new Float32Array(stream.latency));
  stream.process(inputs, early);
  for (let start = 0; start < length; start += BLOCK) {
    const ahead = slice(inputs, start + stream.latency);
    stream.process(ahead, slice(channelsOf(result), start, start + BLOCK));
    onProgress?.(Math.min(1, (start + BLOCK) / length));
    await yieldToPage();
    signal?.throwIfAborted();
  }
  return result;
}

/** Returns the Float32Array of each channel of an AudioBuffer. */
export function channelsOf(sound) {
  return Array.from({ length: sound.numberOfChannels }, (_, index) => sound.getChannelData(index));
}

/** Yields to the event loop, so that the page can draw. A timer would slow to once a second in a hidden tab. */
function yieldToPage() {
  const { port1, port2 } = new MessageChannel();
  port2.postMessage(null);
  return new Promise((resolve) => (port1.onmessage = resolve)).then(() => port1.close());
}

/**
 * Returns an AudioWorkletNode with an output channel for each microphone, `latency` s late.
 * Its `close()` ends it. It fires an "error" event if its input lacks a channel that it needs.
 */
export async function createNode(context, options = {}) {
  const { microphones, channels } = checked(options);
  if (Math.max(...channels) >= MOST_NODE_CHANNELS) {
    throw new RangeError(`a node has no channel ${Math.max(...channels)}`);
  }
  const [bytes] = await Promise.all([load(options.keep), context.audioWorklet.addModule(import.meta.url)]);
  // A mistake is thrown here, since in the worklet it would only be silence.
  const { latency } = new Stream(bytes, context.sampleRate, options);
  const node = new AudioWorkletNode(context, "windfuse", {
    outputChannelCount: [microphones.length],
    processorOptions: { bytes, options },
  });
  node.port.onmessage = ({ data: message }) => {
    const error = new RangeError(message);
    const event = new ErrorEvent("error", { error, message, cancelable: true });
    if (node.dispatchEvent(event)) reportError(error); // Unless a listener has dealt with it.
  };
  const close = () => {
    node.port.postMessage("close");
    node.disconnect();
  };
  return Object.assign(node, { latency: latency / context.sampleRate, close });
}

globalThis.registerProcessor?.(
  "windfuse",
  class extends AudioWorkletProcessor {
    #stream;
    #hasReported = false;

    constructor({ processorOptions: { bytes, options } }) {
      super();
      this.#stream = new Stream(bytes, sampleRate, options);
      this.port.onmessage = () => {
        this.#stream = undefined;
        this.port.close();
      };
    }

    /** Returning false lets the browser stop calling, and collect the node. */
    process([inputs], [outputs]) {
      if (!this.#stream) return false;
      if (!this.#hasReported) this.#reportAbsentChannel(inputs);
      this.#stream.process(inputs, outputs);
      return true;
    }

    /** A source that has not started, or has ended, gives one silent channel, which is no fault. */
    #reportAbsentChannel(inputs) {
      const absent = this.#stream.channels.find((channel) => !inputs[channel]);
      if (absent === undefined || !inputs.some((samples) => samples.some(Boolean))) return;
      this.port.postMessage(`the input has no channel ${absent}; its last is ${inputs.length - 1}`);
      this.#hasReported = true;
    }
  },
);
