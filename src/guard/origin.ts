import { resolve, sep } from 'node:path';
import { parseFrame } from '../../policy/caller.js';
import type { Locate } from '../../policy/rule.js';

const OWN_FOLDER = resolve(__dirname, '../..') + sep;
const SEQUELIZE = /[\\/]node_modules[\\/]sequelize(-typescript)?[\\/]/;
const ANY_PACKAGE = /[\\/]node_modules[\\/]/;
const FRAMES = 40;

/** The application's line that the running call came from, or else the line of the package that made it. */
export function applicationLine(): Locate {
  const trace: { stack?: string } = {};
  const limit = Error.stackTraceLimit;
  // Reflect.set does not throw where the intrinsics are frozen.
  Reflect.set(Error, 'stackTraceLimit', FRAMES);
  Error.captureStackTrace(trace, applicationLine);
  Reflect.set(Error, 'stackTraceLimit', limit);
  return () => {
    const frames = String(trace.stack)
      .split('\n')
      .flatMap((line) => parseFrame(line) ?? []);
    const callers = frames.filter(
      ({ file }) => !file.startsWith('node:') && !file.startsWith(OWN_FOLDER) && !SEQUELIZE.test(file),
    );
    return callers.find(({ file }) => !ANY_PACKAGE.test(file)) ?? callers[0];
  };
}
