import { DataTypes } from 'sequelize';
import type { Dice } from './random.js';

/** Values that look alike across JSON's types, or that a database may spell in its own way. */
export const SCALARS = [
  ...['a', 'A', 'a ', 'ab', '', 'é', 'É', '😀', 'true', 'null', '1', 'a"b', 'a\\b', 'a/b', '$a?', '%', '[', '\\u0000'],
  ...[0, 1, -1, 2, 1.5, 0.1, 1e-13, 1e21, 2 ** 53 - 1, true, false],
];

const LISTS = [
  [],
  ['a'],
  ['A', 1, null],
  ['ab', 'é', '😀', '$a?', 2, false],
  ['1', 'true', 'null', 'a ', ''],
  [true, 0, 1.5, 1e21],
  [1e-13, 0.1, 2 ** 53 - 1],
  ['a"b', 'a\\b', 'a/b', '[', 'É'],
  [['a', 1, true]],
  [['ab'], 'a', { a: 2 }, 1],
  [...Array.from({ length: 120 }, (_, index) => [index]), 'ab', 2],
];

const VALUES = [...SCALARS, ...LISTS, null, {}, { a: 'a' }, { a: 1, 0: 'a' }, [{ a: 'a' }]];

export const DOCUMENTS = [
  ...VALUES.map((a, index) => ({ a, b: VALUES[(index * 7) % VALUES.length], 'é-1': a })),
  ...[...LISTS, {}, { A: 'a' }, [{ a: 'a' }], 'a', 1, true, null],
];

export const PATHS = ['a', 'b', 'a.a', 'a.0', 'é-1', 'length'];

const UUID = '0a000000-0000-4000-8000-00000000000b';

/** PostgreSQL's arrays: a type, what is stored in it, and what it is compared with. */
const ARRAYS = {
  words: [DataTypes.STRING(4), ['a', 'A', 'a ', '', 'É', 'NULL', 'a"b', 'a\\b', '{,}'], ['é', 'null', 'NULL!', '$?']],
  counts: [DataTypes.INTEGER, [0, 1, -1], [2, 2 ** 40]],
  bigs: [DataTypes.BIGINT, ['1', '9007199254740993'], ['9007199254740992', '9'.repeat(30)]],
  prices: [DataTypes.DECIMAL(5, 2), ['1.50', '2'], ['1.5', '1.501']],
  ratios: [DataTypes.DOUBLE, [0.1, 1e21], [0]],
  uuids: [DataTypes.UUID, [UUID], [UUID.toUpperCase()]],
  flags: [DataTypes.BOOLEAN, [true, false], []],
  days: [DataTypes.DATEONLY, ['2024-02-29'], ['2024-03-01']],
  levels: [DataTypes.ENUM('low', 'High'), ['low', 'High'], []],
} as const;

export interface Structured {
  type: unknown;
  stored: unknown[];
  operands: unknown[];
  isJson: boolean;
  hasText: boolean;
}

/** The columns that hold documents and lists. */
export function structuredSamples(dialect: string): Record<string, Structured> {
  const json = (type) => ({ type, stored: DOCUMENTS, operands: SCALARS, isJson: true, hasText: true });
  const arrays = Object.entries(dialect === 'postgres' ? ARRAYS : {}).map(([name, [type, items, others]]: never[]) => {
    const stored = [[], items, ...(items as unknown[]).map((item) => [item])];
    const hasText = name === 'words' || name === 'levels';
    return [name, { type: DataTypes.ARRAY(type), stored, operands: [...items, ...others], isJson: false, hasText }];
  });
  return {
    doc: json(DataTypes.JSON),
    ...(['postgres', 'sqlite'].includes(dialect) && { docb: json(DataTypes.JSONB) }),
    ...Object.fromEntries(arrays),
  };
}

/** The operators that a literal of this type can stand under, at a path in JSON. */
export const operatorsFor = (value: unknown): string[] => [
  '$eq',
  '$contains',
  ...(typeof value === 'boolean' ? [] : ['$gt', '$lte']),
  ...(typeof value === 'string' ? ['$startsWith', '$endsWith', '$substring'] : []),
];

/** A test on a path or a list. `operand` spells a value as a literal or as a path of the context. */
export function structuredTest(dice: Dice, samples: Record<string, Structured>, operand: (value: unknown) => unknown) {
  const column = dice.pick(dice.chance(50) ? ['doc'] : Object.keys(samples));
  const { operands, isJson, hasText } = samples[column];
  const anyCase = hasText && dice.chance(25) && { $ignoreCase: true };
  const path = `${column}.${dice.pick(PATHS.slice(0, dice.pick([1, PATHS.length])))}`;
  const several = () => dice.times(1, 3, () => operand(dice.pick(operands)));
  if (!isJson || dice.chance(35)) {
    const list = isJson && dice.chance(75) ? path : column;
    return { [list]: { [dice.pick(['$contains', '$overlap'])]: several(), ...anyCase } };
  }
  if (dice.chance(15)) return { [path]: dice.pick([null, { $ne: null }]) };
  if (dice.chance(25)) return { [path]: { [dice.pick(['$in', '$notIn'])]: several(), ...anyCase } };
  const value = dice.pick(operands);
  return { [path]: { [dice.pick(operatorsFor(value))]: operand(value), ...anyCase } };
}
