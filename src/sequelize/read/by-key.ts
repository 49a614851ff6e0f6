/** On its way to `findAll`, Sequelize's `findByPk` copies its options twice, and searches the model's unique keys. */
import { areFlat } from '../rewrite/plain-options.js';
import type { ModelClass, Options } from '../internals/index.js';
import { areUnpatched, isUnpatched } from '../internals/shortcuts/unpatched.js';
import { promised } from '../../core/support.js';
import { findOneByKey } from './finders.js';

export type FindByPk = (this: ModelClass, id: unknown, options?: Options) => Promise<unknown>;

export function findByKey(model: ModelClass, original: FindByPk, id: unknown, options?: Options): Promise<unknown> {
  const key = model.primaryKeyAttributes[0];
  const isUsual =
    (typeof id === 'number' || typeof id === 'string') &&
    // Lodash takes a `where` with a length for a list.
    key !== undefined &&
    key !== 'length' &&
    areFlat(options) &&
    isUnpatched('findByPk', original) &&
    areUnpatched(model, ['findOne']);
  if (!isUsual) return original.call(model, id, options);
  return promised(() => findOneByKey(model, id, options));
}
