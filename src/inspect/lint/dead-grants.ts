import { conditionWords } from '../../core/explain/rule-words.js';
import { presetWords } from '../../core/explain/row-words.js';
import { listed } from '../../core/explain/text.js';
import { sampleOf } from '../../core/policy/names.js';
import type { Rule } from '../../core/policy/rule.js';
import { all, type Formula } from '../logic/formula.js';
import { symbolicRow } from '../logic/symbolic-row.js';
import { isImpossible } from '../logic/solve.js';
import { Translator, type HeldRule } from '../logic/translator.js';
import type { RoleAccess } from '../role-access.js';
import type { PolicyAnalysis } from '../policy-analysis.js';
import { warning, type Finding } from './finding.js';

/** A grant in one of the places where it applies. */
interface GrantUse {
  readonly access: RoleAccess;
  readonly grant: HeldRule;
}

/** Lazily, since one case in which the grant gives something is enough. */
function* usesOf(analysis: PolicyAnalysis, rule: Rule, role: string): Generator<GrantUse> {
  const others = rule.resources.list.filter((name) => !name.startsWith('!') && !analysis.schemaOf(name)).map(sampleOf);
  for (const resource of [...analysis.modelsOf(rule).map(({ name }) => name), ...others]) {
    for (const action of analysis.actionsOf(rule)) {
      const access = analysis.access(role, action, resource);
      const grant = access.grants.find((held) => held.rule === rule);
      if (grant) yield { access, grant };
    }
  }
}

/** The cases, if there are some and each is dead. */
function allDead(cases: Iterable<GrantUse>, isDead: (one: GrantUse) => boolean): GrantUse[] | undefined {
  const dead: GrantUse[] = [];
  for (const one of cases) {
    if (!isDead(one)) return undefined;
    dead.push(one);
  }
  return dead.length > 0 ? dead : undefined;
}

/** For each field that the grant lists, the denies that take it away. */
function deniesByField({ access, grant }: GrantUse): HeldRule[][] {
  const { schema, action, denies, rowDenies } = access;
  if (!schema || action === 'delete' || action === 'restore' || denies.length === rowDenies.length) return [rowDenies];
  const steps = schema.members().map((name) => schema.relation(name) ?? name);
  const sets = steps
    .filter((step) => grant.rule.fields.child(step).any)
    .map((step) => denies.filter(({ rule }) => rule.fields.child(step).all));
  return sets.length > 0 ? sets : [rowDenies];
}

function deadGrant(analysis: PolicyAnalysis, rule: Rule): Finding | undefined {
  if (!rule.fields.any)
    return warning('never-holds', rule, 'Its attribute list leaves no field, so it grants nothing.');
  const own = (): Iterable<GrantUse> => usesOf(analysis, rule, rule.role);
  const anyRole = new Translator(analysis.words, {});
  const alone = ({ access, grant }: GrantUse): Formula =>
    anyRole.holds(grant, access.action, symbolicRow(access.schema));

  const [contradictory] = allDead(own(), (one) => isImpossible(alone(one))) ?? [];
  if (contradictory) {
    const when = conditionWords(contradictory.grant, contradictory.access.action, analysis.words) ?? 'always';
    const sets = rule.presets ? `, with ${presetWords(rule.presets)}` : '';
    return warning('never-holds', rule, `No row and no context can meet it: ${when}${sets}.`);
  }
  const forAllHolders = (isDead: (one: GrantUse) => boolean): GrantUse[] | undefined => {
    const dead = allDead(own(), isDead);
    return dead && analysis.holders(rule).every((role) => allDead(usesOf(analysis, rule, role), isDead))
      ? dead
      : undefined;
  };
  if (forAllHolders(({ access, grant }) => isImpossible(access.holds(grant)))) {
    const message = `Its $can asks for what the role ${rule.role} is never allowed, so it holds only for an actor with a further role.`;
    return warning('never-holds', rule, message);
  }
  const denied = forAllHolders((one) =>
    deniesByField(one).every((denies) => isImpossible(one.access.gives(one.grant, denies))),
  );
  if (!denied) return undefined;
  const labels = denied.flatMap((one) => {
    const denies = [...new Set(deniesByField(one).flat())];
    const overlaps = (deny: HeldRule): boolean =>
      !isImpossible(all([one.access.holds(one.grant), one.access.holds(deny)]));
    return denies.filter(overlaps).map((deny) => `"${deny.rule.label}"`);
  });
  return warning('wholly-denied', rule, `All that it grants is taken away by ${listed([...new Set(labels)])}.`);
}

export const deadGrants = (analysis: PolicyAnalysis, rules: readonly Rule[]): Finding[] =>
  rules.flatMap((rule) => (rule.denies ? [] : (deadGrant(analysis, rule) ?? [])));
