import { randomUUID } from 'node:crypto';
import type { Utils } from 'sequelize';
import { AccessControlError } from '../../core/errors.js';
import { checkLimit } from '../../core/limits.js';
import { Expressions, isExpression, isModel } from '../internals/index.js';
import { describeType, isArray, remember } from '../../core/support.js';

/** A database that gets to see a marker names it in its error. */
const MARKER_START = 'sql_tag_without_guard_';
const MARKER = new RegExp(`${MARKER_START}[0-9a-f]{32}`, 'g');

const markers = new WeakMap<Template, string>();
const marked = new Map<string, WeakRef<Template>>();
const collected = new FinalizationRegistry<string>((marker) => marked.delete(marker));

function mark(template: Template): string {
  const marker = MARKER_START + randomUUID().replaceAll('-', '');
  marked.set(marker, new WeakRef(template));
  collected.register(template, marker);
  return marker;
}

/**
 * SQL with values. There is one more text than there are values, and nested templates are taken apart.
 *
 * Sequelize reads the `val` of a literal where nothing says for which database or actor. So a template gives a random
 * marker there, which the guard replaces before the statement is sent.
 */
export class Template extends Expressions.Literal {
  constructor(
    readonly texts: readonly string[],
    readonly values: readonly unknown[],
  ) {
    super('');
  }

  protected write(): string {
    return remember(markers, this, () => mark(this));
  }

  static {
    // The setter is for the constructor of Literal, which would otherwise hide the getter.
    Object.defineProperty(this.prototype, 'val', {
      get(this: Template) {
        return this.write();
      },
      set() {},
    });
  }
}

let isInUse = false;

/** Whether the application has made any template. Most calls of one that has not can skip looking for them. */
export const hasTemplates = (): boolean => isInUse;

export const hasMarkers = (statement: string): boolean => marked.size > 0 && statement.includes(MARKER_START);

export const replaceMarkers = (statement: string, write: (template: Template) => string): string =>
  statement.replace(MARKER, (marker) => {
    const template = marked.get(marker)?.deref();
    return template ? write(template) : marker;
  });

function isData(value: unknown): boolean {
  if (typeof value === 'number') return Number.isFinite(value);
  if (typeof value === 'string') return !value.includes('\0');
  if (value instanceof Date) return !Number.isNaN(value.getTime());
  return value === null || typeof value === 'boolean' || typeof value === 'bigint' || Buffer.isBuffer(value);
}

function describeValue(value: unknown): string {
  if (typeof value === 'string') return 'text with a NUL character';
  if (typeof value === 'number') return String(value);
  return value instanceof Date ? 'an invalid date' : describeType(value);
}

/** A copy of a value, so that what has been checked cannot change. */
function checkValue(value: unknown, place: number, depth = 0): unknown {
  if (isArray(value)) {
    checkLimit('list length', value.length);
    checkLimit('condition depth', depth);
    if (depth > 0 && value.length === 0)
      throw new AccessControlError(`Value ${place} of this sql\`…\` has an empty list among its rows.`);
    return Array.from(value, (item) => checkValue(item, place, depth + 1));
  }
  if (isData(value) || isExpression(value) || (isModel(value) && depth === 0)) return value;
  throw new AccessControlError(
    `Value ${place} of this sql\`…\` is ${describeValue(value)}. It takes a model, col(), another sql\`…\`, or data: ` +
      'text, a number, a boolean, a date, a Buffer, null, or a list of these.',
  );
}

/** What the language passes to a tag. Neither JSON nor a slip can make one. */
const isTemplateLiteral = (strings: unknown, count: number): strings is readonly string[] =>
  isArray(strings) &&
  Object.isFrozen(strings) &&
  Object.getOwnPropertyDescriptor(strings, 'raw')?.enumerable === false &&
  strings.length === count + 1;

/** Lists with templates among their items are written out, so that all of the text is in one piece. */
const holdsTemplates = (value: unknown): value is readonly unknown[] =>
  isArray(value) && value.some((item) => item instanceof Template || holdsTemplates(item));

const ENDS_WITH_IN = /\bIN(?:\s|\/\*(?:(?!\*\/)[^])*\*\/|(?:--|#)[^\n]*\n)*$/i;

function flatten(strings: readonly string[], given: readonly unknown[]): Template {
  const texts = [strings[0]!];
  const values: unknown[] = [];
  const addText = (text: string): void => {
    texts.push(texts.pop()! + text);
  };
  const add = (value: unknown, isBracketed: boolean): void => {
    if (value instanceof Template) {
      value.texts.forEach((text, index) => {
        addText(text);
        if (index < value.values.length) add(value.values[index], false);
      });
      // A comment at the end of a fragment must not take the text after it along.
      if (/(--|#)[^\n]*$/.test(value.texts.at(-1)!)) addText('\n');
    } else if (holdsTemplates(value)) {
      const needsBrackets = isBracketed || ENDS_WITH_IN.test(texts.at(-1)!);
      if (needsBrackets) addText('(');
      value.forEach((item, index) => {
        if (index > 0) addText(', ');
        add(item, true);
      });
      if (needsBrackets) addText(')');
    } else {
      values.push(value);
      texts.push('');
    }
  };
  given.forEach((value, index) => {
    add(value, false);
    addText(strings[index + 1]!);
  });
  return new Template(texts, values);
}

/**
 * Raw SQL under the policy. A model stands for its table as the call's actor may read it, and other values are data.
 * It works in `sequelize.query()`, and wherever `literal()` does.
 *
 * @example sequelize.query(sql`SELECT sum(total) FROM ${Order} o WHERE total > ${min}`, { type: 'SELECT' })
 */
export function sql(strings: TemplateStringsArray, ...values: unknown[]): Utils.Literal {
  if (!isTemplateLiteral(strings, values.length))
    throw new AccessControlError(
      'sql is a tag: write sql`SELECT … ${value}`, without brackets, so that values stay data.',
    );
  if (strings.some((text) => text === undefined))
    throw new AccessControlError(
      'The text of this sql`…` has an escape that JavaScript does not know. Write \\\\ for a backslash.',
    );
  const checked = values.map((value, index) => checkValue(value, index + 1));
  isInUse = true;
  return flatten(strings, checked);
}
