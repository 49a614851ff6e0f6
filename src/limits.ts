import { AccessControlError } from './errors.js';

export const LIMITS = {
  'include depth': 32,
  'condition depth': 64,
  'number of abilities': 64,
  'list length': 100_000,
} as const;

export function checkLimit(name: keyof typeof LIMITS, size: number): void {
  if (size > LIMITS[name]) {
    throw new AccessControlError(`The ${name} is over the limit of ${LIMITS[name]}.`, 'LIMIT_EXCEEDED');
  }
}
