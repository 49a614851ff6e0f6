import { execFileSync } from 'node:child_process';
import { mkdirSync, mkdtempSync, rmSync, symlinkSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join, resolve } from 'node:path';
import process from 'node:process';
import { buildSync } from 'esbuild';
import { afterAll, describe, expect, it } from 'vitest';
import { writeReadmeProgram } from '../support/readme.js';

const node = (...args: string[]) =>
  execFileSync(process.execPath, args, { encoding: 'utf8', env: { ...process.env, FORCE_COLOR: '0' } });

describe('the built package', () => {
  const folder = mkdtempSync(join(tmpdir(), 'grants-readme-'));
  mkdirSync(join(folder, 'node_modules'));
  symlinkSync(resolve('.'), join(folder, 'node_modules/sequelize-grants'), 'junction');
  symlinkSync(resolve('node_modules/sequelize'), join(folder, 'node_modules/sequelize'), 'junction');
  afterAll(() => rmSync(folder, { recursive: true }));

  it.each(['module', 'commonjs'] as const)("runs the README's samples as %s, and they print what they say", (type) => {
    const { program, printed } = writeReadmeProgram(folder, type);
    expect(printed.split('\n')).toHaveLength(6);
    expect(node(program)).toBe(printed);
  });

  it('gives import and require the same exports', () => {
    const script = `import('sequelize-grants').then((imported) => {
      const required = require('sequelize-grants');
      console.log(JSON.stringify([Object.keys(imported).filter((name) => imported[name] === required[name]), Object.keys(required).sort()]));
    })`;
    const names = [
      'AccessControl',
      'AccessControlError',
      'ForbiddenError',
      'JsonField',
      'MissingActorError',
      'Omnipotent',
      'attributeRules',
      'getValueByPath',
      'guard',
      'lint',
      'sql',
      'ssacl',
      'trusted',
    ];
    expect(JSON.parse(node('-e', script))).toEqual([names, names]);
  });

  it('gives import and require the same core entry, which loads nothing else of the package', () => {
    const script = `import('sequelize-grants/core').then((imported) => {
      const required = require('sequelize-grants/core');
      const others = Object.keys(require.cache).filter((file) => !/dist.core|node_modules.lodash/.test(file));
      console.log(JSON.stringify([Object.keys(required).filter((name) => imported[name] !== required[name]), others]));
    })`;
    expect(JSON.parse(node('-e', script))).toEqual([[], []]);
  });

  it('has types for the core entry that need neither Sequelize nor Node', () => {
    const flags = ['--ignoreConfig', '--noEmit', '--strict', '--module', 'node16', '--listFiles'];
    const files = node('node_modules/typescript/bin/tsc', ...flags, 'test/package/front-end.mts').split('\n');
    expect(files.filter((file) => /node_modules.(?!typescript)/.test(file))).toEqual([]);
    expect(files).toContainEqual(expect.stringMatching(/dist.core.index\.d\.mts/));
  });

  const LINTS_AND_EXPLAINS = `
    const ac = new grants.AccessControl([{ role: 'user', action: 'read', resource: 'Note' }]);
    const loaded = () => Object.keys(require.cache).some((file) => file.endsWith(require('node:path').join('lint', 'lint.js')));
    const before = loaded();
    const [{ code }] = grants.lint(ac, new (require('sequelize').Sequelize)('sqlite::memory:'));
    const { verdict } = ac.can('user').execute('read').sync().on('Note').explain();
    console.log(JSON.stringify([before, code, verdict, loaded()]));`;

  it.each(['require', 'import'])('loads lint only when it is called, after %s', (load) => {
    const script = `Promise.resolve(${load}('sequelize-grants')).then((grants) => {${LINTS_AND_EXPLAINS}})`;
    expect(JSON.parse(node('-e', script))).toEqual([false, 'unknown-resource', 'allowed', true]);
  });

  it('keeps lint and explain in a bundle', () => {
    const outfile = join(folder, 'bundle.cjs');
    const contents = `const grants = require('./dist/index.js');${LINTS_AND_EXPLAINS}`;
    const stdin = { contents, resolveDir: resolve('.') };
    buildSync({ stdin, outfile, bundle: true, platform: 'node', external: ['sequelize'] });
    expect(JSON.parse(node(outfile))).toEqual([false, 'unknown-resource', 'allowed', false]);
  });

  it('runs the example shop', () => {
    const [, client, employee, admin, write] = node('--import', 'tsx', 'policies-example/main.mts').split('\n== ');
    expect([client, employee, admin].map((text) => text.match(/^ {2}\{/gm)!.length)).toEqual([2, 3, 4]);
    expect(client).toMatch(/SQL: .* WHERE \(`Order`.`client_id` = 1\)/);
    expect([client.includes('margin'), employee.includes('"a***@example.com"')]).toEqual([false, true]);
    expect(write).toMatch(/Refused: Cannot update "status" of Order: .*"clients edit their own drafts"/);
  });

  it('runs the example drive', () => {
    const [, ...parts] = node('--import', 'tsx', 'policies-example/drive/main.mts').split('\n== ');
    expect(parts.slice(0, 4).map((text) => /Folders: (.*)/.exec(text)![1])).toEqual([
      'Company, Product, Designs, Archive, Taxes',
      'Product, Designs, Private',
      'Designs',
      'none',
    ]);
    expect(parts[4]).toContain('Company: Ada, Dee\nProduct: Ada, Ben, Dee\nDesigns: Ada, Ben, Dee\n');
    expect(parts[4]).toContain('Private: Ben, Dee');
    expect(parts[5]).toMatch(
      /Allowed: .*\nRefused: .*"users arrange their own folders".*\nRefused: .*"archives are frozen"/,
    );
  });

  it('has types that complete and check names', () => {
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
    expect(node('node_modules/typescript/bin/tsc', ...flags, 'test/package/usage.mts')).toBe('');
  });
});
