import { readFileSync, writeFileSync } from 'node:fs';
import { UsageError } from './command.js';

const REASONS: Record<string, string> = {
  ENOENT: 'there is no such file or folder',
  EISDIR: 'it is a folder',
  EACCES: 'permission is denied',
};

function attempt<T>(verb: string, path: string, work: () => T): T {
  try {
    return work();
  } catch (error) {
    const { code = '', message } = error as NodeJS.ErrnoException;
    throw new UsageError(`Cannot ${verb} ${path}: ${REASONS[code] ?? message}.`);
  }
}

/** `-` is standard input. */
export const readInput = (path: string): Buffer => attempt('read', path, () => readFileSync(path === '-' ? 0 : path));

export const writeOutput = (path: string, text: string): void =>
  attempt('write', path, () => writeFileSync(path, text));
