import type { Candidate } from '../policy/compiled-rule.js';
import { isStamp, type Rule } from '../policy/rule.js';
import type { ContextWords } from './context-words.js';
import { bracketed, functionName, joinPhrases, rowPhrase, type Phrase } from './row-words.js';

/** Whether the rule's own `check` has a say in this action. */
export const checksIn = (rule: Rule, action: string): boolean =>
  rule.check !== undefined && action !== 'read' && (action !== 'delete' || isStamp(rule));

function rowPhrases(rule: Rule, action: string): Phrase[] {
  const { where, check } = rule;
  const denies = rule.denies && !isStamp(rule);
  const before = where && rowPhrase(where);
  if (!check || !checksIn(rule, action)) return before ? [before] : denies && check ? [{ text: 'never' }] : [];
  const checked = rowPhrase(check);
  if (before && checked.text === (denies ? 'never' : 'always'))
    return [action === 'create' ? before : { text: `${bracketed(before)}, whatever it becomes`, joint: 'where' }];
  const after =
    action === 'create' || check.kind === 'constant' ? checked : { text: `afterwards ${bracketed(checked)}` };
  return [joinPhrases(before ? [before, after] : [after], denies ? 'or' : 'and')];
}

/** When a rule holds, in words; undefined if it always does. */
export function conditionWords(
  { rule, condition }: Pick<Candidate, 'rule' | 'condition'>,
  action: string,
  context: ContextWords,
): string | undefined {
  const parts = [
    ...(condition ? [context.phrase(condition)] : []),
    ...rowPhrases(rule, action),
    ...rule.items.map((item) => ({ text: `${functionName(item)} accepts it` })),
  ].filter(({ text }) => text !== 'always');
  return parts.length > 0 ? joinPhrases(parts, 'and').text : undefined;
}
