import { mkdirSync, symlinkSync } from 'node:fs';
import { join, resolve } from 'node:path';
import { describe, expect, it } from 'vitest';
import { useProject } from './command.js';

describe('the command under ts-node', () => {
  const { cwd, write, run } = useProject();
  for (const name of ['ts-node', 'typescript', 'sequelize-typescript', 'reflect-metadata'])
    symlinkSync(resolve('node_modules', name), join(cwd, 'node_modules', name), 'junction');
  const compilerOptions = {
    module: 'commonjs',
    target: 'es2021',
    experimentalDecorators: true,
    emitDecoratorMetadata: true,
    ignoreDeprecations: '6.0',
  };
  write('tsconfig.json', JSON.stringify({ compilerOptions, 'ts-node': { transpileOnly: true } }));
  // The type of the column is known only from the decorator's metadata.
  const source = `import { Column, Model, Sequelize, Table } from 'sequelize-typescript';
import { AccessControl } from 'sequelize-grants';
@Table class Post extends Model { @Column declare views: number; }
export const sequelize = new Sequelize({ dialect: 'sqlite', models: [Post] });
export const ac = new AccessControl();
ac.grant('user').execute('read').where({ views: 'many' }).on('Post');
`;

  it('loads models that need emitDecoratorMetadata', async () => {
    const { stdout, stderr, status } = await run(['lint', write('policy.ts', source), '--import', 'ts-node/register']);
    expect([stderr, status]).toEqual(['', 1]);
    expect(stdout).toContain('"views" is INTEGER');
  });

  it('does not ask for the loader that it was given', async () => {
    mkdirSync(join(cwd, 'esm'));
    write('esm/package.json', '{ "type": "module" }');
    const { stderr, status } = await run(['lint', write('esm/policy.ts', source), '--import', 'ts-node/register']);
    expect([stderr, status]).toEqual([expect.stringContaining('ts-node/register takes only CommonJS'), 2]);
  });
});
