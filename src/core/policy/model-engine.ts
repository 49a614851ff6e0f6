import { EqualConditions } from '../conditions/equal-conditions.js';
import { withOwnRowCounted } from '../conditions/own-row-counts.js';
import { roleDenies } from './attribute-roles.js';
import { boundaryRuleCheck, questionChecker } from './boundary-rule-check.js';
import { CanQuestions, unrolledDecision } from './can.js';
import { fewestRules } from './covered-fields.js';
import { readableWhen } from './field-test.js';
import { include } from './includes.js';
import { inheritedDenies } from './inherited-denies.js';
import { validateFor } from './validate.js';

/**
 * The parts of the engine that run only where there is a model. The rest of `core` reaches them through its adapter,
 * and only the main entry's adapter imports this file, so a bundle for a browser leaves them out.
 */
export const MODEL_ENGINE = {
  validateFor,
  boundaryRuleCheck,
  questionChecker,
  roleDenies,
  inheritedDenies,
  canQuestions: (): CanQuestions => new CanQuestions(),
  equalConditions: (): EqualConditions => new EqualConditions(),
  unrolledDecision,
  fewestRules,
  include,
  readableWhen,
  withOwnRowCounted,
};

export type ModelEngine = typeof MODEL_ENGINE;
