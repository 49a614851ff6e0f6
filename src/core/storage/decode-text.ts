import { invalidGrants } from './tagged-json.js';

function encodingOf([first, second]: Uint8Array): string {
  if (first === 0xff && second === 0xfe) return 'utf-16le';
  return first === 0xfe && second === 0xff ? 'utf-16be' : 'utf-8';
}

/** Bytes are UTF-8, unless they start with the byte-order mark of UTF-16. */
export function decodeText(bytes: Uint8Array, what: string): string {
  const unreadable = (): Error =>
    invalidGrants(`${what} is neither UTF-8 nor UTF-16 with a byte-order mark. Save it as UTF-8.`);
  let text: string;
  try {
    text = new TextDecoder(encodingOf(bytes), { fatal: true }).decode(bytes);
  } catch {
    throw unreadable();
  }
  // UTF-16 without its mark passes for UTF-8 that is full of NUL, which no policy holds.
  if (text.includes('\0')) throw unreadable();
  return text;
}
