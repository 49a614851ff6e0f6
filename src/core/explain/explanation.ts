import type { Origin } from '../policy/rule.js';
import { listed, printable } from './text.js';

/** `depends` means on the row, or where one was given, on something that it lacks. */
export type Verdict = 'allowed' | 'refused' | 'depends';

/** `partial` is for a JSON column of which only some paths are shown. */
export type FieldVerdict = Verdict | 'masked' | 'partial';

export interface ExplainedRule {
  /** The name given to `.named()`, or one made from the rule. */
  readonly label: string;
  /** Whether the rule allows, refuses or stamps. */
  readonly effect: 'grant' | 'deny' | 'stamp';
  /** For a stamp, what it sets, in words. */
  readonly sets?: string;
  /** Where the rule was defined. The core entry does not record it. */
  readonly origin: Origin | undefined;
  /** Which of the actor's boundaries has the rule, counted from 1. Absent for a rule of the actor's roles. */
  readonly boundary?: number;
  /**
   * From a role of the actor, or one that the boundary extends, to the one that has the rule. It is `['*']` for a deny
   * for everyone, and empty for a boundary's own row.
   */
  readonly through: readonly string[];
  /** Its conditions in words; undefined when it has none. */
  readonly when: string | undefined;
  /** Its attribute list. */
  readonly attributes: readonly string[];
  /** The text given to `.message()`. */
  readonly message?: string;
  /** Null when that depends on the row. */
  readonly held: boolean | null;
  /** The comparisons that decided, or where it depends, what is left to ask of the row. */
  readonly because: string;
  /** The context values that it reads, and that are missing or do not fit their column. */
  readonly missing: readonly string[];
}

/**
 * Why an action is allowed or refused. It quotes the context and the row, so log it and do not send it to the actor.
 *
 * @example console.log(String(permission.explain(order)))
 */
export interface Explanation {
  /** The actor's roles. */
  readonly roles: readonly string[];
  /** The action that was asked about. */
  readonly action: string;
  /** The name of the resource that was asked about. */
  readonly resource: string;
  /** The answer. It is `depends` where that takes a row, or data that the given row lacks. */
  readonly verdict: Verdict;
  /** The reason, in one sentence. */
  readonly reason: string;
  /** The label of the rule that decided, where one did. */
  readonly rule: string | undefined;
  /** Every rule that the roles hold for this action and resource, grants first, and then those of each boundary. */
  readonly rules: readonly ExplainedRule[];
  /** The context paths whose value is missing, or does not fit its column. */
  readonly missing: readonly string[];
  /** For the row, or without one for the rows that are allowed. Without a model, `*` stands for all other names. */
  readonly fields: Readonly<Record<string, FieldVerdict>>;
  /** The condition on the stored rows. Undefined without a model, and for a create. */
  readonly sql: string | undefined;
  /** The explanation as text. */
  toString(): string;
}

const HEADINGS: Record<Verdict, string> = { allowed: 'Allowed', refused: 'Refused', depends: 'Depends' };

const FIELD_HEADINGS: Record<FieldVerdict, string> = {
  allowed: 'Fields',
  masked: 'Masked',
  partial: 'In part',
  depends: 'Some rows',
  refused: 'Withheld',
};

const entry = (indent: string, name: string, text: string | undefined): string[] =>
  text ? [`${indent}${`${name}:`.padEnd(11)}${text}`] : [];

type ShowOrigin = (origin: Origin) => string;

function ruleLines(rule: ExplainedRule, showOrigin: ShowOrigin): string[] {
  const { label, effect, origin, boundary, through, when, attributes, held, because } = rule;
  const outcome = held === null ? 'may hold' : held ? 'holds' : 'does not hold';
  return [
    `  ${{ grant: 'Grant', deny: 'Deny', stamp: 'Stamp' }[effect]} "${label}" ${boundary ? `of boundary ${boundary} ` : ''}${outcome}`,
    ...entry('    ', 'defined', origin && showOrigin(origin)),
    ...entry('    ', 'role', through[0] === '*' ? 'everyone' : through.join(', which extends ')),
    ...entry('    ', 'when', when),
    ...entry('    ', 'sets', rule.sets),
    ...entry('    ', 'fields', attributes.join() === '*' ? undefined : attributes.join(', ')),
    ...entry('    ', 'message', rule.message),
    ...entry('    ', held === null ? 'open' : 'because', because),
    '',
  ];
}

function format(explanation: Explanation, showOrigin: ShowOrigin): string {
  const { roles, action, resource, verdict, reason, rules, missing, fields, sql } = explanation;
  const fieldLines = Object.entries(FIELD_HEADINGS).flatMap(([kind, heading]) => {
    const names = Object.keys(fields).filter((name) => fields[name] === kind);
    return entry('  ', heading, names.join(', '));
  });
  const lines = [
    `${HEADINGS[verdict]}: ${action} ${resource} as ${listed(roles) || 'an actor without roles'}. ${reason}`,
    '',
    ...rules.flatMap((rule) => ruleLines(rule, showOrigin)),
    ...entry('  ', 'Missing', missing.join(', ')),
    ...(verdict === 'refused' ? [] : fieldLines),
    ...entry('  ', 'SQL', sql),
  ];
  return lines.map(printable).join('\n').trimEnd();
}

/** `toString` is not enumerable, so the explanation compares, spreads and serializes as plain data. */
export function explanationOf(data: Omit<Explanation, 'toString'>, showOrigin: ShowOrigin): Explanation {
  return Object.defineProperty({ ...data }, 'toString', { value: () => format(data, showOrigin) });
}
