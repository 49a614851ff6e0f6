/** How presets bear on the questions of a permission. The guard picks them for a write in `write/decide/row-check.ts`. */
import { and, mapTests, not, or, type Condition } from '../conditions/condition.js';
import type { Decider } from '../policy/decider.js';
import { forcedNames, isSure, type Applied, type Decision, type Presets } from '../policy/decision.js';
import { mergePresets } from '../policy/merge-presets.js';

/** Throws, as the write would, if the grants whose tests hold have presets that conflict. */
export function checkPresets(tests: ReadonlyMap<Applied, Condition>, holds: (test: Condition) => boolean): void {
  const used = [...tests].filter(([, test]) => holds(test)).map(([grant]) => grant);
  mergePresets(
    used.map(({ presets }) => presets),
    () => [...new Set(used.flatMap(({ rule }) => rule?.label ?? []))],
  );
}

/** What is left of a test of the written row once these presets are on it. */
export const withPresets = (test: Condition, presets: Presets | undefined, { adapter }: Decider): Condition =>
  presets ? adapter.propose(presets).test(test) : test;

/** The grants that may allow one write. */
export interface Granting {
  readonly grants: readonly Applied[];
  /** That a grant qualifies, with its own presets on the row. */
  readonly holds: (grant: Applied) => Condition;
  /** The fields that the caller gives. */
  readonly given: readonly string[];
}

export const lists = ({ fields }: Applied, name: string): boolean => fields.child(name).any;

/** That a write gets this grant's presets, as it does unless the grants without presets allow all of it. */
export function getsPresetsOf(grant: Applied, { grants, holds, given }: Granting): Condition {
  const free = grants.filter(({ presets }) => !presets);
  const accepted = given.filter((name) => grant.presets!.has(name) || lists(grant, name));
  const needs = [free, ...accepted.map((name) => free.filter((other) => lists(other, name)))];
  return and([holds(grant), not(and(needs.map((some) => or(some.map(holds)))))]);
}

/** A deny's test of the written row, which has the presets of each grant that the write needs. */
export function withGrantedPresets(condition: Condition, granting: Granting, decider: Decider): Condition {
  const { grants } = granting;
  if (!grants.some(({ presets }) => presets)) return condition;
  return mapTests(condition, (test) => {
    const variants = grants.map(({ presets }) => withPresets(test, presets, decider));
    if (new Set(variants).size === 1) return variants[0]!;
    const forced = grants.flatMap((grant, index) =>
      variants[index] === test ? [] : { when: getsPresetsOf(grant, granting), variant: variants[index]! },
    );
    const asGiven = not(or(forced.map(({ when }) => when)));
    return or([and([asGiven, test]), ...forced.map(({ when, variant }) => and([when, variant]))]);
  });
}

/** The decision without the tests that its presets answer, whatever is written. */
export function settledByPresets(decider: Decider, decision: Decision): Decision {
  if (forcedNames(decision).length === 0) return decision;
  const { stamps = [] } = decision;
  const sure = stamps.filter(isSure).flatMap(({ presets }) => [...presets]);
  const onRow = (condition: Condition, onWritten: (test: Condition) => Condition): Condition =>
    onWritten(withPresets(condition, new Map(sure), decider));
  const settle = (applied: Applied, onWritten: (test: Condition) => Condition): Applied => ({
    ...applied,
    where: decision.action === 'create' ? onRow(applied.where, onWritten) : applied.where,
    check: onRow(applied.check, onWritten),
  });
  const grants = decision.grants.map((grant) => settle(grant, (test) => withPresets(test, grant.presets, decider)));
  const granting: Granting = { grants, holds: ({ where, check }) => and([where, check]), given: [] };
  const denies = decision.denies.map((deny) => settle(deny, (test) => withGrantedPresets(test, granting, decider)));
  return { ...decision, grants, denies };
}
