import type { Model, ModelStatic } from 'sequelize';
import { AccessControlError } from '../../core/errors.js';
import { checkOptionNames } from '../../core/options.js';
import { isArray } from '../../core/support.js';
import type { Actor } from '../../runtime/actor.js';
import { isModel } from '../internals/index.js';
import type { ReportFinding } from '../report/finding.js';
import type { Listener } from './audit.js';

/** Models, or their names in any case. */
export type Models = readonly (string | ModelStatic<Model>)[];

/** The options of `guard`. */
export interface GuardOptions {
  /** Turns any `actor` option that is not an actor, such as a user or an id, into one. */
  // eslint-disable-next-line @typescript-eslint/no-explicit-any -- the application decides what it passes
  actor?: (value: any) => Actor | Promise<Actor>;
  /** A call without an actor throws. With `false` it runs unchecked. Default: `true`. */
  paranoia?: boolean;
  /** Models that are left unguarded. Guarded models that are included from them stay guarded. */
  except?: Models;
  /** The only models that are guarded. All others are as if `except` listed them. */
  only?: Models;
  /**
   * Models whose hooks and validators run as `Omnipotent`, or `true` for all. The call itself is still checked. Other hooks
   * run as their caller, and a query of theirs throws if the policy could withhold something from it. With `false` it
   * gets what the caller may see.
   */
  trustHooks?: boolean | Models;
  /** Selecting a field or an include that is never readable throws, where it would be dropped. Default: `false`. */
  strict?: boolean;
  /** What becomes of `literal()` and `sequelize.query()` under an actor. Default: `'refuse'`. */
  rawSql?: 'refuse' | 'trust';
  /** Is told of each call that the policy has allowed or refused, once that call has ended. */
  onDecision?: Listener;
  /** Models whose calls run as without a policy, or `true` for all. What enforcing would change is reported. */
  report?: boolean | Models;
  /** Gets each finding of `report`. By default each distinct one is printed once. */
  onReport?: (finding: ReportFinding) => unknown;
  /** The share of calls that `report` looks at, from 0 to 1. Default: 1. */
  reportSample?: number;
}

type Expectation = [description: string, test: (value: unknown) => boolean];

const isModelList = (value: unknown): value is Models =>
  isArray(value) && value.every((item) => typeof item === 'string' || isModel(item));

const FUNCTION: Expectation = ['a function', (value) => typeof value === 'function'];
const BOOLEAN: Expectation = ['true or false', (value) => typeof value === 'boolean'];
const BOOLEAN_OR_MODELS: Expectation = [
  'true, false or a list of models or names',
  (value) => typeof value === 'boolean' || isModelList(value),
];

const EXPECTED: Record<keyof GuardOptions, Expectation> = {
  actor: FUNCTION,
  paranoia: BOOLEAN,
  except: ['a list of models or names', isModelList],
  only: ['a list of at least one model or name', (value) => isModelList(value) && value.length > 0],
  trustHooks: BOOLEAN_OR_MODELS,
  strict: BOOLEAN,
  rawSql: ["'refuse' or 'trust'", (value) => value === 'refuse' || value === 'trust'],
  onDecision: FUNCTION,
  report: BOOLEAN_OR_MODELS,
  onReport: FUNCTION,
  reportSample: ['a number from 0 to 1', (value) => typeof value === 'number' && value >= 0 && value <= 1],
};

/** Throws for a value of the wrong kind. `label` gives the words by which the message names an option. */
export function checkOptionValues(
  options: { [Name in keyof GuardOptions]?: unknown },
  label: (name: string) => string,
): void {
  for (const [name, [description, test]] of Object.entries(EXPECTED)) {
    const value = options[name as keyof GuardOptions];
    if (value !== undefined && !test(value)) throw new AccessControlError(`${label(name)} must be ${description}.`);
  }
}

export function checkGuardOptions(options: GuardOptions): void {
  checkOptionNames(options, Object.keys(EXPECTED), 'guard()');
  checkOptionValues(options, (name) => `The guard's "${name}"`);
  if (options.only && options.except)
    throw new AccessControlError(
      'The guard takes "only" or "except", not both. Leave out of "only" what is to stay unguarded.',
    );
}

/** The models that one of the guard's options names: with `true` all, and without a value none. */
export class ModelList {
  readonly isAll: boolean;
  /** The option is `false`, and not just left out. */
  readonly isOff: boolean;
  readonly names: readonly string[];

  constructor(given: boolean | Models | undefined) {
    this.isAll = given === true;
    this.isOff = given === false;
    this.names = typeof given === 'object' ? given.map((item) => (typeof item === 'string' ? item : item.name)) : [];
  }

  has({ name }: { readonly name: string }): boolean {
    return this.isAll || this.names.some((other) => other.toLowerCase() === name.toLowerCase());
  }
}
