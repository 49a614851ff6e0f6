/** What clients may name in `can`. They never supply a change's values, by which they could probe the rules. */
import { AccessControlError } from '../core/errors.js';
import { suggest } from '../core/suggest.js';
import { isArray, type Dictionary } from '../core/support.js';
import type { Options } from '../sequelize/internals/index.js';
import type { ModelSchema } from '../sequelize/models/model-schema.js';
import { askedIn, isActionName, type Asked } from '../sequelize/permissions/asked.js';
import { badParameter, quoted } from './errors.js';
import type { Askable, ExposedModel } from './exposed-model.js';

const ALWAYS = ['update', 'delete'];

/** `listed` is the option `can` of a controller or of `parseQuery`. */
export function askableOf(schema: ModelSchema, listed: unknown = []): Askable {
  const mistake = (problem: string): Error => new AccessControlError(`The "can" of ${schema.name} ${problem}.`);
  if (!isArray(listed)) throw mistake('must be a list');
  const askable = new Map<string, Asked>();
  for (const given of new Set([...ALWAYS, ...listed])) {
    const asked = askedIn(given, schema, 'can');
    if (!isActionName(asked.name)) throw mistake(`has "${asked.name}", which cannot stand in a list of names`);
    if (askable.has(asked.name))
      throw mistake(`has two meanings for "${asked.name}". Give each change a name of its own`);
    askable.set(asked.name, asked);
  }
  return askable;
}

/** On a model with a field of that name, `can` is a filter like any other. */
export const canParameter = (exposed: ExposedModel): string => (exposed.column('can') ? '$can' : 'can');

export function readCan(query: Dictionary, exposed: ExposedModel): Options {
  const parameter = canParameter(exposed);
  const name = query[parameter];
  if (name === undefined) return {};
  if (typeof name !== 'string') throw badParameter(parameter, 'takes one name.');
  const askable = exposed.access.exposure.askable(exposed.schema);
  if (askable.has(name)) return { can: askable.get(name) };
  throw badParameter(
    parameter,
    `names ${quoted(name)}, which cannot be asked here.${suggest(name, [...askable.keys()])}`,
  );
}
