import { readFileSync } from 'node:fs';
import { createServer } from 'node:net';
import { join } from 'node:path';
import { describe, expect, it } from 'vitest';
import { moduleWith, useProject } from './command.js';

const { cwd, write, run } = useProject();
const READS = "ac.grant('user').execute('read').where({ id: '$.id' }).on('Post');";
const clean = write('clean.mjs', moduleWith(READS));
const stored = (name: string, grants: object[]) => write(name, JSON.stringify(grants));
const before = stored('before.json', [{ role: 'user', action: 'read', resource: 'Post' }]);
const after = stored('after.json', [{ role: 'user', action: 'read,update', resource: 'Post' }]);
const QUESTION = ['--role', 'user', '--action', 'read', '--resource', 'post'];
const NO_FINDINGS = { stdout: 'No findings.\n', stderr: '', status: 0 };

const commonJs = (exported: string) =>
  moduleWith(`${READS}\n${exported}`)
    .replace(/import (\{.*\}) from (.*);/g, 'const $1 = require($2);')
    .replaceAll('export ', '');

describe('the command', () => {
  it('lists its commands, the options of each, and its version', async () => {
    expect((await run(['--help'])).stdout).toMatch(/lint <module>[^]*explain[^]*matrix[^]*diff <before> <after>/);
    expect(await run(['diff', '-h'])).toMatchObject({ stdout: expect.stringContaining('--exit-code'), status: 0 });
    expect((await run(['-v'])).stdout.trim()).toBe(JSON.parse(readFileSync('package.json', 'utf8')).version);
    expect(await run([])).toMatchObject({ stdout: '', stderr: expect.stringContaining('Usage:'), status: 2 });
  });

  it.each([
    [['lnit'], 'There is no command "lnit". Did you mean "lint"?'],
    [['lint'], 'lint needs <module>.'],
    [['lint', clean, 'more'], '"more" is one argument too many.'],
    [['lint', clean, '--jsno'], 'lint has no option --jsno. Did you mean "--json"?'],
    [['lint', clean, '--ignore', 'missing-indx'], 'Did you mean "missing-index"?'],
    [['lint', 'gone.js'], 'Cannot read gone.js: there is no such file or folder.'],
    [['lint', before], 'before.json is JSON. This takes a module'],
    [
      ['lint', clean, '--import', 'no-such-loader'],
      'Node cannot start with --import no-such-loader. Error [ERR_MODULE_NOT_FOUND]',
    ],
    [['lint', write('other.mjs', 'export const policy = 1;')], 'other.mjs does not export "ac". It exports policy.'],
    [
      ['lint', write('wrong.mjs', 'export const ac = {};')],
      'The "ac" of wrong.mjs is an object, not an AccessControl.',
    ],
    [['lint', write('stuck.mjs', 'await new Promise(() => {});')], 'The module waits for something that never comes.'],
    [
      ['lint', write('busy.mjs', 'setInterval(() => {}, 50); await new Promise(() => {});'), '--timeout', '0.3'],
      'busy.mjs is still loading after 0.3 s.',
    ],
    [['lint', clean, '--timeout', 'soon'], '--timeout takes a number of seconds'],
    [['lint', write('quits.cjs', 'process.exit(0);')], 'The module ended the process with status 0'],
    [['matrix', clean, '-o', 'access.csv'], 'There is no format for .csv files.'],
    [['explain', clean, '--role', '--action', 'read'], '--role needs a value'],
    [['explain', clean, '--role', 'user'], 'explain needs --action.'],
    [['explain', clean, ...QUESTION, '--action', 'update'], '--action is given twice.'],
    [['explain', clean, ...QUESTION, '--context', '{id:1}'], '--context is not valid JSON'],
    [['explain', clean, ...QUESTION, '--row', '[1]'], '--row takes a JSON object, not a list.'],
    [['explain', clean, ...QUESTION, '--role', 'usr'], 'Role not found: "usr". Did you mean "user"?'],
    [['matrix', clean, '--model', 'Pots'], 'There is no model "Pots". Did you mean "Post"?'],
    [['matrix', clean, '-o', 'gone/page.html'], 'Cannot write gone/page.html'],
    [
      ['matrix', write('broken.mjs', moduleWith("ac.grant('a').execute('read').on('Post', ['!x']);"))],
      'run sequelize-grants lint',
    ],
    [['diff', before, stored('typo.json', [{ role: 'a', acton: 'read' }])], 'typo.json: Grant 1: unknown key "acton".'],
    [['diff', before, clean], 'clean.mjs is a module, and diff compares stored policies.'],
  ])('names the cause in one line for %j', async (args, message) => {
    const { stdout, stderr, status } = await run(args);
    expect(stderr).toContain(message);
    expect([stdout, status, stderr.trim().split('\n').length]).toEqual(['', 2, 1]);
  });
});

