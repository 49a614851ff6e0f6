/**
 * An actor's roles are its first layer, and each of its boundaries is a further one. Each layer is decided by itself, as
 * a role would be, and the actor may do what all of them allow. Here their decisions become one.
 */
import { and, FALSE, not, TRUE } from '../conditions/condition.js';
import { checkLimit } from '../limits.js';
import { isSameData } from '../same-data.js';
import { extended } from '../support.js';
import { commonFields } from './common-fields.js';
import { addStamps, presetNames, type Applied, type Decision, type Stamp } from './decision.js';
import { FieldList } from './fields.js';
import type { Rule } from './rule.js';

/** They are not in the decision, so that a changed copy does not inherit them. */
const layersBehind = new WeakMap<Decision, readonly Decision[]>();

/** For an actor with boundaries, the decision of each layer. */
export const layersOf = (decision: Decision): readonly Decision[] | undefined => layersBehind.get(decision);

/** The decision of each layer, also for an actor without boundaries. */
export const eachLayer = (decision: Decision): readonly Decision[] => layersOf(decision) ?? [decision];

/** A decision changed layer by layer. A changed copy of the whole would let one layer's list open a path for another. */
export const mapLayers = (decision: Decision, change: (own: Decision, layer: number) => Decision): Decision =>
  commonDecision(eachLayer(decision).map(change));

/** The masks of two grants that must both hold, and if they mask some fields differently, a list without those. */
export function commonMasks(
  first: Rule['masks'],
  second: Rule['masks'],
): { masks: Rule['masks']; limits: FieldList[] } {
  if (!first || !second) return { masks: first ?? second, limits: [] };
  const disputed = [...first].filter(([name, mask]) => (second.get(name) ?? mask) !== mask);
  const limits = disputed.length > 0 ? [FieldList.parse(['*', ...disputed.map(([name]) => `!${name}`)])] : [];
  return { masks: new Map([...second, ...first]), limits };
}

/** The grant that holds where both of these do. It has the presets and the label of the first. */
export function commonGrant(first: Applied, second: Applied): Applied {
  const { masks, limits } = commonMasks(first.rule?.masks, second.rule?.masks);
  const rule = first.rule ?? second.rule;
  const items = [...new Set([...(first.rule?.items ?? []), ...(second.rule?.items ?? [])])];
  const where = and([first.where, second.where]);
  const isUnchecked = first.check === first.where && second.check === second.where;
  const isSame = masks === rule?.masks && items.length === rule?.items.length;
  return extended(rule && { rule: isSame ? rule : { ...rule, items, masks } }, {
    where,
    check: isUnchecked ? where : and([first.check, second.check]),
    fields: [second.fields, ...limits].reduce(commonFields, first.fields),
    presets: first.presets,
  });
}

/** A role that a boundary extends may preset only what the actor could write itself. Undefined if it presets more. */
function withPresetsOf(
  narrowing: Applied,
  grant: Applied,
  own: Applied,
  denies: readonly Applied[],
): Applied | undefined {
  if (!narrowing.presets) return grant;
  const added: string[] = [];
  for (const [name, value] of narrowing.presets) {
    if (!own.presets?.has(name)) added.push(name);
    else if (!isSameData(own.presets.get(name), value)) return undefined;
  }
  if (!added.every((name) => own.fields.child(name).all)) return undefined;
  // A deny of fields has no say in what a preset writes, so here it must not hold in the first place.
  const barring = denies.filter(({ fields }) => !fields.all && added.some((name) => fields.child(name).any));
  return {
    ...grant,
    where: and([grant.where, ...barring.map(({ where }) => not(where))]),
    check: and([grant.check, ...barring.map(({ check }) => not(check))]),
    presets: new Map([...narrowing.presets, ...(own.presets ?? [])]),
  };
}

/** A role that a boundary extends may stamp only what the actor could write itself. Else the stamp refuses what it matches. */
function borrowedStamps({ grants, denies, stamps = [] }: Decision, layer: Decision): Stamp[] {
  const isWritable = (name: string): boolean =>
    grants.every(({ fields, presets }) => fields.child(name).all && !presets?.has(name)) &&
    !denies.some(({ fields }) => !fields.all && fields.child(name).any);
  return (layer.stamps ?? [])
    .filter(({ rule }) => !stamps.some((own) => own.rule.source === rule.source))
    .map((stamp) => (presetNames([stamp]).every(isWritable) ? stamp : { ...stamp, where: FALSE, check: FALSE }));
}

/** A refusal names the boundary's rule too, unless that rule allows everything. */
function labelled(grant: Applied, { rule, where, check, fields }: Applied): Applied {
  const allowsAll = where === TRUE && check === TRUE && fields.all;
  if (!rule || allowsAll || rule.label === grant.rule!.label) return grant;
  return { ...grant, rule: { ...grant.rule!, label: `${grant.rule!.label} within ${rule.label}` } };
}

function narrowed(decision: Decision, layer: Decision): Decision {
  checkLimit('number of pairs of grants', decision.grants.length * layer.grants.length);
  const grants: Applied[] = [];
  for (const own of decision.grants) {
    for (const narrowing of layer.grants) {
      const grant = withPresetsOf(narrowing, commonGrant(own, narrowing), own, decision.denies);
      if (grant) grants.push(extended(labelled(grant, narrowing), { layers: [...(own.layers ?? [own]), narrowing] }));
    }
  }
  const isOutOfBounds = grants.length === 0 && (decision.grants.length > 0 || decision.isOutOfBounds === true);
  const denies = [...decision.denies, ...layer.denies];
  return addStamps(extended(decision, { grants, denies, isOutOfBounds }), borrowedStamps(decision, layer));
}

/** What all of an actor's layers allow. */
export function commonDecision(layers: readonly Decision[]): Decision {
  if (layers.length === 1) return layers[0]!;
  const decision = layers.reduce(narrowed);
  layersBehind.set(decision, layers);
  return decision;
}
