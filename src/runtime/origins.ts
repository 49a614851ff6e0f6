/** Where in the program a rule was defined. */
import { isAbsolute, relative, sep } from 'node:path';
import { fileURLToPath } from 'node:url';
import type { Locate, Origin } from '../core/policy/rule.js';

const FRAME = /^\s*at (?:async )?(?:.*? \((.+):(\d+):\d+\)|(.+):(\d+):\d+)$/m;

export function parseFrame(stack: unknown): Origin | undefined {
  const [, named, namedLine, file = named, line = namedLine] = FRAME.exec(typeof stack === 'string' ? stack : '') ?? [];
  if (file === undefined) return undefined;
  return { file: file.startsWith('file://') ? fileURLToPath(file) : file, line: Number(line) };
}

/**
 * The place from which a running method was called. It is taken from the stack's text, not from V8's call sites, since
 * only the text follows source maps.
 */
export function callerOf<T extends object>(owner: T, method: keyof T | 'constructor'): Locate {
  const trace: { stack?: unknown } = {};
  const limit = Error.stackTraceLimit;
  // Reflect.set does not throw where the intrinsics are frozen.
  Reflect.set(Error, 'stackTraceLimit', 1);
  Error.captureStackTrace(trace, Reflect.get(owner, method) as () => unknown);
  Reflect.set(Error, 'stackTraceLimit', limit);
  return () => parseFrame(trace.stack);
}

/** `file:line`, which editors and terminals can follow. The path is relative where the file is under the working folder. */
export function showOrigin({ file, line, row }: Origin): string {
  const near = isAbsolute(file) ? relative(process.cwd(), file) : file;
  return `${near.split(sep)[0] === '..' ? file : near}:${line}${row ? `, ${row.replace(/^G/, 'g')}` : ''}`;
}
