import type { ContextCondition } from '../conditions/context-condition.js';
import type { Schema } from '../conditions/schema.js';
import type { Candidate } from './compiled-rule.js';
import { Functions } from './functions.js';
import { EVERYONE } from './rule.js';
import { parseRules } from './parse-rule.js';

/** The roles that an actor has, each with the condition of the extensions that it has it through. */
export type HeldRoles = ReadonlyMap<string, ContextCondition | undefined>;

/** An attribute's `roles` act as a deny of that field to everyone else, so they hold wherever denies do. */
export function roleDenies(schema: Schema, action: string, heldRoles: HeldRoles): Candidate[] {
  if (action === 'delete' || action === 'restore') return [];
  const access = action === 'create' || action === 'update' ? 'set' : 'get';
  return schema.columns().flatMap(({ name, roles }) => {
    const parts = roles?.[access]
      .filter((role) => role !== EVERYONE && heldRoles.has(role))
      .map((role) => heldRoles.get(role));
    if (!parts?.every((part) => part !== undefined)) return [];
    const source = {
      effect: 'deny',
      action: '*',
      resource: '*',
      attributes: [name],
      name: `roles of ${schema.name}.${name}`,
    };
    const condition: ContextCondition | undefined = parts.length > 0 ? { kind: 'none', parts } : undefined;
    return { rule: parseRules(EVERYONE, source, new Functions())[0]!, via: undefined, condition };
  });
}