describe('the module', () => {
  it.each([
    ['CommonJS', 'named.cjs', commonJs('module.exports = { ac, sequelize };')],
    ['a compiled default export', 'compiled.cjs', commonJs('exports.default = Object.freeze({ ac, sequelize });')],
    ['a promise', 'promise.cjs', commonJs('module.exports = Promise.resolve({ ac, sequelize });')],
  ])('may be %s', async (_, name, text) => {
    expect(await run(['lint', write(name, text)])).toEqual(NO_FINDINGS);
  });

  it("may be TypeScript, through the user's loader, and its lines are those of the source", async () => {
    const typed = write(
      'typed.ts',
      moduleWith(`enum Role {\n  User = 'user',\n}\n\n${READS.replace("'user'", 'Role.User')}`),
    );
    expect((await run(['explain', typed, ...QUESTION, '--import', 'tsx'])).stdout).toContain(
      'defined:   typed.ts:10\n',
    );
    expect(await run(['lint', typed], { env: { NODE_OPTIONS: '--import tsx' } })).toEqual(NO_FINDINGS);
    expect((await run(['lint', typed])).stderr).toContain('Name your TypeScript loader, as in --import tsx.');
  });

  it('needs no database: none is asked, and one that is down does no harm', async () => {
    let connections = 0;
    const server = createServer((socket) => (connections++, socket.destroy()));
    await new Promise<void>((listening) => server.listen(0, '127.0.0.1', listening));
    const options = `{ dialect: 'postgres', host: '127.0.0.1', port: ${(server.address() as { port: number }).port} }`;
    try {
      const { stdout } = await run([
        'explain',
        write('idle.mjs', moduleWith(READS, options)),
        ...QUESTION,
        '--context',
        '{"id":3}',
      ]);
      expect([/SQL: +(.*)/.exec(stdout)![1], connections]).toEqual(['"Post"."id" = 3', 0]);
      const eager =
        'const tried = sequelize.authenticate(); tried.then(); await tried.catch(() => {}); await new Promise(setImmediate);';
      expect(await run(['lint', write('eager.mjs', moduleWith(READS + eager, options))])).toMatchObject({
        status: 0,
        stderr: expect.stringContaining('Ignored'),
      });
    } finally {
      server.close();
    }
  });

  it('can neither print into the output nor keep the command running', async () => {
    const noisy = write('noisy.mjs', moduleWith(`${READS} console.log('ready'); setInterval(() => {}, 1000);`));
    expect(await run(['lint', noisy, '--json'])).toEqual({ stdout: '[]\n', stderr: 'ready\n', status: 0 });
  });

  it('is shown with its own line when it throws', async () => {
    const { stderr, status } = await run([
      'lint',
      write('throws.mjs', moduleWith("ac.grant('a').execute('read').where({ id: { $like: 1 } }).on('Post');")),
    ]);
    expect(stderr).toMatch(
      /^sequelize-grants: Loading throws.mjs failed.\n.*unknown operator "\$like".*\n +at .*throws.mjs:6:\d+\n$/,
    );
    expect(status).toBe(2);
  });
});

describe('lint', () => {
  const warns = write('warns.mjs', moduleWith("ac.grant('user').execute('read').where({ title: 'a' }).on('Post');"));

  it('exits with 1 on an error, and gives the findings as JSON', async () => {
    const { stdout, status } = await run([
      'lint',
      write('errs.mjs', moduleWith("ac.grant('user').execute('read').on('Post', ['titel']);")),
      '--json',
    ]);
    expect(status).toBe(1);
    expect(JSON.parse(stdout)).toEqual([
      {
        code: 'unknown-field',
        severity: 'error',
        message: '"titel" matches nothing. Post has no field "titel". Did you mean "title"?',
        rule: 'grant user read on Post',
        origin: { file: expect.stringMatching(/errs.mjs$/), line: 6 },
      },
    ]);
  });

  it('fails on a warning only when strict, and not on one that is ignored', async () => {
    const statuses: unknown[] = [];
    for (const flags of [[], ['--strict'], ['--strict', '--ignore', 'no-grant,missing-index']])
      statuses.push((await run(['lint', warns, ...flags])).status);
    expect(statuses).toEqual([0, 1, 0]);
  });

  it('colours its output when asked to', async () => {
    expect((await run(['lint', warns], { env: { FORCE_COLOR: '1' } })).stdout).toContain('\x1b[33mwarning\x1b[39m');
  });
});

