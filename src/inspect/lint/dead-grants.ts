import { presetWords } from '../../core/explain/row-words.js';
import { listed } from '../../core/explain/text.js';
import { sampleOf } from '../../core/policy/names.js';
import type { Rule } from '../../core/policy/rule.js';
import { all } from '../logic/formula.js';
import { isImpossible } from '../logic/solve.js';
import { type HeldRule } from '../logic/translator.js';
import type { RoleAccess } from '../role-access.js';
import type { PolicyAnalysis } from '../policy-analysis.js';
import { warning, type Finding } from './finding.js';
import { hasFields } from '../../core/explain/field-verdicts.js';

/** A grant for one of its actions on one of its resources. */
interface GrantUse {
  readonly access: RoleAccess;
  readonly grant: HeldRule;
}

type IsDead = (use: GrantUse) => boolean;

const contradictsItself: IsDead = ({ access, grant }) => isImpossible(access.holdsWithOtherRoles(grant));

const lacksRights: IsDead = ({ access, grant }) => isImpossible(access.holds(grant));

const isDenied: IsDead = (use) =>
  deniesByField(use).every((denies) => isImpossible(use.access.gives(use.grant, denies)));

/** The uses of a grant by a role, if it has some and each is dead. */
function deadUses(analysis: PolicyAnalysis, rule: Rule, role: string, isDead: IsDead): GrantUse[] | undefined {
  const others = rule.resources.list.filter((name) => !name.startsWith('!') && !analysis.schemaOf(name)).map(sampleOf);
  const dead: GrantUse[] = [];
  for (const resource of [...analysis.modelsOf(rule).map(({ name }) => name), ...others]) {
    for (const action of analysis.actionsOf(rule)) {
      const access = analysis.access(role, action, resource);
      const grant = access.grants.find((held) => held.rule === rule);
      if (!grant) continue;
      if (!isDead({ access, grant })) return undefined;
      dead.push({ access, grant });
    }
  }
  return dead.length > 0 ? dead : undefined;
}

/** For each field that the grant lists, the denies that take it away. */
function deniesByField({ access, grant }: GrantUse): (readonly HeldRule[])[] {
  const { schema, action, denies, rowDenies } = access;
  if (!schema || !hasFields(action) || denies.length === rowDenies.length) return [rowDenies];
  const steps = schema.members().map((name) => schema.relation(name) ?? name);
  const sets = steps
    .filter((step) => grant.rule.fields.child(step).any)
    .map((step) => denies.filter(({ rule }) => rule.fields.child(step).all));
  return sets.length > 0 ? sets : [rowDenies];
}

export function deadGrant(analysis: PolicyAnalysis, rule: Rule): Finding[] {
  const neverHolds = (message: string): Finding[] => [warning('never-holds', rule, message)];
  if (!rule.fields.any) return neverHolds('Its attribute list leaves no field, so it grants nothing.');
  const [contradictory] = deadUses(analysis, rule, rule.role, contradictsItself) ?? [];
  if (contradictory) {
    const when = contradictory.access.when(contradictory.grant) ?? 'always';
    const sets = rule.presets ? `, with ${presetWords(rule.presets)}` : '';
    return neverHolds(`No row and no context can meet it: ${when}${sets}.`);
  }
  const forAllHolders = (isDead: IsDead): GrantUse[] | undefined => {
    const dead = deadUses(analysis, rule, rule.role, isDead);
    return dead && analysis.holders(rule).every((role) => deadUses(analysis, rule, role, isDead)) ? dead : undefined;
  };
  if (forAllHolders(lacksRights))
    return neverHolds(
      `Its $can asks for what the role ${rule.role} is never allowed, so it holds only for an actor with a further role.`,
    );
  const labels = forAllHolders(isDenied)?.flatMap(({ access, grant }) => {
    const overlaps = (deny: HeldRule): boolean => !isImpossible(all([access.holds(grant), access.holds(deny)]));
    const denies = [...new Set(deniesByField({ access, grant }).flat())];
    return denies.filter(overlaps).map((deny) => `"${deny.rule.label}"`);
  });
  if (!labels) return [];
  return [warning('wholly-denied', rule, `All that it grants is taken away by ${listed([...new Set(labels)])}.`)];
}
