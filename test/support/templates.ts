import { sql } from '../../src/index.js';

/** What the language passes to a tag, for text that is known only at run time, such as a table's name. */
export const text = (...strings: string[]) =>
  Object.freeze(Object.defineProperty(strings, 'raw', { value: strings })) as unknown as TemplateStringsArray;

/** A template from text in which `{name}` stands for one of the values. */
export function template(source: string, values: Record<string, unknown> = {}) {
  const parts = source.split(/\{(\w+)\}/);
  const names = parts.filter((_, index) => index % 2 === 1);
  return sql(text(...parts.filter((_, index) => index % 2 === 0)), ...names.map((name) => values[name]));
}

export const RAW_SQL = { code: 'RAW_SQL' };
