/** A row holds its abilities among its values, as it holds a computed alias. They belong to the actor who asked. */
import type { Schema } from '../../core/conditions/schema.js';
import { isSameSubject, type Subject } from '../../core/policy/policy.js';
import type { Answers } from '../rewrite/ability-flags.js';
import type { Dictionary } from '../../core/support.js';

export const ABILITY_KEYS: readonly string[] = ['$can', '$writable'];

/** By the answer itself, so that it holds wherever Sequelize or the application copies the row. Omnipotent has no subject. */
const askers = new WeakMap<object, { readonly subject: Subject | undefined }>();

/** Freezes the answers, as rows share them, and notes whose they are. */
export function askedBy(subject: Subject | undefined, answers: Answers): Answers {
  for (const answer of Object.values(answers) as object[]) askers.set(Object.freeze(answer), { subject });
  return answers;
}

/** `prefix` is what the keys of this model start with in a flat row. */
export function putAnswers(values: Dictionary, answers: Answers | undefined, prefix = ''): void {
  if (!answers) return;
  values[`${prefix}$can`] = answers.$can;
  if (answers.$writable) values[`${prefix}$writable`] = answers.$writable;
}

export const answersOf = (values: Dictionary): Answers | undefined =>
  askers.has(values.$can as object) ? (values as unknown as Answers) : undefined;

export function dropAnswers(values: Dictionary): void {
  if (!answersOf(values)) return;
  delete values.$can;
  delete values.$writable;
}

/** Whether the value is an answer to this subject. */
export function isAnswerTo(reader: Subject | undefined, value: unknown): boolean {
  const asker = askers.get(value as object);
  if (!asker) return false;
  return asker.subject && reader ? isSameSubject(asker.subject, reader) : asker.subject === reader;
}

/** Takes from a copy of a row's values the answers that are someone else's. */
export function hideAnswers(shown: Dictionary, values: Dictionary, reader: Subject | undefined): void {
  if (!answersOf(values) || isAnswerTo(reader, values.$can)) return;
  delete shown.$can;
  delete shown.$writable;
}

/** Whether this is an answer or a copy of one, such as a client sends back. In a raw row its key may have a prefix. */
export const isAnswer = (key: string, value: unknown, schema: Schema | undefined): boolean =>
  typeof value === 'object' &&
  /(^|\.)\$(can|writable)$/.test(key) &&
  (schema ? !schema.column(key) : askers.has(value!));
