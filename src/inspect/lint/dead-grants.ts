import { conditionWords } from '../../explain/rule-words.js';
import { presetWords } from '../../explain/row-words.js';
import { listed } from '../../explain/text.js';
import type { Rule } from '../../policy/rule.js';
import { all, type Formula } from '../logic/formula.js';
import { placeOf } from '../logic/place.js';
import { isImpossible } from '../logic/solve.js';
import { Translator, type Held } from '../logic/translator.js';
import type { Standing } from '../standing.js';
import { sampleOf, type Survey } from '../survey.js';
import { warning, type Finding } from './finding.js';

/** A grant in one of the places where it applies. */
interface Case {
  readonly standing: Standing;
  readonly grant: Held;
}

/** Lazily, since one case in which the grant gives something is enough. */
function* casesOf(survey: Survey, rule: Rule, role: string): Generator<Case> {
  const others = rule.resources.list.filter((name) => !name.startsWith('!') && !survey.schemaOf(name)).map(sampleOf);
  for (const resource of [...survey.modelsOf(rule).map(({ name }) => name), ...others]) {
    for (const action of survey.actionsOf(rule)) {
      const standing = survey.standing(role, action, resource);
      const grant = standing.grants.find((held) => held.rule === rule);
      if (grant) yield { standing, grant };
    }
  }
}

/** The cases, if there are some and each is dead. */
function allDead(cases: Iterable<Case>, isDead: (one: Case) => boolean): Case[] | undefined {
  const dead: Case[] = [];
  for (const one of cases) {
    if (!isDead(one)) return undefined;
    dead.push(one);
  }
  return dead.length > 0 ? dead : undefined;
}

/** For each field that the grant lists, the denies that take it away. */
function deniesByField({ standing, grant }: Case): Held[][] {
  const { schema, action, denies, bars } = standing;
  if (!schema || action === 'delete' || action === 'restore' || denies.length === bars.length) return [bars];
  const steps = schema.members().map((name) => schema.relation(name) ?? name);
  const sets = steps
    .filter((step) => grant.rule.fields.child(step).any)
    .map((step) => denies.filter(({ rule }) => rule.fields.child(step).all));
  return sets.length > 0 ? sets : [bars];
}

function deadGrant(survey: Survey, rule: Rule): Finding | undefined {
  if (!rule.fields.any)
    return warning('never-holds', rule, 'Its attribute list leaves no field, so it grants nothing.');
  const own = (): Iterable<Case> => casesOf(survey, rule, rule.role);
  const anyRole = new Translator(survey.words, {});
  const alone = ({ standing, grant }: Case): Formula => anyRole.holds(grant, standing.action, placeOf(standing.schema));

  const [contradictory] = allDead(own(), (one) => isImpossible(alone(one))) ?? [];
  if (contradictory) {
    const when = conditionWords(contradictory.grant, contradictory.standing.action, survey.words) ?? 'always';
    const sets = rule.presets ? `, with ${presetWords(rule.presets)}` : '';
    return warning('never-holds', rule, `No row and no context can meet it: ${when}${sets}.`);
  }
  const forAllHolders = (isDead: (one: Case) => boolean): Case[] | undefined => {
    const dead = allDead(own(), isDead);
    return dead && survey.holders(rule).every((role) => allDead(casesOf(survey, rule, role), isDead))
      ? dead
      : undefined;
  };
  if (forAllHolders(({ standing, grant }) => isImpossible(standing.holds(grant)))) {
    const message = `Its $can asks for what the role ${rule.role} is never allowed, so it holds only for an actor with a further role.`;
    return warning('never-holds', rule, message);
  }
  const denied = forAllHolders((one) =>
    deniesByField(one).every((denies) => isImpossible(one.standing.gives(one.grant, denies))),
  );
  if (!denied) return undefined;
  const labels = denied.flatMap((one) => {
    const denies = [...new Set(deniesByField(one).flat())];
    const overlaps = (deny: Held): boolean =>
      !isImpossible(all([one.standing.holds(one.grant), one.standing.holds(deny)]));
    return denies.filter(overlaps).map((deny) => `"${deny.rule.label}"`);
  });
  return warning('wholly-denied', rule, `All that it grants is taken away by ${listed([...new Set(labels)])}.`);
}

export const deadGrants = (survey: Survey, rules: readonly Rule[]): Finding[] =>
  rules.flatMap((rule) => (rule.denies ? [] : (deadGrant(survey, rule) ?? [])));
