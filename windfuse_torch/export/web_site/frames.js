// MP3 and ADTS files, which are nothing but frames, and tags between them.

import { bigEndian, text } from "./bytes.js";

// MPEG audio, Layer III (ISO 11172-3 and 13818-3), and ADTS (13818-7), by the indices in a header.
const MPEG1_KILOBITS = [0, 32, 40, 48, 56, 64, 80, 96, 112, 128, 160, 192, 224, 256, 320];
const MPEG2_KILOBITS = [0, 8, 16, 24, 32, 40, 48, 56, 64, 80, 96, 112, 128, 144, 160];
const MPEG1_RATES = [44100, 48000, 32000];
const ADTS_RATES = [96000, 88200, 64000, 48000, 44100, 32000, 24000, 22050, 16000, 12000, 11025, 8000, 7350];
const TRIMMED_FRAMES = 6; // A decoder may drop so many: a Xing tag's, the delay and the padding.

/** Returns the size of the ID3v2 tag at this place, or 0. */
export function id3Size(bytes, at = 0) {
  if (text(bytes, at, 3) !== "ID3") return 0;
  return 10 + bytes.subarray(at + 6, at + 10).reduce((size, sevenBits) => 128 * size + sevenBits, 0);
}

/** Returns the place of the Xing tag in the frame at `start`, behind its side information. */
export function xingPlace(bytes, start) {
  const places = [13, 21, 36].map((offset) => start + offset);
  return places.find((place) => ["Xing", "Info"].includes(text(bytes, place)));
}

/** Returns the `length` in bytes, the `seconds` and the `format` of a frame that begins here. */
export function frameAt(bytes, at) {
  if (bytes[at] !== 0xff) return undefined;
  const [, kind, rates, mode] = bytes.subarray(at, at + 4);
  if ((kind & 0xf6) === 0xf0) {
    const length = (bigEndian(bytes, at + 3, 3) >> 5) & 0x1fff;
    const rate = ADTS_RATES[(rates >> 2) & 15];
    const format = `${rate} ${rates & 1} ${mode >> 6}`;
    return length && rate ? { length, seconds: 1024 / rate, format } : undefined;
  }
  const isLayer3 = (kind & 0xe6) === 0xe2;
  const version = (kind >> 3) & 3;
  const isMpeg1 = version === 3;
  const kilobits = (isMpeg1 ? MPEG1_KILOBITS : MPEG2_KILOBITS)[rates >> 4];
  const rate = MPEG1_RATES[(rates >> 2) & 3] / [4, NaN, 2, 1][version];
  const samples = isMpeg1 ? 1152 : 576;
  const length = Math.floor((samples * kilobits * 1000) / (8 * rate));
  if (!isLayer3 || !length) return undefined;
  return { length: length + ((rates >> 1) & 1), seconds: samples / rate, format: `${rate} ${mode >> 6 === 3}` };
}

/** Returns where the next three frames in a row begin. Fewer occur by chance. */
function nextRun(bytes, from) {
  for (let start = from; (start = bytes.indexOf(0xff, start)) >= 0; start++) {
    const first = frameAt(bytes, start);
    const second = first && frameAt(bytes, start + first.length);
    if (second && frameAt(bytes, start + first.length + second.length)?.format === first.format) return start;
  }
  return bytes.length;
}

/** Ends a part before its last frame, in which a damage began. Returns the seconds up to `next`. */
function withoutLastFrame(part, next) {
  const secondsPerByte = part.seconds / (part.end - part.start);
  part.seconds -= (part.end - part.lastFrame) * secondsPerByte;
  part.end = part.lastFrame;
  return (next - part.end) * secondsPerByte;
}

/** Returns a timeline with a part for each joined file, and for what follows each damage. */
export function framesTimeline(bytes) {
  const parts = [];
  let isDamaged = false;
  for (let at = 0; at < bytes.length; ) {
    const tag = text(bytes, at, 3) === "TAG" ? 128 : id3Size(bytes, at);
    if (tag) {
      at += tag;
      continue;
    }
    const start = nextRun(bytes, at);
    if (start === bytes.length) break;
    const isHole = parts.length > 0 && start > at && text(bytes, at, 8) !== "APETAGEX";
    const delay = isHole ? withoutLastFrame(parts.at(-1), start) : 0;
    const first = frameAt(bytes, start);
    let count = 0;
    let lastFrame;
    at = start;
    for (let frame; (frame = frameAt(bytes, at))?.format === first.format; at += frame.length) {
      if (count && xingPlace(bytes, at)) break;
      lastFrame = at;
      count++;
    }
    isDamaged ||= isHole;
    const seconds = count * first.seconds;
    parts.push({ start, end: at, lastFrame, delay, seconds, slack: TRIMMED_FRAMES * first.seconds });
  }
  return { parts, isDamaged };
}
