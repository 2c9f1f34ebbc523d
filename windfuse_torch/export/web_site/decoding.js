// From a file to an AudioBuffer with the file's own timing, and to what is missing from it.

import { readTimeline } from "./timeline.js";
import { isTruncated, readHeaders } from "./truncation.js";

const LOWEST_RATE = 8000;
const HIGHEST_RATE = 192000;
const DEFAULT_RATE = 48000;
const COMMAND = "The command “windfuse enhance”";

/**
 * Returns a file's `sound`, and a sentence in `losses` for each thing that it lacks.
 * Browsers resample what they decode, so this asks for the file's own rate where it is known.
 */
export async function decode(file) {
  const bytes = new Uint8Array(await file.arrayBuffer());
  const headers = readHeaders(bytes);
  const { tracks, isDamaged, parts } = readTimeline(bytes);
  const isUsable = headers.rate >= LOWEST_RATE && headers.rate <= HIGHEST_RATE;
  const context = new OfflineAudioContext(1, 1, isUsable ? headers.rate : DEFAULT_RATE);
  const pieces = [];
  let missing = 0;
  for (const part of parts) {
    // The browser takes the buffer away.
    const own = parts.length > 1 ? bytes.slice(part.start, part.end) : bytes;
    const sound = await context.decodeAudioData(own.buffer).catch(() => undefined);
    const { duration = 0 } = sound ?? {};
    const silence = part.gaps.reduce((sum, gap) => sum + gap.seconds, 0);
    const hasGaps = duration > part.seconds - silence / 2 + part.slack; // Some browsers keep them.
    const shortfall = part.seconds - duration - (hasGaps ? 0 : silence);
    pieces.push({ seconds: part.delay }, ...(sound ? withGaps(sound, hasGaps ? [] : part.gaps) : []));
    if (shortfall > part.slack) {
      missing += shortfall;
      if (part !== parts.at(-1)) pieces.push({ seconds: shortfall });
    }
  }
  const sound = joined(pieces, context.sampleRate);

  const losses = [];
  if (isTruncated(headers, file.size, sound)) {
    losses.push("The file is cut off, so its end is missing.");
  } else if (missing) {
    const loss = `This browser could not decode ${missing.toFixed(1)} s of it, which the result lacks.`;
    losses.push(`${loss} ${COMMAND} keeps what is undamaged, and its timing.`);
  } else if (isDamaged) {
    losses.push(`The file is damaged, and what could not be read is silent or missing. ${COMMAND} may recover more.`);
  }
  if (tracks > 1) losses.push(`This is only one of its ${tracks} sound tracks. ${COMMAND} keeps them all.`);
  return { sound, losses };
}

/** Returns pieces of some `seconds` each: silent ones, and ones `from` a time in the `sound`. */
function withGaps(sound, gaps) {
  const pieces = [];
  let from = 0;
  let silence = 0;
  for (const gap of gaps) {
    const to = Math.min(Math.max(from, gap.at - silence), sound.duration);
    pieces.push({ sound, from, seconds: to - from }, { seconds: gap.seconds });
    from = to;
    silence += gap.seconds;
  }
  return [...pieces, { sound, from, seconds: sound.duration - from }];
}

/** Returns the pieces as one AudioBuffer. One with fewer channels repeats those that it has. */
function joined(pieces, sampleRate) {
  const samples = (seconds) => Math.round(seconds * sampleRate);
  const filled = pieces.filter(({ seconds }) => samples(seconds) > 0);
  if (filled.length === 1 && filled[0].sound) return filled[0].sound;
  const length = filled.reduce((sum, { seconds }) => sum + samples(seconds), 0);
  const numberOfChannels = filled.reduce((most, { sound }) => Math.max(most, sound?.numberOfChannels ?? 0), 0);
  const whole = new AudioBuffer({ length, sampleRate, numberOfChannels }); // It throws if there is no sound.
  let at = 0;
  for (const { sound, from, seconds } of filled) {
    for (let channel = 0; sound && channel < numberOfChannels; channel++) {
      const source = sound.getChannelData(channel % sound.numberOfChannels);
      whole.copyToChannel(source.subarray(samples(from), samples(from) + samples(seconds)), channel, at);
    }
    at += samples(seconds);
  }
  return whole;
}
