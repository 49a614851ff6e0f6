import { proposeRow, Table } from '../access/table.js';
import { TRUE } from '../conditions/condition.js';
import type { Applied } from '../policy/decision.js';
import { ALL_FIELDS } from '../policy/fields.js';
import { checkCommonOptions } from '../rewrite/find-options.js';
import { AccessControlError } from '../errors.js';
import { includesOf, isInstance, type Instance, type ModelClass, type Options } from '../sequelize/internals.js';
import { relationOf, schemaOf, type ModelSchema } from '../sequelize/model-schema.js';
import { toArray } from '../support.js';
import {
  changedFields,
  changesOf,
  fieldChange,
  linkChange,
  listBelow,
  nestedChange,
  type Change,
  type Hop,
} from './changes.js';
import { Case, hear } from './hearing.js';
import { isLoadBearing } from './links.js';
import { viewFor } from './reveal.js';
import { byAttribute } from './statements.js';
import { Trial } from './trial.js';
import type { WriteCall } from './write-call.js';

const ANY_ROW: Applied = { where: TRUE, check: TRUE, fields: ALL_FIELDS };

/** A model that the policy does not name is created through a path that spells it out. Its denies still apply. */
function opensByName(call: WriteCall, root: ModelSchema, hops: readonly Hop[], target: ModelSchema): boolean {
  const { group } = call;
  if (target.exempt || group.decider.rules.names(target.name)) return false;
  const spelled = [...hops.slice(0, -1), { ...hops.at(-1)!, byName: true }];
  return group.decide('create', root).grants.some((grant) => grant.rule && listBelow(grant, spelled).any);
}

const permitCreate = ({ group }: WriteCall, schema: ModelSchema): void =>
  group.permit(schema, (action) => (action === 'create' ? ANY_ROW : undefined));

/** What an instance's nested rows change, as paths in the lists of `root`. */
function changesBelow(call: WriteCall, root: ModelSchema, instance: Instance, trail: readonly Hop[]): Change[] {
  return includesOf(instance._options).flatMap((include) => {
    const children = toArray(instance.dataValues[include.as]).filter(isInstance);
    if (include._pseudo || children.length === 0) return [];
    const relation = relationOf(include.association);
    if (schemaOf(include.model) !== relation.target || relation.source !== schemaOf(instance.constructor)) {
      throw new AccessControlError(`The model of the include "${include.as}" is not that association's target.`);
    }
    if (include.actor !== undefined) throw new AccessControlError('An include cannot have an actor of its own.');
    const spelled = opensByName(call, root, [...trail, { relation, byName: false }], relation.target);
    const hops = [...trail, { relation, byName: spelled || (trail.at(-1)?.byName ?? false) }];
    if (spelled) permitCreate(call, relation.target);
    const { link } = relation;
    const opensLink =
      link !== undefined && opensByName(call, root, hops, link.target) && !isLoadBearing(call, link.target);
    if (opensLink) permitCreate(call, link.target);

    const ofChild = (child: Instance): Change[] => {
      call.group.parents.set(child, { parent: instance, relation });
      const own = changesOf(child, changedFields(child, include));
      const joining = link && (child as unknown as Record<string, unknown>)[link.name];
      const columns = opensLink && isInstance(joining) ? changedFields(joining, {}) : [];
      return [
        ...own.map((field) => nestedChange(hops, field)),
        ...columns.map((name) => linkChange(hops, { relation: link!, byName: true }, fieldChange(link!.target, name))),
        ...changesBelow(call, root, child, hops),
      ];
    };
    return [nestedChange(opensLink ? [...trail, { relation, byName: true }] : hops), ...children.flatMap(ofChild)];
  });
}

/** Notes what the caller gave a new instance and all below it. Unless it may yet be an update, throws if no grant could allow that. */
export function admit(call: WriteCall, instance: Instance, options: Options, mayUpdate = false): void {
  const { group } = call;
  const schema = schemaOf(instance.constructor);
  const fields = changedFields(instance, options);
  for (const name of fields) instance.dataValues[name] = call.checkValue(name, instance.dataValues[name], schema);
  const nested = instance._options.include ? changesBelow(call, schema, instance, []) : [];
  const changes = [...changesOf(instance, fields), ...new Map(nested.map((change) => [change.name, change])).values()];
  if (mayUpdate) group.decide('create', schema);
  else call.intend('create', changes, schema);
  group.changes.set(instance, changes);
  // Decided now, since nothing may fail for the policy's sake once the row is written.
  viewFor(instance, schema, group);
  for (const include of includesOf(instance._options)) {
    if (include._pseudo) continue;
    checkCommonOptions({ ...include });
    for (const child of toArray(instance.dataValues[include.as]).filter(isInstance)) admit(call, child, include);
  }
}

/**
 * Validation and hooks come before the final check, and would miss a column that only a preset fills. So the presets
 * that look likely go on first. They count as the caller's changes, which only the grant that sets them can excuse.
 */
export async function presetEarly(
  call: WriteCall,
  model: ModelClass,
  instances: readonly Instance[],
  options: Options,
): Promise<void> {
  const { group } = call;
  const schema = schemaOf(model);
  const decision = group.decide('create', schema);
  const likeliest = decision.grants.find(({ presets }) => presets)?.presets;
  if (!likeliest) return;
  const stored = schema.stored().filter(({ name }) => !options.fields || options.fields.includes(name));
  const cases = instances.map((instance) => {
    const given = Object.fromEntries(stored.map(({ name, field }) => [field, instance.dataValues[name]]));
    const proposal = proposeRow(byAttribute(given, schema, false), true);
    return new Case([new Trial({ decision, changes: group.changes.get(instance) ?? [] }, proposal)]);
  });
  await hear(group.decider, new Table(model, options), cases, true);
  instances.forEach((instance, index) => {
    const { refusal, presets } = cases[index]!;
    const changes = new Set(group.changes.get(instance));
    for (const [name, value] of (refusal ? likeliest : presets) ?? []) {
      instance.dataValues[name] = value;
      instance._changed.add(name);
      changes.add(fieldChange(schema, name));
      if (options.fields && !options.fields.includes(name)) options.fields = [...options.fields, name];
    }
    group.changes.set(instance, [...changes]);
  });
}
