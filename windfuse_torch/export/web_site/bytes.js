// Reading text and numbers from a Uint8Array.

export const text = (bytes, at, count = 4) => String.fromCharCode(...bytes.subarray(at, at + count));
export const bigEndian = (bytes, at, count = 4) =>
  bytes.subarray(at, at + count).reduce((value, byte) => 256 * value + byte, 0);
export const littleEndian = (bytes, at, count = 4) =>
  bytes.subarray(at, at + count).reduceRight((value, byte) => 256 * value + byte, 0);

/** Returns where `label` next begins, or the end of the bytes. */
export function find(bytes, label, from) {
  for (let at = from; (at = bytes.indexOf(label.charCodeAt(0), at)) >= 0; at++) {
    if (text(bytes, at, label.length) === label) return at;
  }
  return bytes.length;
}
