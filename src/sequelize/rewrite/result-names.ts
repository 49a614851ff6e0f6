import { unsupported } from '../../core/errors.js';
import type { Options } from '../internals/index.js';
import { isArray, toArray } from '../../core/support.js';
import type { ResultShape } from './plan.js';
import type { QueryNode } from './query-node.js';
import { isStableName, NAME_BYTES } from './stable-names.js';

/** Sequelize shortens aliases on every dialect, but restores them only on PostgreSQL. */
const losesAliases = ({ sql: { database } }: QueryNode): boolean =>
  Boolean(database.options.minifyAliases) && database.getDialect() !== 'postgres';

/** Whether a readable value arrives under a key that the database chooses, or may change. */
export const hasUnforeseenKeys = ({ node, plain, prefix }: ResultShape): boolean =>
  losesAliases(node) || plain.some((key) => typeof key !== 'string' || !isStableName(key, prefix));

const plansIn = (plan: ResultShape): ResultShape[] => [plan, ...plan.children.flatMap(plansIn)];

const namesOf = ({ guarded, scaffolding }: ResultShape): string[] => [
  ...guarded.map(({ selectedAs }) => selectedAs),
  ...scaffolding,
];

/** Tells Sequelize that the names which redaction looks for are short already. */
function exemptFromMinifying(options: Options, root: ResultShape): void {
  const aliased = toArray(options.attributes).flatMap((item) => (isArray(item) ? [item[1]] : []));
  const entries = plansIn(root).flatMap((plan) => {
    const { node, prefix } = plan;
    const table = plan === root ? node.sql.quote(node.alias) : node.alias;
    const names = namesOf(plan).filter((name) => plan !== root || aliased.includes(name));
    return names.map((name) => [table + prefix + name, prefix + name] as const);
  });
  options.aliasesByTable = Object.fromEntries(entries);
  options.aliasesMapping = new Map();
  options.includeAliases = new Map();
}

/** Sees to it that each value which must be taken out of the rows arrives under the name that the plan has for it. */
export function keepResultNames(options: Options, root: ResultShape): void {
  const { database } = root.node.sql;
  if (losesAliases(root.node)) return exemptFromMinifying(options, root);
  if (database.getDialect() !== 'postgres' || database.options.minifyAliases) return;
  for (const plan of plansIn(root)) {
    const long = namesOf(plan).find((name) => Buffer.byteLength(plan.prefix + name) > NAME_BYTES);
    if (long === undefined) continue;
    throw unsupported(
      `"${plan.prefix}${long}" is too long a name for PostgreSQL. Set minifyAliases: true on Sequelize.`,
    );
  }
}
