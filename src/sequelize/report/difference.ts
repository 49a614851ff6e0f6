import type { Schema } from '../../core/conditions/schema.js';
import { quoted, type FindingData } from './finding.js';

/** The rules that have brought a difference about: those of one model for one action. */
export interface Cause {
  readonly action: string;
  readonly schema: Schema;
  /** Set where their field lists have done it, and not their conditions. It is empty for a closed association. */
  readonly fields?: readonly string[] | undefined;
}

/** The part of a finding that a check knows. The dry run adds the rest. */
export interface Difference extends Partial<Omit<FindingData, 'roles' | 'origin'>> {
  readonly kind: FindingData['kind'];
  readonly cause?: Cause | undefined;
  /** What would change, in words, where the kind does not say it. */
  readonly reason?: string | undefined;
}

export const hiddenFields = (schema: Schema, fields: readonly string[], reason?: string): Difference => ({
  kind: 'fields-withheld',
  action: 'read',
  resource: schema.name,
  fields,
  cause: { action: 'read', schema, fields },
  reason,
});

export const actsAsNull = ({ name }: Schema, fields: readonly string[]): string =>
  `${quoted(fields)} of ${name} would act as NULL where it is hidden, and that changes what the call finds or stores. If this call needs it, add it to a grant.`;
