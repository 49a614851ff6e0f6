import { AccessControlError } from './errors.js';
import { suggest } from './suggest.js';

export function checkOptionNames(options: object, known: readonly string[], what: string): void {
  const stray = Object.keys(options).find((key) => !known.includes(key));
  if (stray) throw new AccessControlError(`${what} has no option "${stray}".${suggest(stray, known)}`);
}
