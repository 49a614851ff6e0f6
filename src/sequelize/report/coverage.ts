import { copyOfOptions, includesOf, isInstance, isModel, type ModelClass, type Options } from '../internals/index.js';
import { expandIncludes, scopeOf } from '../internals/private-members.js';
import { schemaOf } from '../models/model-schema.js';
import { unsupported } from '../../core/errors.js';
import { toArray } from '../../core/support.js';
import type { Installation } from '../guard/installation.js';

export interface Included {
  readonly model: ModelClass;
  /** As in `customer.address`. */
  readonly path: string;
  /** Whether a row is dropped if it includes no row here. */
  readonly isRequired: boolean;
}

/** What a call includes at any depth, by its options and by the scopes of all those models. */
export function includesIn(
  model: ModelClass,
  options: Options | undefined,
  prefix = '',
  seen = new Set<ModelClass>(),
): Included[] {
  const given = [options?.include, scopeOf(model)?.include].flatMap((include) => toArray(include ?? []));
  if (given.length === 0) return [];
  const copy = copyOfOptions({ include: given });
  expandIncludes(model, copy);
  return includesOf(copy).flatMap((include) => {
    if (!isModel(include.model)) return [];
    const association =
      include.association ?? Object.values(model.associations).find(({ target }) => target.name === include.model.name);
    const path = `${prefix}${include.as ?? association?.as}`;
    const isRequired = Boolean(include.required ?? include.where ?? scopeOf(include.model)?.where);
    const through = association?.through?.model;
    const links = through ? [{ model: through, path: `${path}.${through.name}`, isRequired }] : [];
    // Scopes may include each other.
    const isDone = seen.has(include.model) && !include.include;
    seen.add(include.model);
    const inner = isDone ? [] : includesIn(include.model, include, `${path}.`, seen);
    return [{ model: include.model, path, isRequired }, ...links, ...inner];
  });
}

export const includedModels = (model: ModelClass, options: Options | undefined): Set<ModelClass> =>
  new Set(includesIn(model, options).map((included) => included.model));

/** Which models are only reported on, and which are enforced beside them. */
export class Coverage {
  constructor(readonly installation: Installation) {}

  get isAll(): boolean {
    return this.installation.lists.report.isAll;
  }

  reports(model: ModelClass): boolean {
    return this.installation.lists.report.has(model);
  }

  /** Joining rows that no rule names go with the models that they join. */
  enforces(model: ModelClass): boolean {
    const schema = schemaOf(model);
    if (this.reports(model) || schema.exempt) return false;
    const isLink = this.installation
      .schemas()
      .some((other) => other.relations().some(({ link }) => link?.target === schema));
    return !isLink || this.installation.policy.current().names(schema.name);
  }

  includesEnforced(model: ModelClass, options: Options | undefined): boolean {
    return !this.isAll && [...includedModels(model, options)].some((included) => this.enforces(included));
  }

  /** The first enforced model among includes that Sequelize has resolved. */
  enforcedAmong(options: Options): ModelClass | undefined {
    if (this.isAll) return undefined;
    const found = includesOf(options).map((include) =>
      this.enforces(include.model) ? include.model : this.enforcedAmong(include),
    );
    return found.find(Boolean);
  }

  /** Throws for a SELECT of a reported call, if a hook has made it join an enforced model. */
  readonly checkIncludes = (options: Options): void => {
    const model = this.enforcedAmong(options);
    if (!model) return;
    throw unsupported(
      `A hook includes ${model.name}, which is enforced, in a call that is only reported. List both models in "report", or neither.`,
    );
  };

  /** Whether a row of an enforced model is among these values, at any depth. */
  holdsEnforced(value: unknown, seen = new Set<unknown>()): boolean {
    if (this.isAll || typeof value !== 'object' || value === null || seen.has(value) || ArrayBuffer.isView(value))
      return false;
    seen.add(value);
    if (isInstance(value) && !seen.has(value.constructor) && this.enforces(value.constructor)) return true;
    if (isInstance(value)) seen.add(value.constructor);
    return Object.values(isInstance(value) ? value.dataValues : value).some((part) => this.holdsEnforced(part, seen));
  }
}
