// Measuring, writing and drawing an AudioBuffer.

import { channelsOf } from "./windfuse.js";

const FRAME_SECONDS = 0.032;
const TOP_HERTZ = 8000;
const RANGE_DB = 70;
const COLOURS = [[8, 8, 24], [80, 18, 123], [183, 55, 121], [252, 137, 97], [252, 253, 191]];

/** Returns the mean square of all samples of an AudioBuffer. */
export function meanPower(sound) {
  let energy = 0;
  for (const channel of channelsOf(sound)) {
    for (let n = 0; n < channel.length; n++) energy += channel[n] ** 2;
  }
  return energy / (sound.length * sound.numberOfChannels);
}

/** Returns a Blob with a WAV file of 32-bit floats, which neither clip nor add noise. */
export function encodeWav(sound) {
  const channels = channelsOf(sound);
  const samples = new Float32Array(sound.length * channels.length);
  channels.forEach((channel, index) => {
    for (let n = 0; n < channel.length; n++) samples[n * channels.length + index] = channel[n];
  });
  const rate = sound.sampleRate;
  const frameBytes = 4 * channels.length;
  const size = samples.byteLength;
  const longs = (...values) => new Uint32Array(values);
  const shorts = (...values) => new Uint16Array(values);
  const format = [shorts(3, channels.length), longs(rate, rate * frameBytes), shorts(frameBytes, 32, 0)];
  const header = ["RIFF", longs(38 + size), "WAVEfmt ", longs(18), ...format, "data", longs(size)];
  return new Blob([...header, samples], { type: "audio/wav" });
}

/** A radix-2 FFT in place, by decimation in frequency. The result is in bit-reversed order. */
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
  const bits = Math.round(Math.log2(FRAME_SECONDS * sound.sampleRate));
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
