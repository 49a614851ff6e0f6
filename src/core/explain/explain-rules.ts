import { and, FALSE, isConstant, or, TRUE, type Condition } from '../conditions/condition.js';
import type { ContextCondition } from '../conditions/context-condition.js';
import { evaluate, withValues } from '../conditions/evaluate.js';
import type { Decider } from '../policy/decider.js';
import { hasItems, type Applied, type Stamp } from '../policy/decision.js';
import { rolesIn } from '../policy/roles.js';
import { isStamp } from '../policy/rule.js';
import type { Extension } from '../policy/rule-store.js';
import { ContextFacts } from './context-facts.js';
import type { ContextWords } from './context-words.js';
import type { ExplainedRule } from './explanation.js';
import { layerRules, type LayerRule } from './layer-rules.js';
import { missingValues } from './missing-values.js';
import { decidingFacts } from './row-facts.js';
import { asWritten, joinPhrases, presetWords, rowPhrase, type Phrase } from './row-words.js';
import { conditionWords } from './rule-words.js';
import type { Tests } from './tests.js';

/** An explained rule, with what the verdict's reason needs to know of it. */
export interface RuleReport {
  readonly explained: ExplainedRule;
  /** It decides on rows, as any grant does, and not only on some fields. */
  readonly decidesRows: boolean;
}

interface Outcome {
  readonly held: boolean | null;
  readonly facts: readonly string[];
}

/** The shortest chain of extensions to a role, preferring those that passed it on in this context. */
function routeTo(role: string, roles: string, { subject }: Decider, held: ReadonlySet<ContextCondition>): string[] {
  const search = (open: (extension: Extension) => boolean): string[] | undefined => {
    const heirs = new Map<string, string | undefined>(rolesIn(roles).map((own) => [own, undefined]));
    for (const heir of heirs.keys())
      for (const [parent, extension] of subject.policy.store.roles.get(heir) ?? [])
        if (open(extension) && !heirs.has(parent)) heirs.set(parent, heir);
    if (!heirs.has(role)) return undefined;
    const route: string[] = [];
    for (let step: string | undefined = role; step !== undefined; step = heirs.get(step)) route.push(step);
    return route.reverse();
  };
  return search(({ condition }) => !condition || held.has(condition)) ?? search(() => true) ?? [role];
}

function onRow(tests: Tests, applied: Applied): Outcome {
  const answer = evaluate(tests.holds(applied), tests.row!);
  const held = typeof answer === 'string' ? null : answer;
  const item = tests.items?.get(applied);
  if (item === false) return { held, facts: ['its item function returned false'] };
  // Presets would fold the comparisons away, so they are put on the row instead.
  const { presets, ...bare } = applied;
  const row = presets && tests.decision.action === 'create' ? withValues(tests.row, presets) : tests.row!;
  const facts = decidingFacts(tests.holds(bare), row);
  return { held, facts: item && held ? [...facts, 'its item function returned true'] : facts };
}

function inGeneral(tests: Tests, applied: Applied, denies: boolean): Outcome {
  const test = tests.holds(applied);
  const later: Condition = tests.decision.action === 'create' ? test : applied.check;
  const both = (denies ? or : and)([test, later]);
  if (both === FALSE || (both === TRUE && !hasItems(applied))) return { held: both === TRUE, facts: [] };
  const open: Phrase[] = isConstant(test) ? [] : [rowPhrase(asWritten(test))];
  if (later !== test && !isConstant(later))
    open.push({ text: `afterwards ${rowPhrase(asWritten(later)).text}`, joint: 'where' });
  const facts = open.length > 0 ? [joinPhrases(open, denies ? 'or' : 'and').text] : [];
  return { held: null, facts: hasItems(applied) ? [...facts, 'its item function must return true'] : facts };
}

