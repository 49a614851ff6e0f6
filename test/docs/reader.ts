import { execFile, spawn } from 'node:child_process';
import { once } from 'node:events';
import { mkdirSync, mkdtempSync, rmSync, symlinkSync, writeFileSync } from 'node:fs';
import { type AddressInfo, createServer } from 'node:net';
import { tmpdir } from 'node:os';
import { join, resolve } from 'node:path';
import process from 'node:process';
import { promisify } from 'node:util';
import { expect, onTestFinished } from 'vitest';
import { type CodeBlock, printedBy, readPage } from '../support/markdown.js';

const BIN = resolve(JSON.parse(readPage('package.json')).bin['sequelize-grants']);
const TARBALL = `../sequelize-grants-${JSON.parse(readPage('package.json')).version}.tgz`;
const INSTALLED_AS: Record<string, string> = { 'sequelize-grants': '.', dataloader: 'node_modules/dataloader2' };
const ENV = { ...process.env, FORCE_COLOR: '0', COLUMNS: '120', no_proxy: '127.0.0.1', npm_config_offline: 'true' };

async function freePort() {
  const server = createServer().listen(0, '127.0.0.1');
  await once(server, 'listening');
  const { port } = server.address() as AddressInfo;
  await once(server.close(), 'close');
  return String(port);
}

const expectOutput = (command: string, output: string, shown: string) =>
  expect(output.trim(), command).toBe(shown.trim());

/**
 * Does what a reader of a page does, in an empty folder that lasts for one test:
 *
 * - A `js` block is saved under the name in its first line. If its comments say what it prints, it is run.
 * - Each line of an `sh` block is run, and must succeed. `npm install` links this repository's copies of the packages.
 * - Each `$` line of a `console` block is run, and must print what follows it. One that prints "Listening" keeps running.
 */
export async function follow(blocks: readonly CodeBlock[]): Promise<void> {
  const root = mkdtempSync(join(tmpdir(), 'grants-docs-'));
  onTestFinished(() => rmSync(root, { recursive: true }));
  const port = await freePort();
  const variables = join(root, 'variables');
  let cwd = root;

  /** Runs a command with the variables and in the folder that the last one left. */
  async function shell(command: string) {
    const script = `set -ae; . "$0"; ${command}\nexport -p > "$0"; printf '\\0%s' "$PWD"`;
    const ran = promisify(execFile)('bash', ['-c', script, variables], { cwd, env: ENV });
    const { stdout, stderr } = await ran.catch((error) => expect.fail(`${command}\n${error.stdout}${error.stderr}`));
    const [output, folder] = stdout.split('\0');
    cwd = folder;
    return output + stderr;
  }

  function install(packages: readonly string[]) {
    const names = packages.map((name) => (name === TARBALL ? 'sequelize-grants' : name));
    mkdirSync(join(cwd, 'node_modules/.bin'), { recursive: true });
    for (const name of names) {
      symlinkSync(resolve(INSTALLED_AS[name] ?? `node_modules/${name}`), join(cwd, 'node_modules', name), 'junction');
    }
    if (!names.includes('sequelize-grants')) return;
    writeFileSync(join(cwd, 'node_modules/.bin/sequelize-grants'), `#!/bin/sh\nexec node "${BIN}" "$@"`, {
      mode: 0o755,
    });
  }

  /** Starts a server, and returns the first thing that it prints. */
  async function serve(command: string) {
    const server = spawn('bash', ['-c', `exec env ${command}`], { cwd, env: ENV });
    const closed = once(server, 'close');
    onTestFinished(async () => {
      server.kill();
      await closed;
    });
    return String(await Promise.race([once(server.stdout, 'data'), once(server.stderr, 'data'), closed]));
  }

  async function save(code: string) {
    const name = /^\/\/ (\S+\.js)\n/.exec(code)?.[1] ?? expect.fail(`This sample names no file:\n${code}`);
    writeFileSync(join(cwd, name), code);
    const printed = printedBy(code);
    if (printed) expectOutput(name, await shell(`node ${name}`), printed);
  }

  async function runLines(script: string) {
    for (const line of script.trim().split('\n')) {
      if (line.startsWith('npm install ')) install(line.split(' ').slice(2));
      else await shell(line);
    }
  }

  async function replay(session: string) {
    for (const step of session.split(/^\$ /m).slice(1)) {
      const [command, ...lines] = step.split('\n');
      const shown = lines.join('\n');
      const run = shown.startsWith('Listening') ? serve : shell;
      expectOutput(command, await run(command), shown);
    }
  }

  const steps: Record<string, (text: string) => Promise<void>> = { js: save, sh: runLines, console: replay };
  writeFileSync(variables, '');
  for (const { language, text } of blocks) {
    expect(Object.keys(steps)).toContain(language);
    await steps[language](text.replaceAll('3000', port));
  }
}
