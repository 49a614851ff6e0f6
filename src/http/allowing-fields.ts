import { Cache, MIB } from '../core/cache.js';
import { isConstant, TRUE } from '../core/conditions/condition.js';
import { hasItems, type Applied } from '../core/policy/decision.js';
import { eachLayer } from '../core/policy/layers.js';
import type { RuleSet } from '../core/policy/rule-set.js';
import type { ModelSchema } from '../sequelize/models/model-schema.js';
import { remember } from '../core/support.js';
import { asHeaderList } from './headers.js';
import { shownName } from './names.js';
import { fieldNames } from './query/selection.js';
import type { Exposure, ExposedModel } from './exposed-model.js';

/** nginx by default refuses an answer whose headers pass 4 KB. */
const MAX_LENGTH = 3000;

/** The model's fields and those of each association. Where that is too long, an association stands as `name.*`. */
function write(exposed: ExposedModel): string {
  const own = fieldNames(exposed);
  const { children } = exposed;
  const below = children.flatMap((child) => fieldNames(child).map((name) => `${child.via!.name}.${name}`));
  const list = (names: string[]): string => asHeaderList(names.map((name) => shownName(exposed.model, name)));
  const full = list([...own, ...below]);
  return full.length <= MAX_LENGTH ? full : list([...own, ...children.map(({ via }) => `${via!.name}.*`)]);
}

function outline(applied: Applied): string {
  const { where, fields, rule } = applied;
  const rows = isConstant(where) ? Number(where === TRUE) : 2;
  return `${rows}${Number(Boolean(rule?.where))}${Number(hasItems(applied))}${fields.key}`;
}

/**
 * All that the names depend on: which rules apply to the model and its neighbours, and whether each holds for all rows,
 * some or none. Which rows those are, and so who the user is, makes no difference.
 */
function signature({ access, schema, view }: ExposedModel): string {
  const schemas: ModelSchema[] = [schema];
  for (const relation of schema.relations()) {
    if (!access.exposure.follows(relation) || !view!.lists(relation)) continue;
    schemas.push(relation.target, ...(relation.link ? [relation.link.target] : []));
  }
  const parts = schemas.map((one) => {
    const decision = access.decide('read', one)!;
    const rules = eachLayer(decision).flatMap(({ grants, denies }) => [grants, denies]);
    return [one.name, ...rules.map((list) => list.map(outline).join('\t'))].join('\n');
  });
  return `${access.decider!.subject.roles}\n${parts.join('\n')}`;
}

const written = new WeakMap<Exposure, WeakMap<RuleSet, Cache<string>>>();

/** Working out the view of every association would be a tenth of a small request's time, so the usual case is cached. */
export function allowingFields(exposed: ExposedModel): string {
  const { decider, exposure } = exposed.access;
  if (!decider || exposed.via || exposed.model !== exposed.schema.model) return write(exposed);
  const byRules = remember(written, exposure, () => new WeakMap<RuleSet, Cache<string>>());
  const known = remember(byRules, decider.rules, () => new Cache<string>(4 * MIB));
  return remember(known, signature(exposed), () => write(exposed));
}
