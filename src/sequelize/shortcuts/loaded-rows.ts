/** Sequelize fills a loaded row through `set()`, one call for each value. This does the same in one loop. */
import type { Dictionary } from '../../support.js';
import { isExpression, type Instance, type ModelClass, type Options } from '../internals.js';
import { addShortcut, isUnpatched } from './unpatched.js';

type InitValues = (this: Instance, values: unknown, options: Options) => void;

const isLoaded = ({ raw, isNewRecord, attributes, reset }: Options): boolean =>
  raw === true && isNewRecord === false && Array.isArray(attributes) && reset === undefined;

/** What a driver returns. Of any other object, Sequelize reads only its own values. */
const isRow = (values: unknown): values is Dictionary =>
  typeof values === 'object' && values !== null && Object.getPrototypeOf(values) === Object.prototype;

function fill(instance: Instance, keys: Iterable<string>, row: Dictionary, options: Options): void {
  const sanitizers = instance.constructor._dataTypeSanitizers;
  const includeNames = options.include ? options.includeNames : undefined;
  for (const key of keys) {
    const value = row[key];
    if (value === undefined) continue;
    if (includeNames?.includes(key)) instance._setInclude(key, value, options);
    else if (Object.hasOwn(sanitizers, key) && !isExpression(value))
      instance.dataValues[key] = sanitizers[key]!.call(instance, value, options);
    else instance.dataValues[key] = value;
  }
}

const fillingDirectly = (original: InitValues): InitValues =>
  function _initValues(row, options) {
    if (!isLoaded(options) || !isRow(row) || !isUnpatched('set', this.set)) return original.call(this, row, options);
    const model = this.constructor;
    fill(this, options.attributes as string[], row, options);
    if (model._hasVirtualAttributes) fill(this, model._virtualAttributes, row, options);
    if (options.includeNames) fill(this, options.includeNames, row, options);
    this._previousDataValues = { ...this.dataValues };
  };

export function fillLoadedRowsDirectly(model: ModelClass): void {
  addShortcut(model.prototype, '_initValues', fillingDirectly);
}
