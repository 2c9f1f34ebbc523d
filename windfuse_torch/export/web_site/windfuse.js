// Wind and noise reduction for the browser. Keep windfuse.wasm beside this file.
// The same file runs on the page and, loaded by createNode, in the AudioWorklet.

const BLOCK = 4096; // Samples in each of the buffers that the C library reads and writes.
const MOST_OTHERS = 7;
let download;

/** Fetches the WebAssembly module's bytes, once. */
export function load() {
  download ??= fetch(new URL("windfuse.wasm", import.meta.url))
    .then((reply) => {
      if (!reply.ok) throw new Error(`windfuse.wasm did not load: status ${reply.status}`);
      return reply.arrayBuffer();
    })
    .catch((error) => {
      download = undefined;
      throw error;
    });
  return download;
}

/** Cleans each of `microphones` with the help of the others, and of the sensor on `contact`. */
export class Stream {
  #c;
  #streams;
  #inputs;
  #others;
  #output;

  constructor(bytes, sampleRate, { microphones = [0], contact = null, keep, maxAttenuation } = {}) {
    this.channels = contact === null ? [...microphones] : [...microphones, contact];
    if (!microphones.length) throw new RangeError("at least one channel must be a microphone");
    if (new Set(this.channels).size < this.channels.length) {
      throw new RangeError("a channel can have only one role");
    }
    // An instance of its own, so that the garbage collector frees all of a stream's memory.
    const c = (this.#c = new WebAssembly.Instance(new WebAssembly.Module(bytes)).exports);
    c._initialize();
    const others = Math.min(MOST_OTHERS, microphones.length - 1);
    this.#streams = microphones.map(() => {
      const stream = Number.isInteger(sampleRate) && c.windfuse_create_with(sampleRate, others);
      if (!stream) throw new RangeError(`cannot run at ${sampleRate} Hz`);
      const wearer = ["voices", "wearer"].indexOf(keep);
      if (keep !== undefined && (wearer < 0 || c.windfuse_keep_wearer(stream, wearer))) {
        throw new RangeError(`this model cannot keep "${keep}"`);
      }
      if (c.windfuse_set_max_attenuation(stream, maxAttenuation ?? Infinity)) {
        throw new RangeError(`maxAttenuation must be 0 dB or more, got ${maxAttenuation}`);
      }
      return stream;
    });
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
  const { length, sampleRate } = sound;
  const inputs = channelsOf(sound);
  options.microphones ??= [...inputs.keys()].filter((channel) => channel !== options.contact);
  const stream = new Stream(await load(), sampleRate, options);
  const absent = stream.channels.find((channel) => !inputs[channel]);
  if (absent !== undefined) throw new RangeError(`the sound has no channel ${absent}`);

  const numberOfChannels = options.microphones.length;
  const result = new AudioBuffer({ length, sampleRate, numberOfChannels });
  const slice = (channels, start, end) => channels.map((each) => each.subarray(start, end));
  const early = options.microphones.map(() => new Float32Array(stream.latency));
  stream.process(inputs, early);
  for (let start = 0; start < length; start += BLOCK) {
    const ahead = slice(inputs, start + stream.latency);
    stream.process(ahead, slice(channelsOf(result), start, start + BLOCK));
    onProgress?.(Math.min(1, (start + BLOCK) / length));
    await breathe();
    signal?.throwIfAborted();
  }
  return result;
}

export function channelsOf(sound) {
  return Array.from({ length: sound.numberOfChannels }, (_, index) => sound.getChannelData(index));
}

/** Lets the page draw. A timer would slow to once a second in a hidden tab. */
function breathe() {
  const { port1, port2 } = new MessageChannel();
  port2.postMessage(null);
  return new Promise((resolve) => (port1.onmessage = resolve)).then(() => port1.close());
}

/** Returns an AudioWorkletNode with an output channel for each microphone, `latency` s late. */
export async function createNode(context, options = {}) {
  const [bytes] = await Promise.all([load(), context.audioWorklet.addModule(import.meta.url)]);
  // A mistake is thrown here, since in the worklet it would only be silence.
  const { latency } = new Stream(bytes, context.sampleRate, options);
  const node = new AudioWorkletNode(context, "windfuse", {
    outputChannelCount: [options.microphones?.length ?? 1],
    processorOptions: { bytes, options },
  });
  return Object.assign(node, { latency: latency / context.sampleRate });
}

globalThis.registerProcessor?.(
  "windfuse",
  class extends AudioWorkletProcessor {
    constructor({ processorOptions: { bytes, options } }) {
      super();
      this.stream = new Stream(bytes, sampleRate, options);
    }

    process([inputs], [outputs]) {
      this.stream.process(inputs, outputs);
      return true;
    }
  },
);
