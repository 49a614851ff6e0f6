#!/usr/bin/env node
import { join } from 'node:path';
import { inspect } from 'node:util';
import { AccessControlError } from '../../core/errors.js';
import { printable } from '../../core/explain/text.js';
import { UsageError, warn, type Outcome } from './command.js';
import { main } from './main.js';

const { stdout, stderr } = process;
const PACKAGE = join(__dirname, '../..');

/** Of the application's own error, the frames in its own files. */
function traceOf(cause: unknown): string {
  const lines = (cause instanceof Error ? (cause.stack ?? cause.message) : inspect(cause)).split('\n');
  const foreign = (line: string): boolean =>
    /^\s+at /.test(line) && (/node:|node_modules/.test(line) || line.includes(PACKAGE));
  return lines
    .filter((line) => !foreign(line))
    .map(printable)
    .join('\n');
}

function failure(error: unknown): Required<Outcome> {
  if (error instanceof UsageError || error instanceof AccessControlError) {
    warn(error.message);
    if (error.cause !== undefined) stderr.write(`${traceOf(error.cause)}\n`);
  } else stderr.write(`${inspect(error)}\n`);
  return { output: '', status: 2 };
}

/** A module that calls `process.exit(0)` would pass any check without one being made. */
function onEarlyExit(status: number): void {
  warn(`The module ended the process with status ${status}, before the command could do its work.`);
  process.exitCode = 2;
}

function exit(status: number): never {
  process.off('exit', onEarlyExit);
  process.exit(status);
}

process.on('exit', onEarlyExit);
// What the application's module prints must not end up in the JSON or the page.
const write = stdout.write.bind(stdout);
stdout.write = stderr.write.bind(stderr);
// A reader such as head may leave early.
stdout.on('error', () => undefined);
// The module may try to connect, and no command needs that to succeed.
process.on('unhandledRejection', (reason) =>
  warn(`Ignored a failure in the module's background work: ${String(reason)}`),
);
process.on('uncaughtException', (error) => exit(failure(error).status));
process.once('beforeExit', () =>
  exit(failure(new UsageError('The module waits for something that never comes.')).status),
);

// The module may have left a server or a pool running, so the process is ended once all is written.
void main(process.argv.slice(2))
  .catch(failure)
  .then(({ output, status = 0 }) => write(output && `${output}\n`, () => stderr.write('', () => exit(status))));
