/** What the rows of a boundary are checked for where there are models. */
import type { Schema } from '../conditions/schema.js';
import { invalidRule } from '../errors.js';
import { checkLimit } from '../limits.js';
import { patternMistake } from './pattern-mistakes.js';
import { decidesRows, type Rule } from './rule.js';
import { Validator, type Asked } from './validate.js';

/** Throws unless each name in a rule is one of the models'. Gives what its `$can` tests ask for. */
export type RuleCheck = (rule: Rule) => readonly Asked[];

export function boundaryRuleCheck(schemas: readonly Schema[]): RuleCheck {
  const validator = new Validator(schemas);
  return (rule) => {
    const { errors, asked } = validator.fitOf(rule);
    if (errors[0]) throw errors[0];
    for (const pattern of rule.fields.patterns) {
      const mistake = pattern.segments.length > 0 && patternMistake(pattern, validator.modelsOf(rule.resources), false);
      if (mistake) throw invalidRule(mistake);
    }
    return asked;
  };
}

/** A row of a boundary. */
interface Asking {
  readonly names: number;
  readonly rule?: Rule;
  readonly asked: readonly Asked[];
}

/** Gives a check of one row, which throws where its `$can` leads back to itself, or to too many of these rows. */
export function questionChecker(rows: readonly Asking[]): (row: Asking) => void {
  let names = 0;
  let questions = 0;
  const follow = ({ asked }: Asking, open: readonly Asking[]): void => {
    for (const { action, schema } of asked) {
      checkLimit('number of $can tests behind a row of a boundary', ++questions);
      const answers = ({ rule }: Asking): boolean =>
        rule !== undefined && decidesRows(rule) && rule.actions.matches(action) && rule.resources.matches(schema.name);
      for (const row of rows.filter(answers)) {
        if (open.includes(row)) throw invalidRule('its $can runs in a cycle. To follow a tree, use $anyDepth.');
        names += row.names;
        checkLimit('number of names behind the $can tests of a boundary', names);
        follow(row, [...open, row]);
      }
    }
  };
  return (row) => {
    questions = 0;
    follow(row, [row]);
  };
}
