import { copyOfOptions, includesOf, isInstance, isModel, type ModelClass, type Options } from '../internals/index.js';
import { schemaOf } from '../models/model-schema.js';
import { toArray } from '../../core/support.js';
import type { Installation } from '../guard/installation.js';
import type { ModelList } from '../guard/model-list.js';

/** The models that a call includes at any depth, by its options and by the scopes of all those models. */
export function includedModels(
  model: ModelClass,
  options: Options | undefined,
  found = new Set<ModelClass>(),
): Set<ModelClass> {
  const given = [options?.include, model._scope?.include].flatMap((include) => toArray(include ?? []));
  if (given.length === 0) return found;
  const copy = copyOfOptions({ include: given });
  model._conformIncludes(copy, model);
  model._expandIncludeAll(copy);
  for (const include of includesOf(copy)) {
    if (!isModel(include.model) || (found.has(include.model) && !include.include)) continue;
    found.add(include.model);
    const association =
      include.association ?? Object.values(model.associations).find(({ target }) => target.name === include.model.name);
    if (association?.through) found.add(association.through.model);
    includedModels(include.model, include, found);
  }
  return found;
}

/** Which models are only reported on, and which are enforced beside them. */
export class Coverage {
  constructor(
    private readonly installation: Installation,
    private readonly list: ModelList,
  ) {}

  get isAll(): boolean {
    return this.list.isAll;
  }

  reports(model: ModelClass): boolean {
    return this.list.has(model);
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

  /** The same for includes that Sequelize has resolved. */
  enforcedAmong(options: Options): ModelClass | undefined {
    if (this.isAll) return undefined;
    const found = includesOf(options).map((include) =>
      this.enforces(include.model) ? include.model : this.enforcedAmong(include),
    );
    return found.find(Boolean);
  }

  /** Whether a row of an enforced model is among these values, at any depth. */
  holdsEnforced(value: unknown, seen = new Set<unknown>()): boolean {
    if (this.isAll || typeof value !== 'object' || value === null || seen.has(value) || ArrayBuffer.isView(value))
      return false;
    seen.add(value);
    if (isInstance(value) && this.enforces(value.constructor)) return true;
    return Object.values(isInstance(value) ? value.dataValues : value).some((part) => this.holdsEnforced(part, seen));
  }
}
