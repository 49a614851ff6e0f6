import { execFile } from 'node:child_process';
import { readFileSync, symlinkSync } from 'node:fs';
import { join, resolve } from 'node:path';
import { promisify } from 'node:util';
import { describe, expect, it } from 'vitest';
import { useProject } from '../inspect/command.js';

const MODELS = `import { DataTypes, Sequelize } from 'sequelize';
const { STRING, INTEGER, BOOLEAN } = DataTypes;
export const sequelize = new Sequelize({ dialect: 'sqlite', logging: false, define: { underscored: true, timestamps: false } });
export const User = sequelize.define('User', { name: STRING, passwordHash: STRING });
export const Doc = sequelize.define('Doc', { ownerId: INTEGER, words: INTEGER, shared: BOOLEAN, allowsSharing: BOOLEAN });
Doc.belongsTo(Doc, { as: 'parent' });
await sequelize.sync();
await User.create({ name: 'ann', passwordHash: '#secret' });
await Doc.bulkCreate([{ ownerId: 2, words: 100, allowsSharing: false }, { ownerId: 1, words: 20, parentId: 1 }, { ownerId: 1, words: 3 }]);
`;

const SESSIONS = `export const sessions = new Map();
export const isPassword = (password, hash) => hash === '#' + password;
export const startSession = (id) => sessions.set('token', { id }) && 'token';
`;

const CLIENT = `import { once } from 'node:events';
import { app } from './app.js';
const server = app.set('env', 'test').listen(0, '127.0.0.1');
await once(server, 'listening');
const headers = { 'content-type': 'application/json' };
const send = (method, path, body) =>
  fetch('http://127.0.0.1:' + server.address().port + path, { method, headers, body: JSON.stringify(body) });
const answers = { visitor: (await send('GET', '/docs')).status };
answers.wrongPassword = (await send('POST', '/login', { name: 'ann', password: 'guess' })).status;
headers.authorization = (await (await send('POST', '/login', { name: 'ann', password: 'secret' })).json()).token;
answers.shares = [];
for (const id of [3, 2, 1]) answers.shares.push((await send('POST', '/docs/' + id + '/share')).status);
answers.docs = (await (await send('GET', '/docs')).json()).map(({ id, shared }) => [id, shared]);
answers.report = await (await send('GET', '/report')).json();
console.log(JSON.stringify(answers));
server.close().closeAllConnections();
`;

const ANSWERS = {
  visitor: 401,
  wrongPassword: 401,
  shares: [200, 403, 404],
  docs: [
    [2, null],
    [3, true],
  ],
  report: { words: 23 },
};

const [, application, ...steps] = readFileSync('docs/adopting.md', 'utf8').split(/^## /m);
const blocks = (text: string, language: string) =>
  [...text.matchAll(new RegExp(`\`\`\`${language}\n([^]*?)\`\`\``, 'g'))].map(([, code]) => code);

function applyHunk(code: string, hunk: string) {
  const without = (sign: string) =>
    hunk
      .split('\n')
      .flatMap((line) => (line === '' || line[0] === sign ? [] : line.slice(1)))
      .join('\n');
  expect(code).toContain(without('+'));
  return code.replace(without('+'), () => without('-'));
}

/** The application after so many steps of the page. */
const afterSteps = (count: number) =>
  steps
    .slice(0, count)
    .flatMap((step) => blocks(step, 'diff'))
    .flatMap((diff) => diff.split('@@\n'))
    .reduce(applyHunk, blocks(application, 'js')[0]);

describe('the application of docs/adopting.md', () => {
  const { cwd, write } = useProject();
  for (const name of ['express', 'sqlite3'])
    symlinkSync(resolve('node_modules', name), join(cwd, 'node_modules', name), 'junction');
  for (const [name, text] of Object.entries({
    'package.json': '{"type":"module"}',
    'models.js': MODELS,
    'sessions.js': SESSIONS,
    'client.js': CLIENT,
  }))
    write(name, text);

  async function run(code: string) {
    write('app.js', code);
    const { stdout, stderr } = await promisify(execFile)(process.execPath, ['client.js'], { cwd });
    const printed = [...stderr.matchAll(/AccessControl\w+: (.*)/g)].map(([, line]) =>
      line.replace(/ at \S*(app\.js)/, ' at $1'),
    );
    return { answers: JSON.parse(stdout), printed };
  }

  it('works without the guard', async () => {
    expect(await run(afterSteps(0))).toEqual({ answers: ANSWERS, printed: [] });
  });

  it('answers the same in report mode, and prints what the page shows', async () => {
    const shown = blocks(steps[0], 'text')[0]
      .trim()
      .split('\n')
      .map((line) => expect.stringContaining(line.replace(' …', '')));
    expect(await run(afterSteps(1))).toEqual({ answers: ANSWERS, printed: shown });
  });

  it('has only the findings left that it wants', async () => {
    expect(await run(afterSteps(2))).toEqual({
      answers: ANSWERS,
      printed: Array(2).fill(expect.stringMatching(/^rows-withheld/)),
    });
  });

  it('answers the same when enforced, without its own checks', async () => {
    expect(await run(afterSteps(3))).toEqual({ answers: ANSWERS, printed: [] });
  });

  it('would have shared too much without the new rule', async () => {
    const hasty = afterSteps(2)
      .replace(/ac\.deny.*/, '')
      .replace(', { report: true }', '');
    expect((await run(hasty)).answers.shares).toEqual([200, 200, 404]);
  });
});
