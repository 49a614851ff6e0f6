import { DATA } from './random-queries.js';
import type { Dice } from './random.js';

/** The associations of the shop, as [target, whether it has many rows]. */
export const RELATIONS = {
  User: { manager: ['User', false], orders: ['Order', true] },
  Order: { customer: ['User', false], lines: ['Line', true], tags: ['Tag', true], comments: ['Comment', true] },
  Line: { order: ['Order', false] },
  Tag: { orders: ['Order', true] },
  OrderTag: {},
  Comment: {},
};

/** The columns that a policy tests. No test of a policy reads `DATA`, so two shops may differ there. */
const KEYS = {
  User: { id: [1, 2, 3], managerId: [1, 2, 3] },
  Order: { id: [1, 2, 3], customerId: [1, 2, 3], status: ['draft', 'paid'] },
  Line: { id: [1, 2, 3], orderId: [1, 2, 3], quantity: [1, 2, 3] },
  Tag: { id: [1, 2, 3], internal: [true, false] },
  OrderTag: { tagId: [1, 2, 3], orderId: [1, 2, 3] },
  Comment: { id: [1, 2, 3], aboutId: [1, 2, 3] },
};

const PATHS = {
  User: [['manager'], ['orders'], ['orders.id', 'orders.note']],
  Order: [['customer'], ['lines'], ['tags'], ['lines.id', 'lines.cost'], ['comments'], ['OrderTag.weight']],
  Line: [['order']],
  Tag: [['orders']],
};

/** What each role may preset. No call gives these values. */
export const PRESETS = { user: { Order: { margin: 66 } }, other: { Order: { editorId: 77 }, Tag: { name: 'preset' } } };

const WRITES = ['create', 'update', 'delete', 'restore'];

/** What a condition may test: the row's key, the columns of `KEYS`, or those of `DATA` too. */
export type Reach = 'key' | 'keys' | 'all';

function columnTest(dice: Dice, model: string, reach: Reach) {
  const columns = reach === 'all' && dice.chance(65) ? DATA[model] : KEYS[model];
  const [name, values] = dice.pick(Object.entries<unknown[]>(columns));
  const value = dice.pick(values.filter((item) => item !== null));
  const tests: unknown[] = [{ $ne: value }, { $ne: value }, values.slice(0, 2)];
  if (name !== 'internal') tests.push({ $ne: null });
  if (typeof value === 'number') tests.push({ $gte: value }, { $ne: '$.me' });
  if (typeof value === 'number' && model !== 'OrderTag' && name !== 'id') tests.push({ $lte: { $col: 'id' } });
  return { [name]: dice.pick(tests) };
}

/** A `$can` asks only about the row's parent, so that no rule leads back to itself. */
function randomCondition(dice: Dice, model: string, reach: Reach, depth = 2) {
  if (reach === 'key') return model === 'OrderTag' ? {} : { id: [1, ...dice.some([2, 3, 4, 5, 50], 70)] };
  const inner = (target = model) => randomCondition(dice, target, reach, depth - 1);
  const relations = Object.entries<[string, boolean]>(RELATIONS[model]);
  const kind = depth === 0 ? 'column' : dice.pick(['column', 'column', 'column', 'not', 'or', 'related', 'related']);
  if (kind === 'not') return { $not: inner() };
  if (kind === 'or') return { $or: [inner(), inner()] };
  if (kind === 'column' || relations.length === 0) return columnTest(dice, model, reach);
  const [name, [target, isMany]] = dice.pick(relations);
  if (depth === 2 && ['order', 'customer'].includes(name) && dice.chance(50)) return { [name]: { $can: 'read' } };
  if (name === 'manager' && dice.chance(30)) return { manager: { $anyDepth: columnTest(dice, model, reach) } };
  if (!isMany) return { [name]: inner(target) };
  if (dice.chance(25)) return { [name]: { $count: dice.pick([{ $lt: 2 }, { $gte: 1 }]), $where: inner(target) } };
  return { [name]: { [dice.pick(['$some', '$none', '$every'])]: inner(target) } };
}

