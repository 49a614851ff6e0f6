/** Sequelize fills a loaded row through `set()`, one call for each value. This does the same in one loop. */
import { copyOf, type Dictionary } from '../../../core/support.js';
import { isExpression, type Instance, type ModelClass, type Options } from '../index.js';
import { addShortcut, isUnpatched } from './unpatched.js';

type InitValues = (this: Instance, values: unknown, options: Options) => void;

const isLoaded = ({ raw, isNewRecord, attributes, reset }: Options): boolean =>
  raw === true && isNewRecord === false && (attributes === undefined || Array.isArray(attributes)) && !reset;

/** What a driver returns. Of any other object, Sequelize reads only its own values. */
const isRow = (values: unknown): values is Dictionary =>
  typeof values === 'object' && values !== null && Object.getPrototypeOf(values) === Object.prototype;

/** Without a list of attributes, Sequelize also copies a value that is undefined. */
function fill(instance: Instance, keys: Iterable<string>, row: Dictionary, options: Options): void {
  const sanitizers = instance.constructor._dataTypeSanitizers;
  const includeNames = options.include ? options.includeNames : undefined;
  for (const key of keys) {
    const value = row[key];
    if (value === undefined && options.attributes) continue;
    if (includeNames?.includes(key)) instance._setInclude(key, value, options);
    else if (Object.hasOwn(sanitizers, key) && !isExpression(value))
      instance.dataValues[key] = sanitizers[key]!.call(instance, value, options);
    else instance.dataValues[key] = value;
  }
}

function fillListed(instance: Instance, row: Dictionary, options: Options): void {
  const model = instance.constructor;
  fill(instance, options.attributes as string[], row, options);
  if (model._hasVirtualAttributes) fill(instance, model._virtualAttributes, row, options);
  if (options.includeNames) fill(instance, options.includeNames, row, options);
}

/** The row of an include that lists no attributes. Sequelize sanitizes it only if its model has a date or a boolean. */
function fillAll(instance: Instance, row: Dictionary, options: Options): void {
  const { _hasDateAttributes, _hasBooleanAttributes } = instance.constructor;
  if (options.include || _hasDateAttributes || _hasBooleanAttributes) fill(instance, Object.keys(row), row, options);
  else instance.dataValues = copyOf(row);
}

const fillingDirectly = (original: InitValues): InitValues =>
  function _initValues(row, options) {
    if (!isLoaded(options) || !isRow(row) || !isUnpatched('set', this.set)) return original.call(this, row, options);
    if (options.attributes) fillListed(this, row, options);
    else fillAll(this, row, options);
    this._previousDataValues = { ...this.dataValues };
  };

export function fillLoadedRowsDirectly(model: ModelClass): void {
  addShortcut(model.prototype, '_initValues', fillingDirectly);
}
