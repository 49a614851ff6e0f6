/** What the rows of a boundary are checked for where there are models. */
import type { Schema } from '../conditions/schema.js';
import { invalidRule } from '../errors.js';
import { patternMistake } from './pattern-mistakes.js';
import type { Rule } from './rule.js';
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
