/** What a name means at one position of a statement, and what is known about that position. */
import { unsupported } from '../../core/errors.js';
import { checkLimit } from '../../core/limits.js';
import { describeType, extended } from '../../core/support.js';
import { isModel, type Attribute } from '../internals/index.js';
import { schemaOf } from '../models/model-schema.js';
import { AliasFragment, Fragment, oncePerGroup } from './fragments.js';
import type { Setting } from './leakproof.js';
import type { Position, Reference, References, Use } from './references.js';

export function deeper(position: Position, bare = position.bare, risk = position.risk): Position {
  const { references, node, clause, overResult, perGroup, early, fallible, depth = 0 } = position;
  checkLimit('condition depth', depth + 1);
  return { references, node, clause, overResult, perGroup, bare, early, fallible, risk, depth: depth + 1 };
}

export function settingAt(position: Position): Setting {
  const { references } = position;
  return {
    dialect: references.root.sql.dialect,
    isWrite: references.root.anchor?.isWritten === true,
    typeOfColumn(name) {
      const found = typeof name === 'string' ? references.named(name, position) : undefined;
      return found instanceof Fragment ? undefined : found?.column.type;
    },
  };
}

export function noteMayFail({ risk }: Position): void {
  if (risk) risk.mayFail = true;
}

export const isShielded = ({ early, fallible }: Position): boolean => early === true && fallible === true;

/** What to put in place of a name that has been resolved, if anything. */
export function useAt(found: Reference | Fragment | undefined, position: Position, use?: Use): Fragment | undefined {
  if (found && !(found instanceof Fragment)) position.risk?.tables?.add(found.node);
  const filter = position.early ? position : undefined;
  const fragment =
    found instanceof Fragment ? found : found && position.references.use(found, extended(use, { filter }));
  if (!fragment || fragment instanceof AliasFragment) return fragment;
  if (position.overResult !== 'groups')
    return position.perGroup ? oncePerGroup(fragment, position.references.root) : fragment;
  // The columns that the policy tests can be named only inside an aggregate.
  return new Fragment((alias) => `MAX(${fragment.write(alias)})`);
}

export function useName(name: unknown, position: Position, byKey = false, alone = false): Fragment | undefined {
  if (typeof name !== 'string') throw unsupported(`A column is named by text, not by ${describeType(name)}.`);
  return useAt(position.references.named(name, position, alone), position, { byKey, shielded: isShielded(position) });
}

/** What `Model.getAttributes().name` refers to. `findOne` passes a copy, whose model JSON cannot imitate. */
export function attributeReference(value: unknown, references: References): Reference {
  const { Model: model, fieldName, field } = (value ?? {}) as Partial<Attribute>;
  if (!isModel(model) || typeof field !== 'string' || schemaOf(model).column(fieldName!)?.field !== field) {
    throw unsupported(`${describeType(value)} stands where a column is expected. Name the column, or use col().`);
  }
  return references.qualified(`${model.name}.${fieldName}`);
}
