import type { OrderOperator, TextOperator } from './condition.js';
import type { Call } from './context-condition.js';
import type { Now } from './now.js';
import type { PathReader } from './path.js';

export type Operand =
  | { readonly kind: 'literal'; readonly value: unknown }
  /** From the context: through a path, or put there by a function of the context. */
  | { readonly kind: 'context'; readonly read: PathReader; readonly path?: string }
  | Now;

/** What a `$count` is compared with. */
export type Bound = Operand | { readonly kind: 'column'; readonly name: string };

/** A test that compares what a name stands for. */
interface Comparison {
  readonly name: string;
  readonly ignoreCase?: boolean;
}

/** Which column a `$col`, an `$outer` or an `$old` means. */
export interface OtherColumn {
  readonly other: string;
  /** How many relations out its row is. */
  readonly up?: number;
  /** It is on the row that is being written, as that is stored. */
  readonly old?: boolean;
}

/** A row condition as written: names are not yet resolved against a model, nor paths against a context. */
export type RowCondition =
  | { readonly kind: 'constant'; readonly value: boolean }
  | { readonly kind: 'and' | 'or'; readonly parts: readonly RowCondition[] }
  | { readonly kind: 'not'; readonly part: RowCondition }
  | { readonly kind: 'null'; readonly name: string; readonly withDeleted?: boolean }
  | (Comparison & { readonly kind: 'in'; readonly operands: readonly Operand[] })
  | (Comparison & {
      readonly kind: 'compare';
      readonly operator: OrderOperator | TextOperator;
      readonly operand: Operand;
    })
  | (Comparison & OtherColumn & { readonly kind: 'columns'; readonly operator: OrderOperator | 'eq' })
  | (Comparison & { readonly kind: 'contains'; readonly all: boolean; readonly operands: readonly Operand[] })
  | {
      readonly kind: 'related';
      readonly name: string;
      readonly many: boolean;
      readonly condition: RowCondition;
      /** The association is followed any number of times, whether it leads to one row or to many. */
      readonly anyDepth?: true;
      /** Whether soft-deleted rows count, where the rule says so. */
      readonly withDeleted?: boolean;
      /** The number of matching rows is above the bound, or at least that. See `parse-count.ts`. */
      readonly count?: { readonly operator: 'gt' | 'gte'; readonly bound: Bound };
    }
  | { readonly kind: 'can'; readonly action: string }
  | Call;

export type RowNode<Kind> = Extract<RowCondition, { kind: Kind }>;
