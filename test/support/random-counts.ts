/** Random conditions on a task, which count the tasks of its org. */
import type { Dice } from './random.js';

export const ORGS = [
  { id: 1, max: 2 },
  { id: 2, max: 3 },
  { id: 3, max: null },
];

/** The tasks before and after the call. `vouches` says that a count's truth would help a grant. */
interface World {
  before: { orgId: number; size: number }[];
  after: World['before'];
  vouches?: boolean;
}

/** A condition, and the same by hand. */
type Drawn = [where: object, holds: (row, world: World) => boolean];

function logic(dice: Dice, depth: number, test: () => Drawn): Drawn {
  const shape = dice.pick(depth === 0 ? ['test'] : ['test', 'test', '$and', '$or', '$not']);
  if (shape === 'test') return test();
  const [[a, left], [b, right]] = [logic(dice, depth - 1, test), logic(dice, depth - 1, test)];
  const turned = (world: World) => ({ ...world, vouches: world.vouches === undefined ? undefined : !world.vouches });
  if (shape === '$not') return [{ $not: a }, (row, world) => !left(row, turned(world))];
  const quantifier = shape === '$and' ? 'every' : 'some';
  return [{ [shape]: [a, b] }, (row, world) => [left, right][quantifier]((holds) => holds(row, world))];
}

function count(dice: Dice): Drawn {
  const [size, bound] = [dice.pick([undefined, 1]), dice.pick([0, 1, 2, 3, 'max'])];
  const operator = dice.pick(['$gt', '$gte', '$lt', '$lte', '$eq']);
  const $count = { [operator]: bound === 'max' ? { $col: 'max' } : bound };
  const holds = (org, { before, after, vouches }: World) => {
    const limit = bound === 'max' ? org.max : bound;
    const [was, is] = [before, after].map(
      (tasks) => tasks.filter((task) => task.orgId === org.id && (!size || task.size === size)).length,
    );
    const fewest = Math.min(was, is);
    const [low, high] = [vouches === true ? fewest : is, vouches === false ? fewest : is];
    const answers = { $gt: low > limit, $gte: low >= limit, $lt: high < limit, $lte: high <= limit };
    return limit !== null && (answers[operator] ?? (answers.$gte && answers.$lte));
  };
  return [{ tasks: { $count, ...(size && { $where: { size } }) } }, holds];
}

export function condition(dice: Dice): Drawn {
  const onOrg = (): Drawn => (dice.chance(80) ? count(dice) : [{ max: 2 }, (org) => org.max === 2]);
  return logic(dice, 2, () => {
    if (dice.chance(25)) return [{ size: 1 }, (task) => task.size === 1];
    const [org, holds] = logic(dice, 1, onOrg);
    return [{ org }, (task, world) => task.orgId !== null && holds(ORGS[task.orgId - 1], world)];
  });
}
