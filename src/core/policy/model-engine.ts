import { EqualConditions } from '../conditions/equal-conditions.js';
import { withOwnRowCounted } from '../conditions/own-row-counts.js';
import { readableWhen } from '../permissions/field-test.js';
import { CanQuestions, unrolledDecision } from './can.js';
import { include } from './includes.js';

/**
 * The parts of the engine that run only where there is a model. The rest of `core` reaches them through its adapter,
 * and only the main entry's adapter imports this file, so a bundle for a browser leaves them out.
 */
export const MODEL_ENGINE = {
  canQuestions: (): CanQuestions => new CanQuestions(),
  equalConditions: (): EqualConditions => new EqualConditions(),
  unrolledDecision,
  include,
  readableWhen,
  withOwnRowCounted,
};

export type ModelEngine = typeof MODEL_ENGINE;
