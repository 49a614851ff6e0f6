import { FALSE, TRUE } from '../conditions/condition.js';
import type { Schema } from '../conditions/schema.js';
import type { Decider } from '../policy/decider.js';
import { allowedRows, deniesRows, hasItems, type Decision } from '../policy/decision.js';
import { describeFields } from '../policy/describe-fields.js';
import { difference, FieldList, union } from '../policy/fields.js';
import { commonGrant, eachLayer, mapLayers } from '../policy/layers.js';
import { isWriteAction } from '../policy/rule.js';

/** Asking for several actions or resources at once asks for all of them. */
export function decideAll(
  decider: Decider,
  actions: readonly string[],
  resources: readonly string[],
  schema: Schema | undefined,
): Decision {
  if (actions.length === 1 && resources.length === 1)
    return decider.decide(actions[0]!.toLowerCase(), resources[0]!, schema);
  return actions
    .flatMap((action) => resources.map((resource) => decider.decide(action.toLowerCase(), resource, schema)))
    .reduce(intersect);
}

/** What both decisions allow, under the action and the resource of the first. */
export function intersect(a: Decision, b: Decision): Decision {
  return mapLayers(a, (own, layer) => {
    const other = eachLayer(b)[layer]!;
    // Presets keep some grants of two layers apart, so only the rows of the pairs that remain will do.
    const paired = layer > 0 && other.grants.some(({ presets }) => presets) ? b.grants : other.grants;
    const grants = own.grants.flatMap((first) => paired.map((second) => commonGrant(first, second)));
    return { ...own, grants: grants.filter(({ fields }) => fields.any), denies: [...own.denies, ...other.denies] };
  });
}

export const isPossible = (decision: Decision): boolean =>
  allowedRows(decision, true) !== FALSE &&
  decision.grants.some(({ where, check }) => where !== FALSE && check !== FALSE);

/** The attribute list that holds whatever the row is. */
export function alwaysGranted({ action, grants, denies }: Decision): string[] {
  const certain = grants.filter((grant) => grant.where === TRUE && grant.check === TRUE && !hasItems(grant));
  const threats = denies.filter(({ where, check }) => where !== FALSE || check !== FALSE);
  if (certain.length === 0 || threats.some(deniesRows)) return [];
  const masked = certain.map(({ rule }) =>
    FieldList.parse(isWriteAction(action) ? [] : [...(rule?.masks?.keys() ?? [])]),
  );
  const denied = threats.map(({ fields }) => fields);
  const lists = [...certain.map(({ fields }) => fields), ...masked, ...denied];
  const patterns = lists.flatMap((list) => list.patterns);
  const { fields: first } = certain[0]!;
  if (first.isAsWritten && patterns.length === first.patterns.length) return patterns.map(({ text }) => text);
  const unmasked = union(certain.map(({ fields }, index) => difference(fields, [masked[index]!])));
  return describeFields(difference(unmasked, denied), patterns);
}
