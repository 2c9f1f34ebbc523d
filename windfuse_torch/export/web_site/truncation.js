// Whether a file lacks its end. Browsers decode what there is, and do not tell if it is all.

// Writers that cannot seek back, as in a pipe, leave a size from here up in place of the true one.
const PLACEHOLDER_SIZE = 0x7f000000;
const OGG_HEADER = 27;
const OGG_END_OF_STREAM = 4;
const MATROSKA_SEGMENT = "\x18\x53\x80\x67";
// MPEG audio, Layer III (ISO 11172-3 and 13818-3), by the indices in a frame's header.
const MPEG1_KILOBITS = [0, 32, 40, 48, 56, 64, 80, 96, 112, 128, 160, 192, 224, 256, 320];
const MPEG2_KILOBITS = [0, 8, 16, 24, 32, 40, 48, 56, 64, 80, 96, 112, 128, 144, 160];
const MPEG1_RATES = [44100, 48000, 32000];

const text = (bytes, at, count = 4) => String.fromCharCode(...bytes.subarray(at, at + count));
const bigEndian = (bytes, at, count = 4) =>
  bytes.subarray(at, at + count).reduce((value, byte) => 256 * value + byte, 0);
const littleEndian = (bytes, at, count = 4) =>
  bytes.subarray(at, at + count).reduceRight((value, byte) => 256 * value + byte, 0);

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

function id3Size(bytes) {
  if (text(bytes, 0, 3) !== "ID3") return 0;
  return 10 + bytes.subarray(6, 10).reduce((size, sevenBits) => 128 * size + sevenBits, 0);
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

/** Most MP3 files state their size in a Xing tag, behind the first frame's side information. */
function xingSize(bytes, start) {
  const offsets = [13, 21, 36].map((offset) => start + offset);
  const at = offsets.find((offset) => ["Xing", "Info"].includes(text(bytes, offset)));
  const hasFramesAndSize = (bytes[at + 7] & 3) === 3;
  return hasFramesAndSize ? bigEndian(bytes, at + 12) : 0;
}

/** Follows MP3 or ADTS frames to the end of the last. A cut between two cannot be seen. */
function framesSize(bytes, start) {
  let at = start;
  for (let length; (length = frameLength(bytes.subarray(at, at + 6))); ) at += length;
  return at > start ? at : 0;
}

function frameLength(header) {
  if (header[0] !== 0xff) return 0;
  const isAdts = (header[1] & 0xf6) === 0xf0;
  if (isAdts) return (bigEndian(header, 3, 3) >> 5) & 0x1fff;
  const isLayer3 = (header[1] & 0xe6) === 0xe2;
  if (!isLayer3) return 0;
  const version = (header[1] >> 3) & 3;
  const isMpeg1 = version === 3;
  const kilobits = (isMpeg1 ? MPEG1_KILOBITS : MPEG2_KILOBITS)[header[2] >> 4];
  const rate = MPEG1_RATES[(header[2] >> 2) & 3] / [4, NaN, 2, 1][version];
  const samples = isMpeg1 ? 1152 : 576;
  const padding = (header[2] >> 1) & 1;
  const length = Math.floor((samples * kilobits * 1000) / (8 * rate));
  return length ? length + padding : 0;
}
