import type { Row } from '../conditions/row.js';
import type { Schema } from '../conditions/schema.js';
import type { Substitution } from '../conditions/substitution.js';
import type { Dictionary } from '../support.js';
import type { Decision } from './decision.js';
import type { Fields } from './fields.js';
import type { ModelEngine } from './model-engine.js';
import type { ModelClass } from './model-types.js';
import type { Locate, Origin } from './rule.js';

/**
 * All that a policy asks of Sequelize and of Node. The core entry's adapter knows only plain objects, and the main
 * entry's knows models and their instances too.
 */
export interface Adapter {
  isModel(value: unknown): value is ModelClass;
  schemaOf(model: ModelClass): Schema;
  /** It may be asked for only where there is a model. */
  modelEngine(): ModelEngine;
  /** The model of an instance. Undefined for any other object. */
  modelOf(row: object): ModelClass | undefined;
  /** What an item function is given of a row. */
  valuesOf(row: object): object;
  /** The fields that the input of a write gives, without the defaults that an instance has got. */
  givenFields(input: object): string[];
  /** A row as evidence for the in-memory test of a decision. */
  rowOf(row: object, decision: Decision): Row;
  /** The values of an instance of this model, if none of them is masked or computed. */
  unalteredValues(row: object, schema: Schema | undefined): Dictionary | undefined;
  /** These values as a write would store them. */
  propose(values: ReadonlyMap<string, unknown>): Substitution;
  /** A copy of what `fields` holds of a value. Undefined when that is nothing. */
  readonly trim: (value: unknown, fields: Fields) => unknown;
  /** The rows that a decision allows as SQL, for an explanation. */
  sqlOf(decision: Decision): string | undefined;
  /** The place in the program from which a running method was called. */
  callerOf<T extends object>(owner: T, method: keyof T | 'constructor'): Locate;
  readonly showOrigin: (origin: Origin) => string;
}
