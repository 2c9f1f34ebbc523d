// When a file's sound is due. Browsers decode one track, close its gaps, and stop or skip at damage.

import { bigEndian, find, littleEndian, text } from "./bytes.js";
import { frameAt, framesTimeline, id3Size } from "./frames.js";

const CLUSTER = "\x1f\x43\xb6\x75";
// Matroska's elements. Those that hold others are entered, and so need no known size.
const [SCALE, TRACK, NUMBER, TYPE, TIME] = [0x2ad7b1, 0xae, 0xd7, 0x83, 0xe7];
const ENTERED = [0x18538067, 0x1549a966, 0x1654ae6b, TRACK, 0x1f43b675, 0xa0];
const BLOCKS = [0xa3, 0xa1];
const AUDIO = 2;
const LONGEST_PACKET = 0.13; // Seconds, in Opus and Vorbis.
const OGG_HEADER = 27;
const OGG_BEGINNING = 2;
const LATEST_OGG_START = 30; // Seconds. A first page that ends later was cut from a longer stream.
const OGG_CRC = Int32Array.from({ length: 256 }, (_, byte) => {
  let value = byte << 24;
  for (let bit = 0; bit < 8; bit++) value = (value << 1) ^ (value < 0 ? 0x04c11db7 : 0);
  return value;
});

/**
 * Returns the number of sound `tracks`, whether the file `isDamaged`, and the `parts` that are to
 * be decoded one by one. Each has its bytes from `start` to `end`, and where the format tells:
 * a `delay` before it, its length in `seconds`, the `slack` by which a whole one may fall short
 * of that, and `gaps`, each of some `seconds` that begin `at` a time within the part.
 */
export function readTimeline(bytes) {
  const { tracks = 1, isDamaged = false, parts = [] } = parse(bytes);
  const whole = { start: 0, end: bytes.length, delay: 0, seconds: 0, slack: 0, gaps: [] };
  return { tracks, isDamaged, parts: (parts.length ? parts : [{}]).map((part) => ({ ...whole, ...part })) };
}

function parse(bytes) {
  if (text(bytes, 0) === "OggS") return oggTimeline(bytes);
  if (["ftyp", "moov", "mdat", "wide"].includes(text(bytes, 4))) return mp4Timeline(bytes);
  if (text(bytes, 0) === "\x1a\x45\xdf\xa3") return matroskaTimeline(bytes);
  const isFrames = text(bytes, id3Size(bytes)) !== "fLaC" && (id3Size(bytes) || frameAt(bytes, 0));
  return isFrames ? framesTimeline(bytes) : {};
}

/** Returns a part from the times at which its packets begin. None lasts over `longest` seconds. */
function fromPackets(times, longest) {
  const steps = times.slice(1).map((time, n) => time - times[n]);
  const usual = Float64Array.from(steps).sort()[steps.length >> 1] ?? 0;
  const gaps = times[0] > 0 ? [{ at: 0, seconds: times[0] }] : [];
  steps.forEach((step, n) => {
    if (step > Math.max(longest, 1.5 * usual)) gaps.push({ at: times[n] + usual, seconds: step - usual });
  });
  return { gaps, seconds: times.at(-1) ?? 0, slack: usual + 0.01 };
}

/** Returns the bodies of all boxes that lie on this path of labels. */
function boxes(bytes, label, ...rest) {
  const found = [];
  for (let at = 0, length; at + 8 <= bytes.length; at += length) {
    const isLong = bigEndian(bytes, at) === 1;
    length = isLong ? bigEndian(bytes, at + 8, 8) : bigEndian(bytes, at);
    if (length < 8) break;
    if (text(bytes, at + 4) === label) found.push(bytes.subarray(at + (isLong ? 16 : 8), at + length));
  }
  return rest.length ? found.flatMap((body) => boxes(body, ...rest)) : found;
}

/** Returns the rows of a box's table. `widths` are those of its columns, in bytes. */
function table(body, ...widths) {
  const width = widths.reduce((sum, each) => sum + each);
  const length = body ? Math.min(bigEndian(body, 4), (body.length - 8) / width) : 0;
  return Array.from({ length }, (_, row) => {
    let at = 8 + row * width;
    return widths.map((each) => bigEndian(body, (at += each) - each, each));
  });
}

function mp4Timeline(bytes) {
  const ticksPerSecond = ([header]) => header && bigEndian(header, header[0] ? 20 : 12);
  const movieTicks = ticksPerSecond(boxes(bytes, "moov", "mvhd"));
  const tracks = boxes(bytes, "moov", "trak").map((track) => {
    const [list] = boxes(track, "edts", "elst");
    const width = list?.[0] ? 8 : 4;
    const edits = table(list, width, width, 4).map(([length, from]) => ({ seconds: length / movieTicks, from }));
    const lead = edits[0]?.from >= 2 ** (8 * width - 1) ? edits.shift().seconds : 0; // An empty edit.
    const [kind] = boxes(track, "mdia", "hdlr").map((handler) => text(handler, 8));
    return { track, kind, edits, lead };
  });
  const sounds = tracks.filter(({ kind }) => kind === "soun");
  if (!sounds.length) return {};
  const [{ track, edits, lead }] = sounds;
  const origin = Math.min(...tracks.filter(({ kind }) => kind === "vide").map((each) => each.lead), lead);
  const ticks = ticksPerSecond(boxes(track, "mdia", "mdhd"));
  const runs = table(boxes(track, "mdia", "minf", "stbl", "stts")[0], 4, 4);
  const [, usual] = runs.reduce((most, run) => (run[0] > most[0] ? run : most), [0, 0]);
  const gaps = lead > origin ? [{ at: 0, seconds: lead - origin }] : [];
  const end = lead - origin + (edits.reduce((sum, edit) => sum + edit.seconds, 0) || Infinity);
  let time = lead - origin - (edits[0]?.from ?? 0) / ticks;
  for (const [count, step] of runs) {
    const isGap = count === 1 && step > 1.5 * usual && time > 0 && time < end;
    if (isGap) gaps.push({ at: time + usual / ticks, seconds: (step - usual) / ticks });
    time += (count * step) / ticks;
  }
  const part = runs.length ? { gaps, seconds: Math.min(time, end), slack: (1.1 * usual) / ticks + 0.01 } : {};
  return { tracks: sounds.length, parts: [part] };
}

