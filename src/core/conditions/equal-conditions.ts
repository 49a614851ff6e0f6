import { remember } from '../support.js';
import { and, not, or, type Condition } from './condition.js';
import { sourceOf } from './derived.js';
import type { Column } from './schema.js';

const spell = (value: unknown): string =>
  typeof value === 'string'
    ? JSON.stringify(value)
    : `${typeof value} ${String(value instanceof Date ? value.getTime() : value)}`;

/**
 * Makes equal conditions one object, from whichever rules they came. All later steps tell conditions apart by their
 * identity, and so ask and write each of them once.
 */
export class EqualConditions {
  readonly #numbers = new Map<unknown, number>();
  readonly #lists = new Map<readonly unknown[], number>();
  readonly #byKey = new Map<string, Condition>();
  readonly #visited = new Map<Condition, Condition>();

  /** The first condition that was equal to this one. Its parts are shared too. */
  share(given: Condition): Condition {
    if (given.kind === 'constant') return given;
    return remember(this.#visited, given, () => {
      const condition = this.#withSharedParts(given);
      return remember(this.#byKey, `${condition.kind} ${this.#keyOf(condition)}`, () => condition);
    });
  }

  #withSharedParts(condition: Condition): Condition {
    if ('parts' in condition) {
      const parts = condition.parts.map((part) => this.share(part));
      if (parts.every((part, index) => part === condition.parts[index])) return condition;
      return condition.kind === 'and' ? and(parts) : or(parts);
    }
    if (condition.kind === 'not') {
      const part = this.share(condition.part);
      return part === condition.part ? condition : not(part);
    }
    if (condition.kind !== 'related') return condition;
    const inner = this.share(condition.condition);
    return inner === condition.condition ? condition : { ...condition, condition: inner };
  }

  /** All that tells a condition from others of its kind, once its parts are shared. */
  #keyOf(condition: Condition): string | number {
    switch (condition.kind) {
      case 'and':
      case 'or': {
        const numbers = condition.parts.map((part) => this.#number(part));
        return numbers.sort().join();
      }
      case 'not':
        return this.#number(condition.part);
      case 'null':
        return this.#column(condition.column);
      case 'in':
      case 'contains': {
        const { column, fallback, givenTypes, values } = condition;
        const collated = condition.kind === 'in' && condition.collated && this.#list(condition.collated);
        return `${this.#column(column)} ${fallback} ${givenTypes?.join()} ${this.#list(values)} ${collated}`;
      }
      case 'compare': {
        const { column, fallback, givenTypes, operator, value } = condition;
        return `${this.#column(column)} ${fallback} ${givenTypes?.join()} ${operator} ${spell(value)}`;
      }
      case 'columns': {
        const { column, fallback, operator, other, up, isCollated } = condition;
        return `${this.#column(column)} ${fallback} ${operator} ${this.#column(other)} ${up} ${isCollated}`;
      }
      case 'related': {
        const { relation, fallback, count } = condition;
        const bound = count && ('least' in count ? count.least : `${count.operator} ${this.#column(count.column)}`);
        return `${this.#number(relation)} ${fallback} ${this.#number(condition.condition)} ${bound} ${count?.plus}`;
      }
      case 'recursive': {
        const { source, fallback } = condition;
        if ('action' in source) return this.#number(condition);
        return `${this.#number(source.relation)} ${fallback} ${this.#number(this.share(source.condition))}`;
      }
      default:
        return this.#number(condition);
    }
  }

  #number(thing: unknown): number {
    return remember(this.#numbers, thing, () => this.#numbers.size);
  }

  /** Each rule has columns of its own for the paths in JSON that it names. */
  #column(column: Column): number {
    if (!column.derived) return this.#number(column);
    const { path, lowered, trimmed, old } = column.derived;
    return this.#number(
      JSON.stringify([this.#number(sourceOf(column)), column.type.kind, path, lowered, trimmed, old]),
    );
  }

  #list(values: readonly unknown[]): string | number {
    if (values.length === 1) return spell(values[0]);
    return remember(this.#lists, values, () => this.#number(`(${values.map(spell).join()})`));
  }
}
