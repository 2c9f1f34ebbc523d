// Whether a file lacks its end. Browsers decode what there is, and do not tell if it is all.

import { bigEndian, littleEndian, text } from "./bytes.js";
import { frameAt, id3Size, xingPlace } from "./frames.js";

// Writers that cannot seek back, as in a pipe, leave a size from here up in place of the true one.
const PLACEHOLDER_SIZE = 0x7f000000;
const OGG_HEADER = 27;
const OGG_END_OF_STREAM = 4;
const MATROSKA_SEGMENT = "\x18\x53\x80\x67";

/**
 * Returns what a file's headers state: its `rate` in Hz, its length in `samples`, and the least
 * `size` in bytes that they call for. Each is undefined where the format does not tell.
 */
export function readHeaders(bytes) {
  const start = id3Size(bytes);
  if (text(bytes, 8) === "WAVE") return wavHeaders(bytes);
  if (text(bytes, start) === "fLaC") return flacHeaders(bytes.subarray(start));
  if (text(bytes, 0) === "OggS") return { size: oggSize(bytes) };
  if (text(bytes, 4) === "ftyp") return { size: mp4Size(bytes) };
  if (text(bytes, 0) === "\x1a\x45\xdf\xa3") return { size: matroskaSize(bytes) };
  return { size: Math.max(xingSize(bytes, start), framesSize(bytes, start)) };
}

/** Compares the `headers` with a file of `size` bytes, and with the AudioBuffer that it gave. */
export function isTruncated(headers, size, sound) {
  const missingSeconds = headers.samples / headers.rate - sound.duration;
  return headers.size > size || missingSeconds > 0.001; // Resampling rounds the length.
}

function wavHeaders(bytes) {
  let rate;
  let longSize = 0; // RF64 states the data's size in a chunk of its own.
  for (let at = 12; at + 8 <= bytes.length; ) {
    const size = littleEndian(bytes, at + 4);
    const label = text(bytes, at);
    if (label === "ds64") longSize = littleEndian(bytes, at + 16, 8);
    if (label === "fmt ") rate = littleEndian(bytes, at + 12);
    if (label === "data") return { rate, size: at + 8 + (size < PLACEHOLDER_SIZE ? size : longSize) };
    at += 8 + size + (size % 2);
  }
  return { rate };
}

/** STREAMINFO comes first. It has 20 bits for the rate, and 36 for the length, or 0 if unknown. */
function flacHeaders(bytes) {
  return { rate: bigEndian(bytes, 18, 3) >> 4, samples: bigEndian(bytes, 21, 5) % 2 ** 36 };
}

/** A stream's last page is flagged, so a file that ends on any other lacks at least one. */
function oggSize(bytes) {
  let at = 0;
  let hasEnded = false;
  while (text(bytes, at) === "OggS") {
    hasEnded = bytes[at + 5] & OGG_END_OF_STREAM;
    const segments = bytes.subarray(at + OGG_HEADER, at + OGG_HEADER + bytes[at + OGG_HEADER - 1]);
    at += OGG_HEADER + segments.reduce((size, segment) => size + 1 + segment, 0);
  }
  return hasEnded ? at : at + OGG_HEADER;
}

function mp4Size(bytes) {
  let size = 0;
  for (let at = 0; at + 8 <= bytes.length; ) {
    const length = bigEndian(bytes, at) === 1 ? bigEndian(bytes, at + 8, 8) : bigEndian(bytes, at);
    if (length < 8) break;
    // Cameras append data that are not boxes.
    if (["moov", "moof", "mdat"].includes(text(bytes, at + 4))) size = at + length;
    at += length;
  }
  return size;
}

/** The segment's length has a width of its own: its leading zeros and one. All ones is unknown. */
function matroskaSize(bytes) {
  const at = text(bytes, 0, 256).indexOf(MATROSKA_SEGMENT) + MATROSKA_SEGMENT.length;
  if (at < MATROSKA_SEGMENT.length) return 0;
  const width = Math.clz32(bytes[at]) - 23;
  const mask = 0xff >> width;
  const digits = Uint8Array.of(bytes[at] & mask, ...bytes.subarray(at + 1, at + width));
  const isUnknown = digits.every((digit, index) => digit === (index ? 0xff : mask));
  return isUnknown ? 0 : at + width + bigEndian(digits, 0, width);
}

/** Most MP3 files state their size in a Xing tag. */
function xingSize(bytes, start) {
  const at = xingPlace(bytes, start);
  const hasFramesAndSize = (bytes[at + 7] & 3) === 3;
  return hasFramesAndSize ? bigEndian(bytes, at + 12) : 0;
}

/** Follows MP3 or ADTS frames to the end of the last. A cut between two cannot be seen. */
function framesSize(bytes, start) {
  let at = start;
  for (let frame; (frame = frameAt(bytes, at)); ) at += frame.length;
  return at > start ? at : 0;
}
