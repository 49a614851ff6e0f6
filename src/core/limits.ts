import { AccessControlError } from './errors.js';

export const LIMITS = {
  'include depth': 32,
  'condition depth': 64,
  'number of abilities': 64,
  'list length': 100_000,
  'number of rows in a boundary': 500,
  'number of names in a boundary': 5000,
  'length of a boundary': 250_000,
  'condition depth in a boundary': 12,
  'number of $can tests behind a row of a boundary': 32,
  'number of names behind the $can tests of a boundary': 25_000,
  'number of steps in a path of a boundary': 12,
  'number of tests that a boundary takes': 50_000,
  'number of boundaries of an actor': 8,
  'number of pairs of grants': 50_000,
} as const;

const REMEDIES: Partial<Record<keyof typeof LIMITS, string>> = {
  'include depth': 'Load the deeper rows in a query of their own.',
  'condition depth': 'Put tests side by side in one list, where they are nested now.',
  'number of abilities': 'Ask for fewer at a time.',
  'list length': 'Split a query into several, or in a rule use a relation condition in place of the list.',
};

export function checkLimit(name: keyof typeof LIMITS, size: number): void {
  if (size > LIMITS[name]) {
    throw new AccessControlError(
      `The ${name} is over the limit of ${LIMITS[name]}. ${REMEDIES[name] ?? 'Use fewer or smaller rules.'}`,
      'LIMIT_EXCEEDED',
    );
  }
}
