/** `Model.scope({ where })` is the caller's input, unlike a scope that the model defines, and is checked like any other. */
import { isPlainObject } from '../../core/support.js';
import type { ModelClass, Options } from '../internals/index.js';
import { hasOwnScope } from '../internals/private-members.js';
import type { QueryNode } from './query-node.js';
import type { References } from './references.js';

/** What a scoped model was made from, where an object was among it. */
interface AdHoc {
  readonly scopes: readonly unknown[];
  /** The model holds copies of them that were rewritten for one call. */
  readonly isRewritten?: boolean;
}

const adHocScopes = new WeakMap<ModelClass, AdHoc>();

const isAdHoc = (scope: unknown): scope is Options => isPlainObject(scope) && !scope.method;

/** Notes the scopes that `Model.scope()` was given, if an object is among them. */
export function noteAdHocScopes(scoped: ModelClass, given: readonly unknown[]): void {
  const scopes = given.flat();
  if (scopes.some(isAdHoc)) adHocScopes.set(scoped, { scopes });
}

function adHocOf(model: ModelClass): AdHoc | undefined {
  let owner: ModelClass | null = model;
  while (owner && !hasOwnScope(owner)) owner = Object.getPrototypeOf(owner) as ModelClass | null;
  return owner ? adHocScopes.get(owner) : undefined;
}

/** Gives `node` a model with checked copies of its ad-hoc scopes, unless those are safe as they were written. */
export function replaceAdHocScopes(node: QueryNode, references: References, check: (scope: Options) => Options): void {
  const { scopes, isRewritten } = adHocOf(node.model) ?? {};
  if (!scopes) return;
  let checked: unknown[] = [];
  const isChanged = references.checkScope(() => {
    checked = scopes.map((scope) => (isAdHoc(scope) ? check(scope) : scope));
  });
  if (!isChanged && !isRewritten) return;
  node.model = node.model.scope(checked);
  adHocScopes.set(node.model, { scopes, isRewritten: true });
}