describe('explain', () => {
  it('reads the context from a file as Windows saves it, and answers in JSON', async () => {
    const context = write('context.json', Buffer.from('\ufeff{ "id": 3 }\r\n', 'utf16le'));
    const { stdout } = await run([
      'explain',
      clean,
      ...QUESTION,
      '--context',
      `@${context}`,
      '--row',
      '{"id":3}',
      '--json',
    ]);
    expect(JSON.parse(stdout)).toMatchObject({ resource: 'Post', verdict: 'allowed', fields: { title: 'allowed' } });
  });

  it('warns of a name that nothing knows, and still answers', async () => {
    const { stdout, stderr } = await run([
      'explain',
      clean,
      '--role',
      'user',
      '--action',
      'raed',
      '--resource',
      'Posts',
    ]);
    expect(stderr).toMatch(/Did you mean "read"\?\n.*Did you mean "Post"\?/);
    expect(stdout).toBe('Refused: raed Posts as user. No grant covers it.\n');
  });

  it('warns of the keys of a row that the model lacks, or that a create may not set', async () => {
    const create = (rules: string, row: object) =>
      run([
        ...['explain', write('creates.mjs', moduleWith(`ac.grant('user').execute('create')${rules};`))],
        ...['--role', 'user', '--action', 'create', '--resource', 'Post', '--row', JSON.stringify(row)],
      ]);
    expect((await create(".on('Post', ['title'])", { titel: 'a', id: 1 })).stderr).toMatch(
      /Post has no "titel". Did you mean "title"\?\n.*The row sets id, which the actor may not write/,
    );
    expect((await create(".set({ id: 2 }).on('Post', ['title'])", { title: 'a', id: 1 })).stderr).toBe('');
  });

  it('points at the context when a function of the policy fails', async () => {
    const calls = write(
      'calls.mjs',
      moduleWith("ac.grant('user').execute('read').when((context) => context.user.paid).on('Post');"),
    );
    expect((await run(['explain', calls, ...QUESTION])).stderr).toMatch(
      /Does --context hold what it reads\?\nTypeError.*\n.*calls.mjs:6/,
    );
  });
});

describe('matrix', () => {
  it('takes - for standard output', async () => {
    expect((await run(['matrix', clean, '-o', '-'])).stdout).toMatch(/^Role +Model/);
  });

  it("writes the format that the file's name asks for, with the chosen roles only", async () => {
    const two = write('two.mjs', moduleWith(`${READS} ac.grant('boss').execute('*').on('*');`));
    expect(await run(['matrix', two, '-o', 'access.md', '--role', 'boss'])).toEqual({
      stdout: '',
      stderr: '',
      status: 0,
    });
    const text = readFileSync(join(cwd, 'access.md'), 'utf8');
    expect([text.includes('| boss | **all rows**'), text.includes('user')]).toEqual([true, false]);
  });
});

describe('diff', () => {
  it('skips a column of the grant table when told to, and warns of a rule that does not fit the models', async () => {
    const rows = stored('rows.json', [
      { role: 'user', action: 'read', resource: 'Post', where: { titel: 'a' }, remarks: 'x' },
    ]);
    expect((await run(['diff', before, rows])).stderr).toContain('pass --ignore');
    const { stdout, stderr } = await run(['diff', before, rows, '--ignore', 'remarks', '--models', clean]);
    expect(stdout).toMatch(/^user loses: read on Post/);
    expect(stderr).toMatch(/The guard would refuse the new policy. .*Did you mean "title"/);
  });

  it('reads one policy from standard input, and fails on a difference only when asked to', async () => {
    const input = readFileSync(join(cwd, before), 'utf8');
    expect(await run(['diff', '-', after], { input })).toEqual({
      stdout: 'user gains: update on Post\n  + all rows: all fields\n',
      stderr: '',
      status: 0,
    });
    const { stdout, status } = await run(['diff', after, before, '--exit-code', '--format', 'json']);
    expect([JSON.parse(stdout).changes[0].direction, status]).toEqual(['loses', 1]);
    expect(await run(['diff', before, before, '--exit-code'])).toMatchObject({
      stdout: 'Nobody gains or loses anything.\n',
      status: 0,
    });
  });
});
