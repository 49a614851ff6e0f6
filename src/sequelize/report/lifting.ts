/** What the read rules of each model hold back. A dry run can lift some of that, to find out which part changes a result. */
import { TRUE } from '../../core/conditions/condition.js';
import type { Schema } from '../../core/conditions/schema.js';
import { Decider } from '../../core/policy/decider.js';
import { hasGrant, type Decision } from '../../core/policy/decision.js';
import { ALL_FIELDS } from '../../core/policy/fields.js';
import type { Question, Subject } from '../../core/policy/policy.js';
import { openDecision, View } from '../../core/policy/view.js';

/** What one dry read has decided, and what it is to leave out of its next run. */
export class Lifting {
  /** The models whose read rules were asked, in that order. */
  readonly asked = new Set<Schema>();
  /** The models that show all their rows, whole. */
  readonly rows = new Set<Schema>();
  /** The models that show all the fields of their readable rows. */
  readonly fields = new Set<Schema>();
}

export class LiftingDecider extends Decider {
  constructor(
    subject: Subject,
    private readonly lifting: Lifting,
  ) {
    super(subject);
  }

  override decideLayer(layer: number, question: Question): Decision {
    const decision = super.decideLayer(layer, question);
    const { action, resource, schema, purpose = 'all' } = question;
    if (action !== 'read' || !schema || purpose !== 'all') return decision;
    const { asked, rows, fields } = this.lifting;
    asked.add(schema);
    if (rows.has(schema)) return openDecision(action, schema);
    if (!fields.has(schema) || !hasGrant(decision)) return decision;
    const grant = { where: View.of(this, decision).rows, check: TRUE, fields: ALL_FIELDS };
    return { action, resource, schema, grants: [grant], denies: [] };
  }
}
