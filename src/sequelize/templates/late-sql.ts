import type { Environment } from './parsed-template.js';
import { Template } from './template.js';

/** SQL of our own that depends on the actor of its statement. Like a template, it is written as the statement is sent. */
export class LateSql extends Template {
  constructor(readonly writeFor: (environment: Environment) => string) {
    super([''], []);
  }
}
