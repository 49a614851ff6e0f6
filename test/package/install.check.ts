import { execFileSync } from 'node:child_process';
import { copyFileSync, existsSync, mkdirSync, mkdtempSync, rmSync, symlinkSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join, resolve } from 'node:path';
import process from 'node:process';
import { pathToFileURL } from 'node:url';
import { afterAll, expect, it } from 'vitest';
import { writeReadmeProgram } from '../support/readme.js';
import { runShopApp, SHOP_APP_PACKAGES, SHOP_APP_PRINTS } from '../support/shop-app.js';

const scratch = mkdtempSync(join(tmpdir(), 'grants-install-'));
afterAll(() => rmSync(scratch, { recursive: true }));

const run = (cwd: string, command: string, ...args: string[]) =>
  execFileSync(command, args, {
    cwd,
    encoding: 'utf8',
    stdio: ['ignore', 'pipe', 'pipe'],
    env: { ...process.env, FORCE_COLOR: '0' },
  });

const pack = () => run('.', 'npm', 'pack', '--silent', '--pack-destination', scratch).trim().split('\n').at(-1)!;
let packed: string | undefined;

const SOURCES = {
  tarball() {
    packed ??= pack();
    return join(scratch, packed);
  },
  git: () => `git+${pathToFileURL(resolve('.'))}#${run('.', 'git', 'rev-parse', 'HEAD').trim()}`,
};

it.each(Object.entries(SOURCES))(
  "a project elsewhere installs from a %s source and runs the README's samples",
  { timeout: 900_000 },
  (name, source) => {
    const project = join(scratch, name);
    mkdirSync(project);
    writeFileSync(join(project, 'package.json'), '{ "private": true }');
    run(project, 'npm', 'install', source(), 'sequelize@6');
    expect(existsSync(join(project, 'node_modules/sequelize-grants/src'))).toBe(false);
    // The driver takes minutes to compile, and is not what is being tested.
    symlinkSync(resolve('node_modules/sqlite3'), join(project, 'node_modules/sqlite3'), 'junction');
    for (const type of ['module', 'commonjs'] as const) {
      const { program, printed } = writeReadmeProgram(project, type);
      expect(run(project, process.execPath, program)).toBe(printed);
    }
  },
);

it('a front end without Sequelize compiles and runs with the core entry', { timeout: 900_000 }, () => {
  const project = join(scratch, 'front-end');
  mkdirSync(project);
  writeFileSync(join(project, 'package.json'), '{ "private": true }');
  run(project, 'npm', 'install', '--omit=peer', SOURCES.tarball());
  expect(existsSync(join(project, 'node_modules/sequelize'))).toBe(false);
  copyFileSync('test/package/front-end.mts', join(project, 'main.mts'));
  const tsc = resolve('node_modules/typescript/bin/tsc');
  run(project, process.execPath, tsc, '--strict', '--module', 'node16', 'main.mts');
  expect(run(project, process.execPath, 'main.mjs')).toBe('[{"product":"Desk"}]\n');
});

it.each([10, 11, 12])('an application on Nest %i runs from the tarball', { timeout: 900_000 }, (major) => {
  const project = join(scratch, `nest${major}`);
  mkdirSync(project);
  writeFileSync(join(project, 'package.json'), '{ "private": true }');
  const packages = SHOP_APP_PACKAGES.map((name) => (name.startsWith('@nestjs/') ? `${name}@${major}` : name));
  run(project, 'npm', 'install', SOURCES.tarball(), 'sequelize@6', ...packages);
  symlinkSync(resolve('node_modules/sqlite3'), join(project, 'node_modules/sqlite3'), 'junction');
  expect(runShopApp(project)).toEqual([SHOP_APP_PRINTS, SHOP_APP_PRINTS]);
});
