import { spawn } from 'node:child_process';
import { mkdirSync, mkdtempSync, readFileSync, rmSync, symlinkSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join, resolve } from 'node:path';
import process from 'node:process';
import { text } from 'node:stream/consumers';
import { afterAll } from 'vitest';

const BIN = resolve(JSON.parse(readFileSync('package.json', 'utf8')).bin['sequelize-grants']);

/** Runs the built command. */
export async function run(args: string[], { cwd = '.', env = {}, input = '' } = {}) {
  const child = spawn(process.execPath, [BIN, ...args], {
    cwd,
    env: { ...process.env, FORCE_COLOR: '0', COLUMNS: '120', ...env },
  });
  child.stdin.on('error', () => undefined).end(input);
  const [stdout, stderr, status] = await Promise.all([
    text(child.stdout),
    text(child.stderr),
    new Promise((done) => child.on('close', done)),
  ]);
  return { stdout, stderr, status };
}

/** A project elsewhere that has the package installed. */
export function useProject() {
  const cwd = mkdtempSync(join(tmpdir(), 'grants-command-'));
  mkdirSync(join(cwd, 'node_modules'));
  symlinkSync(resolve('.'), join(cwd, 'node_modules/sequelize-grants'), 'junction');
  for (const name of ['sequelize', 'tsx'])
    symlinkSync(resolve('node_modules', name), join(cwd, 'node_modules', name), 'junction');
  afterAll(() => rmSync(cwd, { recursive: true }));
  const write = (name: string, content: string | Buffer) => (writeFileSync(join(cwd, name), content), name);
  return { cwd, write, run: (args: string[], options = {}) => run(args, { cwd, ...options }) };
}

/** The text of an ES module with one model, Post, and these rules. */
export const moduleWith = (
  rules: string,
  options = "{ dialect: 'sqlite' }",
) => `import { DataTypes, Sequelize } from 'sequelize';
import { AccessControl } from 'sequelize-grants';
export const sequelize = new Sequelize(${options});
sequelize.define('Post', { title: DataTypes.STRING }, { timestamps: false });
export const ac = new AccessControl();
${rules}
`;
