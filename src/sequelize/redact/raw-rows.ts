import { isShownAsStored, VisibleFields } from '../../core/policy/visible-fields.js';
import type { ResultShape } from '../rewrite/result-shape.js';
import { hasUnforeseenKeys } from '../rewrite/result-names.js';
import type { RedactedColumn } from '../rewrite/selection.js';
import { put, type Dictionary } from '../../core/support.js';
import { putAnswers } from './abilities.js';
import { answersIn } from './conceal.js';
import { redactField } from './field.js';

/** One model's share of a flat row, whose keys start with a prefix such as `customer.`. */
interface Part {
  readonly shape: ResultShape;
  /** The keys of the answers to its view's questions. */
  readonly flags: readonly string[];
}

/** A key of the result that is kept, and what must be done to its value. */
interface Slot {
  readonly from: string;
  readonly to: string;
  readonly guard?: { readonly part: Part; readonly output: RedactedColumn };
}

/** The key under which the database returns a selected name. */
function resultKey({ node, prefix }: ResultShape, name: string): string {
  return prefix === '' && node.sql.quote(name) === name ? name.toLowerCase() : prefix + name;
}

function partsOf(shape: ResultShape, parent?: ResultShape): Part[] {
  const flags = shape.flags.map((flag) => resultKey(shape.flagsOnParent ? parent! : shape, flag));
  return [{ shape, flags }, ...shape.children.flatMap((child) => partsOf(child, shape))];
}

/**
 * Which keys of a result are kept. One that the shape does not expect goes, unless the statement selects a readable
 * value whose key cannot be foreseen, and every value that is not readable has arrived under its own.
 */
function slotsOf(parts: readonly Part[], keys: readonly string[], keepsKeys: boolean): Slot[] {
  const known = new Map<string, Slot | undefined>();
  for (const { shape } of parts) {
    for (const name of shape.unredacted.filter((key) => typeof key === 'string')) {
      const key = resultKey(shape, name);
      known.set(key, { from: key, to: key });
    }
  }
  let isComplete = true;
  for (const part of parts) {
    const { shape } = part;
    for (const name of shape.scaffolding) known.set(resultKey(shape, name), undefined);
    for (const output of shape.redacted) {
      const slot = { from: resultKey(shape, output.selectedAs), to: resultKey(shape, output.key) };
      const isKept = keepsKeys && (output.late || output.column.primary === true);
      known.set(slot.from, isKept ? slot : { ...slot, guard: { part, output } });
      isComplete &&= keys.includes(slot.from);
    }
    isComplete &&= part.flags.every((flag) => keys.includes(flag));
  }
  const keepsOthers = isComplete && parts.some(({ shape }) => hasUnforeseenKeys(shape));
  return keys.flatMap((key) => (known.has(key) || !keepsOthers ? (known.get(key) ?? []) : { from: key, to: key }));
}

/** The values that a getter may read: those that were selected under their attribute's name. */
function storedValues(row: Dictionary, shape: ResultShape): Dictionary {
  const own = shape.node.schema.stored().filter(({ name }) => !shape.derived?.has(name));
  const entries = own.map(({ name }) => [name, row[resultKey(shape, name)]] as const);
  return Object.fromEntries(entries.filter(([, value]) => value !== undefined));
}

function shownIn(row: Dictionary, { from, guard }: Slot, visibleFields: VisibleFields): unknown {
  const { column } = guard!.output;
  const visibility = visibleFields.show(column.name);
  if (isShownAsStored(visibility)) return row[from];
  const stored = visibility.mask && column.hasGetter ? storedValues(row, guard!.part.shape) : undefined;
  return redactField(row[from], column, visibility, { row: stored, keepsText: true });
}

/** Copies of flat rows with only what the shape allows. With `keepsKeys`, the keys that Sequelize matches rows by stay. */
export function redactRawRows(
  rows: readonly Dictionary[],
  shape: ResultShape,
  keepsKeys: boolean,
): readonly Dictionary[] {
  if (rows.length === 0) return rows;
  const parts = partsOf(shape);
  const keys = Object.keys(rows[0]!);
  const slots = slotsOf(parts, keys, keepsKeys);
  if (slots.length === keys.length && slots.every(({ from, to, guard }) => !guard && from === to)) return rows;
  return rows.map((row) => {
    const shown: Dictionary = {};
    let part: Part | undefined;
    let visibleFields: VisibleFields | undefined;
    for (const slot of slots) {
      if (slot.guard && slot.guard.part !== part) {
        part = slot.guard.part;
        const { view } = part.shape.node;
        visibleFields = VisibleFields.of(view, answersIn(row, part.flags, view));
      }
      const value = slot.guard ? shownIn(row, slot, visibleFields!) : row[slot.from];
      if (value !== undefined) put(shown, slot.to, value);
    }
    for (const { shape: own } of parts) {
      const answers = own.abilities?.answersIn(row, (name) => resultKey(own, name));
      putAnswers(shown, answers, own.prefix);
    }
    return shown;
  });
}
