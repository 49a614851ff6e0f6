import { execFileSync } from 'node:child_process';
import { mkdirSync, mkdtempSync, rmSync, symlinkSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';

const [MODELS, RULES] = [50, 500];
const ROOT = fileURLToPath(new URL('../..', import.meta.url));
const each = (count, write) => Array.from({ length: count }, (_, index) => write(index));

/** Every model leads to every other. Each has six columns that they share, and six of its own. */
function model(n) {
  const base = n % 2 ? 'decorated.Model' : `Model<InferAttributes<M${n}>, InferCreationAttributes<M${n}>>`;
  const related = (type) => (n % 2 ? type : `NonAttribute<${type}>`);
  return `export class M${n} extends ${base} {
    declare id: CreationOptional<number>; declare ownerId: number; declare title: string; declare createdAt: Date;
    declare status: 'draft' | 'state${n}'; declare settings: { theme: string; size${n}: number };
    declare amount${n}: number; declare limit${n}: number; declare note${n}: string | null;
    declare flag${n}: boolean; declare due${n}: Date; declare tags${n}: string[];
    declare parent?: ${related(`M${(n + 1) % MODELS}`)}; declare items${n}?: ${related(`M${(n + 7) % MODELS}[]`)};
  }`;
}

function rule(index) {
  const n = index % MODELS;
  const [parent, item] = [(n + 1) % MODELS, (n + 7) % MODELS];
  const parts = [
    `.where({ ownerId: '$.user.id', amount${n}: { $lt: ${index} } })`,
    `.where({ $or: [{ status: 'state${n}' }, { parent: { ownerId: '$.user.id', flag${parent}: true, id: ${index} } }] })`,
    `.where({ items${n}: { $some: { amount${item}: { $gt: ${index} }, id: '$.session.teams[*].id' } } })`,
    `.where(({ user }) => ({ title: user.title, id: ${index} })).check({ amount${n}: { $lte: { $col: 'limit${n}' } } })`,
    `.set({ ownerId: '$.user.id', note${n}: 'rule ${index}' }).where({ 'settings.size${n}': ${index} })`,
  ][Math.floor(index / MODELS) % 5];
  const on = `${index % 3 ? `M${n}` : `'M${n}'`}, ['*', '!note${n}', 'parent.amount${parent}']`;
  return `ac.grant('role${index % 10}').execute(['update', 'refund'])${parts}.on(${on});`;
}

const program = (isTyped) => `
  import { Model, type CreationOptional, type InferAttributes, type InferCreationAttributes, type NonAttribute } from 'sequelize';
  import * as decorated from 'sequelize-typescript';
  import { AccessControl } from 'sequelize-grants';
  ${each(MODELS, model).join('\n')}
  interface Types {
    roles: ${each(10, (n) => `'role${n}'`).join(' | ')};
    actions: 'refund';
    models: { ${each(MODELS, (n) => `M${n}: M${n}`).join('; ')} };
    context: { user: M0; session: { teams: { id: number }[] } };
  }
  const ac = new AccessControl${isTyped ? '<Types>' : ''}();
  ${each(RULES, rule).join('\n')}
  ${isTyped ? '// @ts-expect-error -- shows that the rules are being checked' : ''}
  ac.grant('role0').execute('read').where({ amount1: 1 }).on(M2);
`;

function timeCompiler(folder, isTyped) {
  writeFileSync(join(folder, 'policy.mts'), program(isTyped));
  const flags = [
    '--ignoreConfig',
    '--noEmit',
    '--strict',
    '--skipLibCheck',
    '--module',
    'node16',
    '--target',
    'es2023',
  ];
  const tsc = join(ROOT, 'node_modules/typescript/bin/tsc');
  const start = process.hrtime.bigint();
  execFileSync(process.execPath, [tsc, ...flags, 'policy.mts'], { cwd: folder, stdio: 'inherit' });
  return Number(process.hrtime.bigint() - start);
}

export function* types() {
  const folder = mkdtempSync(join(tmpdir(), 'grants-types-'));
  try {
    mkdirSync(join(folder, 'node_modules'));
    symlinkSync(ROOT, join(folder, 'node_modules/sequelize-grants'), 'junction');
    for (const name of ['sequelize', 'sequelize-typescript'])
      symlinkSync(join(ROOT, 'node_modules', name), join(folder, 'node_modules', name), 'junction');
    const [ours, theirs] = [timeCompiler(folder, true), timeCompiler(folder, false)];
    yield { work: `tsc on ${MODELS} models and ${RULES} rules`, beside: 'the same without types', ours, theirs };
  } finally {
    rmSync(folder, { recursive: true });
  }
}