/** A stamp of a new row sees the presets of the grant that allows it. */
function ofStamp(tests: Tests, stamp: Stamp): Outcome {
  const { row, decision } = tests;
  const { where, check } = stamp;
  const isNew = decision.action === 'create';
  const test = tests.matches?.(stamp) ?? (isNew ? check : where);
  const presets = isNew && row && decision.grants.find((grant) => evaluate(tests.holds(grant), row) === true)?.presets;
  const tested = presets ? withValues(row, presets) : row;
  const answer = tested ? evaluate(test, tested) : test === TRUE || 'open';
  if (typeof answer === 'boolean' && (!answer || isNew || tests.matches || check === TRUE))
    return { held: answer, facts: tested ? decidingFacts(test, tested) : [] };
  return { held: null, facts: ['the row and the write decide'] };
}

/** What a boundary's rule tests, and is sure to be hidden from the actor. */
function hiddenFacts({ row }: Tests, applied: Applied | undefined): string[] {
  return [...(applied?.hidden ?? [])]
    .filter(([, readable]) => (row ? evaluate(readable, row) === false : readable === FALSE))
    .map(([name]) => `${name} is hidden from the actor, so a test of it is unknown`);
}

function explainRule(
  reached: LayerRule,
  layer: number,
  tests: Tests,
  decider: Decider,
  words: ContextWords,
): RuleReport {
  const { rule, roles } = reached;
  const { action, schema, grants, denies, stamps } = tests.decision;
  const context = new ContextFacts(reached.condition, decider, words);
  const passes = context.truth ?? rule.denies;
  // The denies behind an attribute's roles are made anew with each program, so only their labels match.
  const ofModel = roles !== undefined && !decider.rules.index.has(rule);
  const applied = (rule.denies ? denies : grants).find(
    (one) => passes && (ofModel ? one.rule?.label === rule.label : one.rule === rule),
  );
  const unusable = passes ? missingValues(reached, action, schema, decider) : [];
  const outcomeOf = tests.row ? onRow : inGeneral;
  // A stamp that cannot be put on is among the denies.
  const stamp = stamps?.find((one) => one.rule === rule);
  const otherwise = stamp ? ofStamp(tests, stamp) : { held: false, facts: [] };
  const { held, facts } = applied ? outcomeOf(tests, applied, rule.denies) : otherwise;

  const unknowns = [
    ...(context.truth === undefined ? context.facts : []),
    ...unusable.map(({ fact }) => fact),
    ...hiddenFacts(tests, applied),
  ];
  // An unknown value can only count against the actor, so it explains no other outcome.
  const restsOnUnknown = unknowns.length > 0 && (held === rule.denies || (stamp !== undefined && held === null));
  const ofContext = !passes || (held && context.truth) ? context.facts : [];
  const reasons = [...new Set([...ofContext, ...facts, ...(restsOnUnknown ? unknowns : [])])];
  const when = conditionWords(reached, action, words);
  const unconditional = ofModel ? "the attribute's roles do not allow it" : 'it has no condition';
  const unspoken = when === undefined ? unconditional : `for this actor, it holds on ${held ? 'every' : 'no'} row`;
  const effect = isStamp(rule) ? 'stamp' : rule.denies ? 'deny' : 'grant';
  const remark = restsOnUnknown && rule.denies ? `, and an unknown value never lifts a ${effect}` : '';
  return {
    decidesRows: !rule.denies || (applied ?? rule).fields.all,
    explained: {
      label: rule.label,
      effect,
      ...(isStamp(rule) && { sets: presetWords(rule.presets!) }),
      origin: rule.locate(),
      ...(layer > 0 && { boundary: layer }),
      through: roles === undefined ? [] : routeTo(rule.role, roles, decider, context.held),
      when,
      attributes: rule.fields.patterns.map(({ text }) => text),
      ...(rule.message && { message: rule.message }),
      held,
      because: (reasons.join('; ') || unspoken) + remark,
      missing: [...new Set([...context.missing, ...unusable.map(({ path }) => path)])],
    },
  };
}

/** `tests` are those of the layer's own decision. */
export function explainRules(decider: Decider, tests: Tests, layer: number): RuleReport[] {
  const { rules, words } = layerRules(decider, layer, tests.decision);
  return rules.map((one) => explainRule(one, layer, tests, decider, words));
}
