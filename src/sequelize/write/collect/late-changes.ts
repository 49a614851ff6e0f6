/**
 * A write collects the caller's changes first, and takes all later ones for the work of hooks. But the application may
 * go on changing the instance while the write waits. Such a change is told by its scope, which is not the write's.
 */
import { currentScope } from '../../../runtime/scope.js';
import { deniesRows } from '../../../core/policy/decision.js';
import { isExpression, type Instance } from '../../internals/index.js';
import { timestampsOf } from '../../internals/private-members.js';
import { ownersFrom } from '../../transactions/owners.js';
import { forbid } from '../decide/refusals.js';
import type { WriteCall } from '../write-call.js';
import { isJson } from './against-stored.js';
import { fieldChange } from './changes.js';

interface Watch {
  readonly call: WriteCall;
  readonly late: string[];
  /** Changed while a hook ran, perhaps by a callback of that hook which has lost its scope. */
  readonly doubtful: string[];
}

const watches = new WeakMap<Instance, readonly Watch[]>();

function isPartOf({ group }: WriteCall): boolean {
  const { call, owner } = currentScope();
  if ((call?.type === 'write' || call?.type === 'association') && call.group === group) return true;
  return ownersFrom(owner).includes(group.unit);
}

type Changed = (this: Instance, ...args: [key?: unknown, value?: unknown]) => unknown;

/** `set()` and `setDataValue()` both end here. */
export const notingLateChanges = (original: Changed): Changed =>
  function changed(...args) {
    const [key, value] = args;
    const pending = value === true ? watches.get(this) : undefined;
    for (const { call, late, doubtful } of pending ?? [])
      if (!isPartOf(call)) (call.hooksRunning > 0 ? doubtful : late).push(key as string);
    return original.apply(this, args);
  };

/** Watches an instance whose changes have been collected. Returns what ends that. */
export function watchForLateChanges(call: WriteCall, instance: Instance): () => void {
  const watch: Watch = { call, late: [], doubtful: [] };
  watches.set(instance, [...(watches.get(instance) ?? []), watch]);
  return () => {
    const others = watches.get(instance)!.filter((other) => other !== watch);
    if (others.length > 0) watches.set(instance, others);
    else watches.delete(instance);
  };
}

/** The attributes that the application has changed since this write began. */
export const lateChangesOf = (call: WriteCall, instance: Instance): readonly string[] | undefined =>
  watches.get(instance)?.find((watch) => watch.call === call)?.late;

/** A second write from outside shows that the application, and no hook, is changing the instance. */
export function noteOverlap(instance: Instance): void {
  for (const { call, late, doubtful } of watches.get(instance) ?? [])
    if (!isPartOf(call)) late.push(...doubtful.splice(0));
}

/** Whether the actor may write this field, whichever of its grants holds for the row. */
export function isAlwaysWritable({ group, schema }: WriteCall, action: 'create' | 'update', name: string): boolean {
  const { grants, denies } = group.decide(action, schema);
  const change = fieldChange(schema, name);
  const isDenied = denies.some((deny) => !deniesRows(deny) && change.coveredBy(deny));
  return !isDenied && grants.every((grant) => change.listedBy(grant));
}

/** Throws if the statement would write a late change that needs a check of its own. */
export function checkLateChanges(call: WriteCall, instance: Instance, values: ReadonlyMap<string, unknown>): void {
  const late = lateChangesOf(call, instance);
  if (!late?.length) return;
  const { group, schema, model } = call;
  const action = call.kind === 'create' ? 'create' : 'update';
  const { updatedAt, deletedAt } = timestampsOf(model);
  const needsCheck = (name: string): boolean =>
    name === deletedAt ||
    isExpression(values.get(name)) ||
    (action === 'update' && isJson(schema, name) && call.withholds(schema.column(name)!)) ||
    !isAlwaysWritable(call, action, name);
  const refused = [...new Set(late)].filter((name) => values.has(name) && name !== updatedAt && needsCheck(name));
  if (refused.length === 0) return;
  const reason = 'it was changed while an earlier write of this instance was under way. Await that write first.';
  const changes = refused.map((name) => fieldChange(schema, name));
  throw forbid(group.decide(action, schema), () => reason, [], changes);
}
