/**
 * The short path of JSON for a row that was tested in memory. The rows of a list have the same keys, so what becomes of
 * each key is worked out once. It serves rows that hold only includes, and simple values that are shown or hidden.
 */
import { HIDDEN, type VisibleFields } from '../../core/policy/visible-fields.js';
import { isInstance, type Instance } from '../internals/index.js';
import type { ModelRelation, ModelSchema } from '../models/model-schema.js';
import { isArray, type Dictionary } from '../../core/support.js';

declare module '../../core/policy/visible-fields.js' {
  interface VisibleFields {
    /** That of the last row which showed these fields. */
    layout?: RowLayout;
  }
}

type Treatment = 'shown' | 'hidden' | 'included';

class RowLayout {
  /** The includes that are shown. `columnsOf` leaves them null. */
  readonly relations: ModelRelation[] = [];
  readonly #keys: readonly string[];
  readonly #treatments: readonly (Treatment | undefined)[];

  constructor(
    readonly visibleFields: VisibleFields,
    keys: readonly string[],
  ) {
    this.#keys = keys;
    this.#treatments = keys.map((key) => this.#treatmentOf(key));
  }

  #treatmentOf(key: string): Treatment | undefined {
    const { visibleFields } = this;
    const { view } = visibleFields;
    const schema = view.schema as ModelSchema;
    if (key === '__proto__') return undefined;
    if (visibleFields.plain.has(key)) return 'shown';
    if (schema.column(key)) return visibleFields.show(key) === HIDDEN ? 'hidden' : undefined;
    const relation = view.relation?.link ? undefined : schema.relation(key);
    if (!relation || !view.child(relation).possible) return undefined;
    this.relations.push(relation);
    return 'included';
  }

  hasKeysOf(source: Dictionary): boolean {
    let index = 0;
    for (const key in source) if (key !== this.#keys[index++]) return false;
    return index === this.#keys.length;
  }

  /** A copy of the shown columns of a row. Undefined for one that has other keys, or needs more than a copy. */
  columnsOf(source: Dictionary): Dictionary | undefined {
    const values: Dictionary = {};
    const keys = this.#keys;
    const treatments = this.#treatments;
    let index = 0;
    for (const key in source) {
      if (key !== keys[index]) return undefined;
      const treatment = treatments[index++];
      if (treatment === 'hidden') continue;
      const value = source[key];
      if (treatment === undefined || value === undefined) return undefined;
      if (typeof value !== 'object' || value === null) {
        if (treatment === 'included' && value !== null) return undefined;
        values[key] = value;
      } else if (treatment === 'shown' && value instanceof Date) values[key] = new Date(value.getTime());
      else if (treatment === 'included' && areRows(value)) values[key] = null;
      else return undefined;
    }
    return index === keys.length ? values : undefined;
  }
}

const areRows = (value: unknown): boolean => (isArray(value) ? value.every(isInstance) : isInstance(value));

/** The shown columns of a row, by the layout that `visibleFields` holds afterwards. */
export function columnsByLayout({ dataValues }: Instance, visibleFields: VisibleFields): Dictionary | undefined {
  const last = visibleFields.layout;
  const values = last?.columnsOf(dataValues);
  if (values || last?.hasKeysOf(dataValues)) return values;
  visibleFields.layout = new RowLayout(visibleFields, Object.keys(dataValues));
  return visibleFields.layout.columnsOf(dataValues);
}
