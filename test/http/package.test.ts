import { exec, execFileSync, spawn, spawnSync } from 'node:child_process';
import { once } from 'node:events';
import { cpSync, mkdirSync, mkdtempSync, readFileSync, rmSync, symlinkSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join, resolve } from 'node:path';
import process from 'node:process';
import { promisify } from 'node:util';
import { afterAll, describe, expect, it, onTestFinished } from 'vitest';

const node = (cwd: string, ...args: string[]) => execFileSync(process.execPath, args, { cwd, encoding: 'utf8' });

it("the docs' curl lines print what they say, against the served example", async () => {
  const env = { ...process.env, PORT: '0' };
  const server = spawn(process.execPath, ['--import', 'tsx', 'policies-example/serve.mts'], {
    env,
    stdio: ['ignore', 'pipe', 'inherit'],
  });
  onTestFinished(() => void server.kill());
  const [address] = /127\.0\.0\.1:\d+/.exec(
    String(await Promise.race([once(server.stdout, 'data'), once(server, 'exit')])),
  )!;
  const samples = [...readFileSync('docs/http.md', 'utf8').matchAll(/^(curl .*)\n# (.*)$/gm)];
  expect(samples).toHaveLength(6);
  for (const [, line, printed] of samples) {
    const { stdout } = await promisify(exec)(line.replace('127.0.0.1:3000', address), {
      env: { ...env, no_proxy: '*' },
    });
    expect(stdout).toBe(printed);
  }
});

describe('the built package, in a project without any framework', () => {
  const project = mkdtempSync(join(tmpdir(), 'grants-http-'));
  afterAll(() => rmSync(project, { recursive: true }));
  // A copy, as a link would find the frameworks in this repository.
  for (const part of ['dist', 'package.json'])
    cpSync(part, join(project, 'node_modules/sequelize-grants', part), { recursive: true });
  mkdirSync(join(project, 'node_modules/@types'));
  const { dependencies } = JSON.parse(readFileSync('package.json', 'utf8'));
  for (const name of [...Object.keys(dependencies), 'sequelize', '@types/node'])
    symlinkSync(resolve('node_modules', name), join(project, 'node_modules', name), 'junction');

  it('gives import and require the same exports', () => {
    const script = `import('sequelize-grants/http').then((imported) => {
      const required = require('sequelize-grants/http');
      console.log(JSON.stringify([Object.keys(imported).filter((name) => imported[name] === required[name]), Object.keys(required).sort()]));
    })`;
    const names = [
      'AttributesInvalidError',
      'HttpError',
      'actorScope',
      'fieldsAll',
      'fieldsHeaders',
      'parseQuery',
      'restApi',
    ];
    expect(JSON.parse(node(project, '-e', script))).toEqual([names, names]);
  });

  it('has types that need none, and that fit each framework where it is installed', () => {
    // Its one error, a missing argument, shows that the types were found.
    writeFileSync(join(project, 'main.mts'), "import { restApi } from 'sequelize-grants/http';\nrestApi();");
    const flags = [
      '--ignoreConfig',
      '--noEmit',
      '--strict',
      '--module',
      'node16',
      '--target',
      'es2023',
      '--types',
      'node',
    ];
    const tsc = resolve('node_modules/typescript/bin/tsc');
    const { stdout } = spawnSync(process.execPath, [tsc, ...flags, 'main.mts'], { cwd: project, encoding: 'utf8' });
    expect(stdout.match(/^(main|.*dist\/http|.*TS2307|.*TS7016).*/gm)).toEqual([expect.stringContaining('TS2554')]);
    expect(node('.', tsc, ...flags, '--skipLibCheck', 'test/http/usage.mts')).toBe('');
  });
});
