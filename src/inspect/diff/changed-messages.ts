import isEqual from 'lodash/isEqual.js';
import type { Rule } from '../../core/policy/rule.js';
import { groupBy } from '../../core/support.js';

const withoutMessage = ({ role, source }: Rule): object => ({ role, ...source, message: undefined });

const shown = ({ message }: Rule): string => (message === undefined ? 'none' : `"${message}"`);

/** A sentence for each rule that has another message now. A new or a removed rule shows its message among the changes. */
export function changedMessages(before: readonly Rule[], after: readonly Rule[]): string[] {
  const [old, now] = [before, after].map((rules) => groupBy(rules, ({ label }) => label));
  const sentences = [...now!].flatMap(([label, rules]) => {
    const earlier = old!.get(label) ?? [];
    if ([...earlier, ...rules].every(({ message }) => message === undefined)) return [];
    return rules.flatMap((rule) => {
      const isAlone = earlier.length === 1 && rules.length === 1;
      const twins = isAlone ? earlier : earlier.filter((one) => isEqual(withoutMessage(one), withoutMessage(rule)));
      if (twins.length === 0 || twins.some(({ message }) => message === rule.message)) return [];
      return `The message of "${label}" changes from ${shown(twins[0]!)} to ${shown(rule)}.`;
    });
  });
  return [...new Set(sentences)];
}
