import { isConstant, TRUE } from '../conditions/condition.js';
import { hasItems, type Applied } from '../policy/decision.js';
import type { RuleSet } from '../policy/rule-set.js';
import type { ModelSchema } from '../sequelize/model-schema.js';
import { remember } from '../support.js';
import { asHeaderList } from './headers.js';
import { shownName } from './names.js';
import { fieldNames } from './query/selection.js';
import type { Reach, Surface } from './surface.js';

/** nginx by default refuses an answer whose headers pass 4 KB. */
const MAX_LENGTH = 3000;
const MAX_REMEMBERED = 1000;

/** The model's fields and those of each association. Where that is too long, an association stands as `name.*`. */
function write(surface: Surface): string {
  const own = fieldNames(surface);
  const { children } = surface;
  const below = children.flatMap((child) => fieldNames(child).map((name) => `${child.via!.name}.${name}`));
  const list = (names: string[]): string => asHeaderList(names.map((name) => shownName(surface.model, name)));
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
function signature({ outlook, schema, view }: Surface): string {
  const schemas: ModelSchema[] = [schema];
  for (const relation of schema.relations()) {
    if (!outlook.reach.follows(relation) || !view!.lists(relation)) continue;
    schemas.push(relation.target, ...(relation.link ? [relation.link.target] : []));
  }
  const parts = schemas.map((one) => {
    const { grants, denies } = outlook.decide('read', one)!;
    return `${one.name}\n${grants.map(outline).join('\t')}\n${denies.map(outline).join('\t')}`;
  });
  return `${outlook.decider!.subject.roles}\n${parts.join('\n')}`;
}

const written = new WeakMap<Reach, WeakMap<RuleSet, Map<string, string>>>();

/** Working out the view of every association would be a tenth of a small request's time, so the usual case is kept. */
export function allowingFields(surface: Surface): string {
  const { decider, reach } = surface.outlook;
  if (!decider || surface.via || surface.model !== surface.schema.model) return write(surface);
  const byRules = remember(written, reach, () => new WeakMap<RuleSet, Map<string, string>>());
  const known = remember(byRules, decider.rules, () => new Map<string, string>());
  if (known.size >= MAX_REMEMBERED) known.clear();
  return remember(known, signature(surface), () => write(surface));
}
