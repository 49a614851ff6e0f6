/** On its way to `findAll`, Sequelize's `findByPk` copies its options twice, and searches the model's unique keys. */
import type { ModelClass, Options } from '../../sequelize/internals.js';
import { areUnpatched, isUnpatched } from '../../sequelize/shortcuts/unpatched.js';
import { isPlainObject, promised } from '../../support.js';

export type FindByPk = (this: ModelClass, id: unknown, options?: Options) => Promise<unknown>;

interface Finder {
  findAll(options: Options): Promise<unknown>;
}

/** Options that hold nothing which Sequelize would copy. */
const FLAT = new Set<unknown>(['actor', 'transaction', 'logging', 'raw', 'paranoid', 'useMaster']);

const isFlat = (options: unknown): boolean =>
  options === undefined || (isPlainObject(options) && Reflect.ownKeys(options).every((key) => FLAT.has(key)));

export function findByKey(model: ModelClass, original: FindByPk, id: unknown, options?: Options): Promise<unknown> {
  const key = model.primaryKeyAttributes[0];
  const isUsual =
    (typeof id === 'number' || typeof id === 'string') &&
    // Lodash takes a `where` with a length for a list.
    key !== undefined &&
    key !== 'length' &&
    isFlat(options) &&
    isUnpatched('findByPk', original) &&
    areUnpatched(model, ['findOne']);
  if (!isUsual) return original.call(model, id, options);
  // V8 is slow to add keys to an object after a spread.
  return promised(() => (model as unknown as Finder).findAll({ where: { [key]: id }, plain: true, ...options }));
}
