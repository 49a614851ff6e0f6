import { unsupported } from '../../core/errors.js';
import type { Options } from '../internals/index.js';
import { isArray, toArray } from '../../core/support.js';
import type { ResultShape } from './result-shape.js';
import type { QueryNode } from './query-node.js';
import { isStableName, NAME_BYTES } from './stable-names.js';

/** Sequelize shortens aliases on every dialect, but restores them only on PostgreSQL. */
const losesAliases = ({ sql: { database, dialect } }: QueryNode): boolean =>
  Boolean(database.options.minifyAliases) && !dialect.restoresMinifiedAliases;

/** Whether a readable value arrives under a key that the database chooses, or may change. */
export const hasUnforeseenKeys = ({ node, unredacted, prefix }: ResultShape): boolean =>
  losesAliases(node) || unredacted.some((key) => typeof key !== 'string' || !isStableName(key, prefix));

const shapesIn = (shape: ResultShape): ResultShape[] => [shape, ...shape.children.flatMap(shapesIn)];

const namesOf = ({ redacted, scaffolding }: ResultShape): string[] => [
  ...redacted.map(({ selectedAs }) => selectedAs),
  ...scaffolding,
];

/**
 * Tells Sequelize that the names which redaction looks for are short already. So are the keys, without which it would take
 * different rows for one, and put the values of one beside the flags of another.
 */
function exemptFromMinifying(options: Options, root: ResultShape): void {
  const aliased = toArray(options.attributes).flatMap((item) => (isArray(item) ? [item[1]] : []));
  const entries = shapesIn(root).flatMap((shape) => {
    const { node, prefix } = shape;
    const table = shape === root ? node.sql.quote(node.alias) : node.alias;
    const keys = root.children.length > 0 ? node.model.primaryKeyAttributes : [];
    const names = [...namesOf(shape), ...keys].filter((name) => shape !== root || aliased.includes(name));
    return names.map((name) => [table + prefix + name, prefix + name] as const);
  });
  options.aliasesByTable = Object.fromEntries(entries);
  options.aliasesMapping = new Map();
  options.includeAliases = new Map();
}

/** Sees to it that each value which must be taken out of the rows arrives under the name that the shape has for it. */
export function keepResultNames(options: Options, root: ResultShape): void {
  const { database, dialect } = root.node.sql;
  if (losesAliases(root.node)) return exemptFromMinifying(options, root);
  if (!dialect.cutsLongNames || database.options.minifyAliases) return;
  for (const shape of shapesIn(root)) {
    const long = namesOf(shape).find((name) => Buffer.byteLength(shape.prefix + name) > NAME_BYTES);
    if (long === undefined) continue;
    throw unsupported(
      `"${shape.prefix}${long}" is too long a name for PostgreSQL. Set minifyAliases: true on Sequelize.`,
    );
  }
}
