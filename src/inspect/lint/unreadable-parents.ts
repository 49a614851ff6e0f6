import type { Rule } from '../../core/policy/rule.js';
import { all, not } from '../logic/formula.js';
import { keysOf, parentOf, type ForeignKey } from '../logic/symbolic-row.js';
import { isAttainable } from '../logic/solve.js';
import type { PolicyAnalysis } from '../policy-analysis.js';
import { warning, type Finding } from './finding.js';
import { choosesFreely, translatorFor, writesOf } from './writes.js';

/** A key under a scope is left out, as only another column tells which model it points at. */
function foreignKeys({ schemas }: PolicyAnalysis): ForeignKey[] {
  const relations = schemas.flatMap((schema) => schema.relations());
  const keys = relations
    .filter(({ association }) => !association.scope && !association.through?.scope)
    .flatMap((relation) => Object.values(keysOf(relation)));
  return [...new Map(keys.map((key) => [[key.child.name, key.key.name, key.parent.name].join(), key])).values()];
}

function advice({ child, key, parent }: ForeignKey): string {
  const relation = child
    .relations()
    .find((one) => one.isBelongsTo && one.key.name === key.name && one.target === parent);
  const test = relation ? `{ ${relation.name}: { $can: 'read' } }` : `a $can through a belongsTo to ${parent.name}`;
  return `Test the new row with ${test}, force the key with .set(), or leave it out of the attributes.`;
}

export function unreadableParents(analysis: PolicyAnalysis, sound: ReadonlySet<Rule>): Finding[] {
  return foreignKeys(analysis).flatMap((foreign) => {
    const { child, key, parent } = foreign;
    const offenders = new Map<Rule, string>();
    for (const role of parent.exempt ? [] : analysis.roles) {
      for (const write of writesOf(analysis, role, child, key)) {
        if (!sound.has(write.rule) || (offenders.has(write.rule) && role !== write.rule.role)) continue;
        const readable = translatorFor(analysis, role).can('read', parentOf(write.after, foreign), false);
        if (isAttainable(all([choosesFreely(write), not(readable)]))) offenders.set(write.rule, role);
      }
    }
    const problem = `can point ${child.name}.${key.name} at a row of ${parent.name} that it cannot read. ${advice(foreign)}`;
    return [...offenders].map(([rule, role]) => warning('unreadable-parent', rule, `The role ${role} ${problem}`));
  });
}
