import type { Origin, Rule } from '../../core/policy/rule.js';

export const CODES = [
  'invalid-rule',
  'uncommitted-rule',
  'invalid-guard',
  'unknown-resource',
  'unknown-field',
  'unknown-action',
  'unknown-role',
  'shared-table',
  'null-lifts-deny',
  'partial-preset',
  'hole-in-wall',
  'never-holds',
  'wholly-denied',
  'cancelled-path',
  'no-grant',
  'writable-condition',
  'unreadable-parent',
  'exposed-secret',
  'missing-index',
] as const;

/** A mistake or a risk that `lint` has found in a policy. */
export interface Finding {
  /** The codes are stable; the messages are not. */
  readonly code: (typeof CODES)[number];
  /** An error is a mistake for certain. A warning is true of the policy, and may be meant. */
  readonly severity: 'error' | 'warning';
  /** What is wrong, in words. */
  readonly message: string;
  /** The label of the rule, where the finding is about one. */
  readonly rule: string | undefined;
  /** Where the rule was defined. */
  readonly origin: Origin | undefined;
}

const finding =
  (severity: Finding['severity']) =>
  (code: Finding['code'], rule: Rule | undefined, message: string): Finding => ({
    code,
    severity,
    message,
    rule: rule?.label,
    origin: rule?.locate(),
  });

export const error = finding('error');
export const warning = finding('warning');
