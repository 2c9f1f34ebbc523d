// Reading, writing and drawing an AudioBuffer.

import { channelsOf } from "./windfuse.js";

const TOP_HERTZ = 8000;
const RANGE_DB = 70;
const COLOURS = [[8, 8, 24], [80, 18, 123], [183, 55, 121], [252, 137, 97], [252, 253, 191]];

/** Returns the rate and the length in bytes that a WAV or FLAC file states, where it does. */
function readHeader(bytes) {
  const view = new DataView(bytes);
  const tag = (at) => String.fromCharCode(...new Uint8Array(bytes.slice(at, at + 4)));
  if (tag(0) === "fLaC") return { rate: view.getUint32(18) >>> 12 };
  const found = {};
  for (let at = 12; tag(8) === "WAVE" && at + 16 <= bytes.byteLength; ) {
    const size = view.getUint32(at + 4, true);
    if (tag(at) === "fmt ") found.rate = view.getUint32(at + 12, true);
    // A file that was written to a pipe has a size of 2 GB or more in place of its own.
    if (tag(at) === "data") return { ...found, end: size < 0x7fff0000 ? at + 8 + size : 0 };
    at += 8 + size + (size % 2);
  }
  return found;
}

/** Browsers resample what they decode, so this asks for the file's own rate where it is known. */
export async function decode(file) {
  const bytes = await file.arrayBuffer();
  const { rate, end } = readHeader(bytes);
  const context = new OfflineAudioContext(1, 1, rate >= 8000 && rate <= 192000 ? rate : 48000);
  return { sound: await context.decodeAudioData(bytes), isCutOff: end > file.size };
}

/** 32-bit floats, which neither clip nor add noise. */
export function encodeWav(sound) {
  const channels = channelsOf(sound);
  const samples = new Float32Array(sound.length * channels.length);
  channels.forEach((channel, index) => {
    for (let n = 0; n < channel.length; n++) samples[n * channels.length + index] = channel[n];
  });
  const [rate, frameBytes, size] = [sound.sampleRate, 4 * channels.length, samples.byteLength];
  const longs = (...values) => new Uint32Array(values);
  const shorts = (...values) => new Uint16Array(values);
  const format = [shorts(3, channels.length), longs(rate, rate * frameBytes), shorts(frameBytes, 32, 0)];
  const header = ["RIFF", longs(38 + size), "WAVEfmt ", longs(18), ...format, "data", longs(size)];
  return new Blob([...header, samples], { type: "audio/wav" });
}

/** In place, for a power of two. The result's order is that of the reversed bits of its index. */
function fft(real, imaginary) {
  for (let half = real.length / 2; half >= 1; half /= 2) {
    for (let k = 0; k < half; k++) {
      const [cos, sin] = [Math.cos((Math.PI * k) / half), -Math.sin((Math.PI * k) / half)];
      for (let a = k, b = k + half; b < real.length; a += 2 * half, b += 2 * half) {
        const x = real[a] - real[b];
        const y = imaginary[a] - imaginary[b];
        real[a] += real[b];
        imaginary[a] += imaginary[b];
        real[b] = x * cos - y * sin;
        imaginary[b] = x * sin + y * cos;
      }
    }
  }
}

/** Returns decibels, row by row. Wind lies under 1 kHz, which a linear axis would hide. */
function spectrogram(sound, { width, height }) {
  const bits = Math.round(Math.log2(0.032 * sound.sampleRate));
  const size = 2 ** bits;
  const window = Float32Array.from({ length: size }, (_, n) => Math.sin((Math.PI * n) / size) ** 2);
  const places = Array.from({ length: height }, (_, row) => {
    const bin = Math.round((TOP_HERTZ * (1 - row / height) ** 2 * size) / sound.sampleRate);
    const reversed = [...bin.toString(2).padStart(bits, "0")].reverse().join("");
    return bin <= size / 2 ? parseInt(reversed, 2) : -1;
  });
  const powers = new Float32Array(width * height);
  for (const channel of channelsOf(sound)) {
    for (let column = 0; column < width; column++) {
      const start = Math.round(((column + 0.5) * sound.length) / width - size / 2);
      const real = window.map((weight, n) => weight * (channel[start + n] || 0));
      const imaginary = new Float32Array(size);
      fft(real, imaginary);
      places.forEach((at, row) => {
        powers[row * width + column] += real[at] ** 2 + imaginary[at] ** 2 || 0;
      });
    }
  }
  return powers.map((power) => 10 * Math.log10(power + 1e-20));
}

/** Draws each sound on its canvas, all on one colour scale. */
export function drawSpectrograms(sounds, canvases) {
  const levels = sounds.map((sound, index) => spectrogram(sound, canvases[index]));
  const top = levels[0].reduce((a, b) => Math.max(a, b), -120);
  canvases.forEach((canvas, index) => {
    const image = new ImageData(canvas.width, canvas.height);
    image.data.fill(255);
    levels[index].forEach((level, pixel) => {
      const shade = Math.min(0.999, Math.max(0, 1 + (level - top) / RANGE_DB)) * (COLOURS.length - 1);
      const [low, high] = [COLOURS[Math.floor(shade)], COLOURS[Math.ceil(shade)]];
      for (let c = 0; c < 3; c++) image.data[4 * pixel + c] = low[c] + (high[c] - low[c]) * (shade % 1);
    });
    canvas.getContext("2d").putImageData(image, 0, 0);
  });
}