function matroskaTimeline(bytes) {
  const width = (at) => Math.clz32(bytes[at]) - 23;
  const number = (at) => {
    const rest = width(at) - 1;
    return (bytes[at] & (0x7f >> rest)) * 256 ** rest + bigEndian(bytes, at + 1, rest);
  };
  const tracks = [];
  const blocks = [];
  let isDamaged = false;
  let nanoseconds = 1e6;
  let clusterTime = 0;
  for (let at = 0; at + 2 < bytes.length; ) {
    const sizeAt = at + width(at);
    if (width(at) > 4 || width(sizeAt) > 8) {
      isDamaged ||= blocks.length > 0;
      at = find(bytes, CLUSTER, at + 1);
      continue;
    }
    const id = bigEndian(bytes, at, width(at));
    const body = sizeAt + width(sizeAt);
    const value = () => bigEndian(bytes, body, Math.min(8, number(sizeAt)));
    if (id === SCALE) nanoseconds = value();
    if (id === TRACK) tracks.push({});
    if (tracks.length && (id === NUMBER || id === TYPE)) tracks.at(-1)[id] = value();
    if (id === TIME) clusterTime = value();
    if (BLOCKS.includes(id)) {
      const offset = (bigEndian(bytes, body + width(body), 2) << 16) >> 16;
      blocks.push({ track: number(body), time: ((clusterTime + offset) * nanoseconds) / 1e9 });
    }
    at = ENTERED.includes(id) ? body : body + number(sizeAt);
  }
  const sounds = tracks.filter((track) => track[TYPE] === AUDIO);
  const times = blocks.filter(({ track }) => track === sounds[0]?.[NUMBER]).map(({ time }) => time - blocks[0].time);
  return { tracks: sounds.length, isDamaged, parts: [fromPackets(times, LONGEST_PACKET)] };
}

/** Returns the page that begins here, unless it is cut off or its checksum is wrong. */
function oggPage(bytes, at) {
  const body = at + OGG_HEADER + bytes[at + OGG_HEADER - 1];
  const end = bytes.subarray(at + OGG_HEADER, body).reduce((sum, segment) => sum + segment, body);
  if (!(end <= bytes.length)) return undefined;
  const add = (sum, byte, n) => (sum << 8) ^ OGG_CRC[(sum >>> 24) ^ (n >= 22 && n < 26 ? 0 : byte)];
  if (bytes.subarray(at, end).reduce(add, 0) >>> 0 !== littleEndian(bytes, at + 22)) return undefined;
  const [serial, sequence] = [14, 18].map((offset) => littleEndian(bytes, at + offset));
  const granule = bytes[at + 13] === 0xff ? 0 : littleEndian(bytes, at + 6, 8);
  return { body, end, serial, sequence, granule, isFirst: bytes[at + 5] & OGG_BEGINNING };
}

/** Returns the rate of an Ogg stream's granules, if its first packet, here, is one of sound. */
function oggRate(bytes, at) {
  if (text(bytes, at, 8) === "OpusHead") return 48000;
  if (text(bytes, at, 7) === "\x01vorbis") return littleEndian(bytes, at + 12);
  return text(bytes, at, 5) === "\x7fFLAC" ? bigEndian(bytes, at + 27, 3) >> 4 : 0;
}

/** Each link of a chained file is a part. */
function oggTimeline(bytes) {
  const parts = [];
  let isDamaged = false;
  let tracks = 1;
  let link; // Of its first sound stream.
  for (let at = 0, wasFirst = false; (at = find(bytes, "OggS", at)) < bytes.length; ) {
    const page = oggPage(bytes, at);
    if (!page) {
      at++;
      continue;
    }
    if (page.isFirst && !wasFirst) {
      parts.push({ start: at, seconds: 0, slack: LONGEST_PACKET, gaps: [] });
      link = { tracks: 0 };
    }
    const rate = page.isFirst && oggRate(bytes, page.body);
    if (rate) link = { rate, ...page, ...link, tracks: link.tracks + 1 };
    const part = parts.at(-1);
    if (page.serial === link?.serial) {
      const time = page.granule / link.rate;
      if (time) link.origin ??= time > LATEST_OGG_START ? time : 0;
      // A page tells when it ends, so the pages that were lost are taken to last as long as it does.
      const lost = page.sequence - link.sequence - 1;
      const step = time - link.origin - part.seconds;
      if (lost > 0 && step > 0) part.gaps.push({ at: part.seconds, seconds: (step * lost) / (lost + 1) });
      if (time) part.seconds = time - link.origin;
      isDamaged ||= lost > 0;
      link.sequence = page.sequence;
      tracks = Math.max(tracks, link.tracks);
    }
    wasFirst = page.isFirst;
    at = page.end;
  }
  parts.forEach((part, n) => (part.end = parts[n + 1]?.start ?? bytes.length));
  return { tracks, isDamaged, parts };
}
