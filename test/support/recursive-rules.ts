/** Random recursive rules, and their meaning as worked out without the library. */
import type { Dice } from './random.js';

export const ACTIONS = ['read', 'edit'];
/** For a column that ignores case. */
export const LABELS = ['red', 'Red', 'blue'];
export const KEYS = { Node: [1, 2, 3, 4, 5, 6, 7, 8], Team: ['a', 'b', 'c', 'd'] };

/** Each association by hand: where it leads, whether a key points at the rows there, and whether it joins two rows. */
export const RELATIONS = {
  Node: {
    parent: { to: 'Node', isParent: true, joins: (row, other) => row.parentId === other.id },
    children: { to: 'Node', many: true, joins: (row, other) => other.parentId === row.id },
    peers: {
      to: 'Node',
      many: true,
      isParent: true,
      joins: (row, other, { Pair }) => Pair.some(({ a, b }) => a === row.id && b === other.id),
    },
    team: { to: 'Team', joins: (row, other) => row.teamId === other.id },
  },
  Team: {
    parent: { to: 'Team', joins: (row, other) => row.parentId === other.id },
    nodes: { to: 'Node', many: true, joins: (row, other) => other.teamId === row.id },
  },
};

export function condition(dice: Dice, model: string, depth: number, isRelated = false) {
  const leaves = isRelated ? ['test', 'can', 'can'] : ['test', 'test', 'test', 'can'];
  const shapes = ['relation', 'relation', 'relation', '$or', '$or', '$and', 'anyDepth', ...dice.some(['$not'], 40)];
  const shape = dice.pick(depth === 0 ? leaves : [...shapes, ...(isRelated ? leaves : [])]);
  const inner = () => condition(dice, model, depth - 1, isRelated);
  if (shape === 'test' && dice.chance(25)) return { label: dice.pick(LABELS) };
  if (shape === 'test') return { [dice.pick(['owner', 'size'])]: dice.pick([1, 2, 3, null]) };
  if (shape === 'can') return { $can: dice.pick(['read', ...ACTIONS]) };
  if (shape === '$not') return { $not: inner() };
  if (shape === '$or') return { $or: [inner(), inner()] };
  if (shape === '$and') return { $and: [inner(), { size: { $ne: dice.pick([1, 2]) } }] };
  const names = Object.keys(RELATIONS[model]).filter(
    (name) => shape === 'relation' || RELATIONS[model][name].to === model,
  );
  const name = dice.pick(['parent', ...names]);
  const { to, many } = RELATIONS[model][name];
  const nested = condition(dice, to, depth - 1, true);
  const said = dice.chance(15) && { $withDeleted: dice.chance(50) };
  if (shape === 'anyDepth') return { [name]: { $anyDepth: nested, ...said } };
  const alike = { size: { [dice.pick(['$gte', '$lte'])]: { $outer: dice.pick(['owner', 'size']) } } };
  const related = dice.chance(25) ? { $and: [nested, alike] } : nested;
  return { [name]: { ...(many ? { $some: related } : related), ...said } };
}

/** A condition that starts with a relation of Node. */
export function onRelatedRows(dice: Dice) {
  const name = dice.pick(['parent', ...Object.keys(RELATIONS.Node)]);
  const { to, many } = RELATIONS.Node[name];
  const nested = condition(dice, to, dice.pick([0, 1, 1]), dice.chance(30));
  if (to === 'Node' && dice.chance(35)) return { [name]: { $anyDepth: nested } };
  return { [name]: many ? { $some: nested } : nested };
}

/** A route that may come back to a new row as its own sibling, which does not count against it. A `$can` may hide one. */
export const FINDS_SIBLINGS =
  /"(parent|peers|team)".*"children"|"team".*"nodes"|"(parent|peers|children|team)".*"peers"|\$can/;

/** The meaning of a policy, worked out in the plainest way: apply the rules until nothing is added. */
export function reference(rules, data) {
  const related = (model, name, row, withDeleted = false) => {
    const { to, joins } = RELATIONS[model][name];
    return data[to].filter((other) => (withDeleted || !other.deletedAt) && joins(row, other, data));
  };
  /** A `$can` is looked up in `known`, and under a negation in `opposed`. Where its truth `restricts`, it has a wider set. */
  function holds(where, model, row, known, opposed, restricts: boolean, outer?) {
    const [[key, value]] = Object.entries<any>(where); // eslint-disable-line @typescript-eslint/no-explicit-any
    if (key === '$or') return value.some((part) => holds(part, model, row, known, opposed, restricts));
    if (key === '$and') return value.every((part) => holds(part, model, row, known, opposed, restricts, outer));
    if (key === '$not') return !holds(value, model, row, opposed, known, !restricts);
    if (key === '$can') return known.has(`${value} ${row.id} ${restricts}`);
    if (key === 'label' && restricts) return row.label?.toLowerCase() === value.toLowerCase();
    const bound = value?.$gte ?? value?.$lte;
    if (bound) {
      const [own, other] = [row[key] ?? NaN, outer[bound.$outer] ?? NaN];
      return value.$gte ? own >= other : own <= other;
    }
    if (!RELATIONS[model][key]) return value?.$ne ? row[key] !== value.$ne : row[key] === value;
    const { to, isParent } = RELATIONS[model][key];
    const step = (from) => related(model, key, from, value.$withDeleted ?? (restricts && isParent));
    const rows = new Set(step(row));
    if (value.$anyDepth) for (const other of rows) for (const next of step(other)) rows.add(next);
    const inner = value.$anyDepth ?? value.$some ?? value;
    return [...rows].some((other) => holds(inner, to, other, known, opposed, restricts, row));
  }
  function smallest(opposed) {
    const known = new Set<string>();
    for (let size = -1; size !== known.size;) {
      size = known.size;
      for (const { action, resource, where } of rules.filter(({ effect }) => effect === 'grant')) {
        const denies = rules.filter(
          (rule) => rule.effect === 'deny' && rule.action === action && rule.resource === resource,
        );
        for (const row of data[resource]) {
          for (const restricts of [false, true]) {
            const isDenied = denies.some((deny) => holds(deny.where, resource, row, opposed, known, !restricts));
            if (!isDenied && holds(where, resource, row, known, opposed, restricts))
              known.add(`${action} ${row.id} ${restricts}`);
          }
        }
      }
    }
    return known;
  }
  // Each round settles at least one more of the four pairs of sets, as none depends on its own negation.
  let allowed = new Set<string>();
  for (let round = 0; round < 5; round++) allowed = smallest(allowed);
  return {
    related,
    may: (action, row) => allowed.has(`${action} ${row.id} false`),
    meets: (where, row, restricts = false) => holds(where, 'Node', row, allowed, allowed, restricts),
  };
}
