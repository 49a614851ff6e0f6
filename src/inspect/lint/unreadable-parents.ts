import type { Rule } from '../../core/policy/rule.js';
import { all, not } from '../logic/formula.js';
import { belongsToOf, foreignKeysOf, parentOf, type ForeignKey } from '../logic/symbolic-row.js';
import { isAttainable } from '../logic/solve.js';
import type { PolicyAnalysis } from '../policy-analysis.js';
import { warning, type Finding } from './finding.js';
import { choosesFreely, translatorFor, writesOf } from './writes.js';

function advice(foreign: ForeignKey): string {
  const relation = belongsToOf(foreign);
  const test = relation
    ? `{ ${relation.name}: { $can: 'read' } }`
    : `a $can through a belongsTo to ${foreign.parent.name}`;
  return `Test the new row with ${test}, force the key with .set(), or leave it out of the attributes.`;
}

export function unreadableParents(analysis: PolicyAnalysis, sound: ReadonlySet<Rule>): Finding[] {
  return foreignKeysOf(analysis.schemas).flatMap((foreign) => {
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
