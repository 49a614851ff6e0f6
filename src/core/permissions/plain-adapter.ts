import type { Row } from '../conditions/row.js';
import { Substitution } from '../conditions/substitution.js';
import { unsupported } from '../errors.js';
import type { Adapter } from '../policy/adapter.js';
import { nowhere } from '../policy/rule.js';
import { readKey, toArray } from '../support.js';
import { trimmerFor } from './trim.js';

// eslint-disable-next-line @typescript-eslint/no-unused-vars -- a type guard has to name its parameter
const isNever = (value: unknown): value is never => false;
const nothing = (): undefined => undefined;

function refuseModels(): never {
  throw unsupported('sequelize-grants/core knows no models.');
}

/** Without a model, the related rows are all those that the object holds under the relation's name. */
const rowOf = (data: unknown): Row => ({
  data,
  value: (name) => readKey(data, name),
  related({ name }) {
    const loaded = readKey(data, name);
    return loaded === undefined ? undefined : { rows: toArray(loaded ?? []).map(rowOf), complete: true };
  },
});

/** The adapter of the core entry, to which nothing is a model and every row is a plain object. */
export const PLAIN_ADAPTER: Adapter = {
  isModel: isNever,
  schemaOf: refuseModels,
  modelEngine: refuseModels,
  modelOf: nothing,
  valuesOf: (row) => row,
  givenFields: (input) => Object.keys(input).filter((key) => readKey(input, key) !== undefined),
  rowOf,
  unalteredValues: nothing,
  propose: (values) => new Substitution(values),
  trim: trimmerFor({ isInstance: isNever, toJson: nothing, withOwnKeys: nothing }).trim,
  sqlOf: nothing,
  callerOf: () => nowhere,
  showOrigin: ({ file, line }) => `${file}:${line}`,
};
