/** `$ignoreCase` and `$withDeleted` test nothing themselves. They say how the tests beside them are meant. */
import { invalidRule } from '../errors.js';
import type { RowCondition } from './row-condition.js';

export function mapSingleTests(node: RowCondition, change: (test: RowCondition) => RowCondition): RowCondition {
  if (node.kind === 'and' || node.kind === 'or')
    return { ...node, parts: node.parts.map((part) => mapSingleTests(part, change)) };
  return node.kind === 'not' ? { ...node, part: mapSingleTests(node.part, change) } : change(node);
}

/** Gives the setting to each comparison that has none of its own. */
export const applyIgnoreCase = (node: RowCondition, ignoreCase: boolean): RowCondition =>
  mapSingleTests(node, (test) => {
    if (test.kind === 'null') return test;
    if ('name' in test && test.kind !== 'related') return { ignoreCase, ...test };
    throw invalidRule('$ignoreCase stands beside a comparison of one column, not beside a relation condition.');
  });

export const misplacedWithDeleted = (name?: string): Error =>
  invalidRule(
    `$withDeleted belongs directly inside the test of an association, as in { project: { $withDeleted: true } }${
      name === undefined ? '' : `, and "${name}" is tested as a column`
    }.`,
  );

/** Gives the setting to each test of one association that has none of its own. */
export function applyWithDeleted(node: RowCondition, name: string, withDeleted: unknown): RowCondition {
  if (typeof withDeleted !== 'boolean') throw invalidRule(`$withDeleted on "${name}" takes true or false.`);
  return mapSingleTests(node, (test) => {
    if (test.kind === 'related' || test.kind === 'null') return { withDeleted, ...test };
    // A `$count` brings a test of the column that it is compared with.
    if ('name' in test && test.name !== name) return test;
    throw misplacedWithDeleted(name);
  });
}
