import { resolve, sep } from 'node:path';
import { parseFrame } from './origins.js';
import type { Locate } from '../core/policy/rule.js';

const SEQUELIZE = /[\\/]node_modules[\\/]sequelize(-typescript)?[\\/]/;
const ANY_PACKAGE = /[\\/]node_modules[\\/]/;
const HOOK_RUNNER = /[\\/]sequelize[\\/]lib[\\/](hooks|instance-validator)\.js$/;
const FRAMES = 40;

/**
 * The application's line that the running call came from, or else the line of the package that made it. With `inHook`,
 * the lines that led to the running hook or validator do not count.
 */
export function applicationLine({ inHook = false } = {}): Locate {
  const trace: { stack?: string } = {};
  const limit = Error.stackTraceLimit;
  // Reflect.set does not throw where the intrinsics are frozen.
  Reflect.set(Error, 'stackTraceLimit', FRAMES);
  Error.captureStackTrace(trace);
  Reflect.set(Error, 'stackTraceLimit', limit);
  return () => {
    const frames = String(trace.stack)
      .split('\n')
      .flatMap((line) => parseFrame(line) ?? []);
    // The first frame is this file's. A bundle of ES modules has no `__dirname`.
    const ownFolder = resolve(frames[0]?.file ?? '', '../..') + sep;
    const runner = inHook ? frames.findIndex(({ file }) => HOOK_RUNNER.test(file)) : -1;
    const callers = (runner < 0 ? frames : frames.slice(0, runner)).filter(
      ({ file }) => !file.startsWith('node:') && !file.startsWith(ownFolder) && !SEQUELIZE.test(file),
    );
    return callers.find(({ file }) => !ANY_PACKAGE.test(file)) ?? callers[0];
  };
}