/** Every list has the primary key, by which a proof knows a row. */
function randomList(dice: Dice, model: string): string[] {
  const data = Object.keys(DATA[model]);
  const paths = dice.some<string[]>(PATHS[model] ?? [], 80).flat();
  if (dice.chance(60)) return ['*', ...paths, ...dice.some(data, 25).map((name) => `!${name}`)];
  return [...Object.keys(KEYS[model]), ...(model === 'Comment' ? ['about'] : []), ...dice.some(data, 70), ...paths];
}

/** Grant rows without a role, on these models. */
export function randomRows(dice: Dice, models: string[], reach: Reach) {
  const rowsOn = (resource: string, actions: () => string[]) => {
    const tested = (percent: number) => {
      const condition = dice.chance(percent) ? randomCondition(dice, resource, reach) : {};
      return Object.keys(condition).length > 0 ? { where: condition } : {};
    };
    const grant = () => ({ resource, action: actions(), attributes: randomList(dice, resource), ...tested(40) });
    const deny = (attributes: string[]) => ({ resource, action: actions(), effect: 'deny', attributes, ...tested(90) });
    const field = dice.pick([...Object.keys(DATA[resource]), ...Object.keys(RELATIONS[resource])]);
    const rows = [...dice.times(1, 2, grant), ...dice.some([deny(['*']), deny([field])], 10)];
    return rows.map(({ where, ...row }) => {
      if (!where) return row;
      const isCheck = row.action.includes('update') && dice.chance(25);
      return isCheck ? { ...row, action: ['update'], check: where } : { ...row, where };
    });
  };
  const writes = () => (dice.chance(80) ? WRITES : ['update', dice.pick(['create', 'delete'])]);
  const rows = models.flatMap((model) => [...rowsOn(model, () => ['read']), ...rowsOn(model, writes)]);
  const wildcard = { resource: '*', action: [dice.pick(['*', 'read', 'update'])], attributes: ['*'] };
  return dice.chance(12) ? [...rows, wildcard] : rows;
}

function randomRole(dice: Dice, role: string, models: string[]) {
  return randomRows(dice, models, 'keys').map((row) => {
    if ('effect' in row || row.resource === '*') return { ...row, role };
    if (row.action[0] !== 'read') {
      const set = PRESETS[role][row.resource];
      const presets = set && dice.chance(role === 'other' ? 70 : 20);
      return { ...row, role, ...(presets && { set, action: ['create', 'update'] }) };
    }
    const text = Object.keys(DATA[row.resource])[0];
    const isListed =
      row.attributes.includes(text) || (row.attributes[0] === '*' && !row.attributes.includes(`!${text}`));
    const mask = { [text]: dice.pick(['stars', 'stars', 'star']) };
    return { ...row, role, ...(isListed && dice.chance(25) && { mask }) };
  });
}

/** The roles `user` and `other`. The models that they leave unnamed are reached by paths only. */
export function randomRoles(dice: Dice) {
  const models = ['User', 'Order', 'Line', 'Tag', ...dice.some(['OrderTag', 'Comment'], 40)];
  return { models, grants: ['user', 'other'].flatMap((role) => randomRole(dice, role, models)) };
}

/** A boundary's rows, which may name models that the policy does not. */
export function randomBoundary(dice: Dice, mayExtend: boolean) {
  const isExtending = mayExtend && dice.chance(50);
  const models = [
    ...dice.some(['User', 'Order', 'Line', 'Tag'], isExtending ? 30 : 85),
    ...dice.some(['OrderTag', 'Comment'], 70),
  ];
  return [
    ...(isExtending ? [{ extend: dice.pick(['other', 'other', ['user', 'other']]) }] : []),
    ...randomRows(dice, models, 'all'),
  ];
}
