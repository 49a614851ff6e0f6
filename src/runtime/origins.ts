/** Finds places in the application's source from stack traces. */
import { isAbsolute, relative, resolve, sep } from 'node:path';
import { fileURLToPath } from 'node:url';
import type { Locate, Origin } from '../core/policy/rule.js';

const FRAME = /^\s*at (?:async )?(?:.*? \((.+):(\d+):\d+\)|(.+):(\d+):\d+)$/gm;
const SEQUELIZE = /[\\/]node_modules[\\/]sequelize(-typescript)?[\\/]/;
const ANY_PACKAGE = /[\\/]node_modules[\\/]/;
const HOOK_RUNNER = /[\\/]sequelize[\\/]lib[\\/](hooks|instance-validator)\.js$/;
const FRAMES = 40;

/**
 * Captures the frames below a running function, and parses them on demand. They are taken from the stack's text, not
 * from V8's call sites, since only the text follows source maps.
 */
function captureFrames(count: number, below: (...args: never[]) => unknown): () => Origin[] {
  const trace: { stack?: unknown } = {};
  const limit = Error.stackTraceLimit;
  // Reflect.set does not throw where the intrinsics are frozen.
  Reflect.set(Error, 'stackTraceLimit', count);
  Error.captureStackTrace(trace, below);
  Reflect.set(Error, 'stackTraceLimit', limit);
  return () =>
    Array.from(String(trace.stack).matchAll(FRAME), ([, named, namedLine, file = named!, line = namedLine]) => ({
      file: file.startsWith('file://') ? fileURLToPath(file) : file,
      line: Number(line),
    }));
}

/** The place from which a running method was called. */
export function callerOf<T extends object>(owner: T, method: keyof T | 'constructor'): Locate {
  const frames = captureFrames(1, Reflect.get(owner, method) as () => unknown);
  return () => frames()[0];
}

/**
 * The application's line that the running call came from, or else the line of the package that made it. With `inHook`,
 * the lines that led to the running hook or validator do not count.
 */
export function applicationLine({ inHook = false } = {}): Locate {
  const captured = captureFrames(FRAMES, captureFrames);
  return () => {
    const frames = captured();
    // The first frame is this file's. A bundle of ES modules has no `__dirname`.
    const ownFolder = resolve(frames[0]?.file ?? '', '../..') + sep;
    const runner = inHook ? frames.findIndex(({ file }) => HOOK_RUNNER.test(file)) : -1;
    const callers = (runner < 0 ? frames : frames.slice(0, runner)).filter(
      ({ file }) => !file.startsWith('node:') && !file.startsWith(ownFolder) && !SEQUELIZE.test(file),
    );
    return callers.find(({ file }) => !ANY_PACKAGE.test(file)) ?? callers[0];
  };
}

/** `file:line`, which editors and terminals can follow. The path is relative where the file is under the working folder. */
export function showOrigin({ file, line, row }: Origin): string {
  const near = isAbsolute(file) ? relative(process.cwd(), file) : file;
  return `${near.split(sep)[0] === '..' ? file : near}:${line}${row ? `, ${row.replace(/^G/, 'g')}` : ''}`;
}
