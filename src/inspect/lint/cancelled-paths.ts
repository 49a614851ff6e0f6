import type { Rule } from '../../core/policy/rule.js';
import { View } from '../../core/policy/view.js';
import { stepsFrom } from '../paths.js';
import type { PolicyAnalysis } from '../policy-analysis.js';
import { warning, type Finding } from './finding.js';

/** Why a path shows nothing, if that is the doing of an included model's rules. */
function obstacle(view: View, [segment, ...rest]: readonly string[], role: string): string | undefined {
  if (segment === undefined || segment.includes('*')) return undefined;
  const { decider, parent } = view;
  const schema = view.schema!;
  const step = stepsFrom(view).find((relation) => relation.answersTo(segment));
  if (!step) {
    const column = schema.column(segment);
    if (!parent || !column || view.shownWhen(column)) return undefined;
    const own = View.reading(decider, schema);
    const cancels = own.possible
      ? !own.shownWhen(column)
      : own.fieldDenies.some(({ fields }) => fields.child(segment).all);
    return cancels ? `the rules of ${schema.name} never let the role ${role} read "${segment}"` : undefined;
  }
  if (!view.lists(step))
    return parent && !View.reading(decider, schema).lists(step)
      ? `no grant on ${schema.name} to the role ${role} lists "${segment}"`
      : undefined;
  const child = view.child(step);
  if (child.possible) return obstacle(child, rest, role);
  const closed = [step.target!, ...(step.link ? [step.link.target!] : [])].find(
    (model) => decider.rules.names(model.name) && !View.reading(decider, model).possible,
  );
  if (closed) return `${closed.name} has rules of its own, and they do not let the role ${role} read it`;
  const denied = decider.decide('read', step.target!.name, step.target).denies.find(({ fields }) => fields.all)?.rule;
  return denied && `the rule "${denied.label}" denies it`;
}

export function cancelledPaths(analysis: PolicyAnalysis, rule: Rule): Finding[] {
  return rule.fields.patterns.flatMap(({ negated, segments, text }) => {
    const [head = '*'] = segments;
    const schemas = analysis.modelsOf(rule).filter((schema) => schema.relations().some((step) => step.answersTo(head)));
    if (negated || schemas.length === 0) return [];
    const obstacles = (role: string): (string | undefined)[] =>
      schemas.map(({ name }) => obstacle(analysis.access(role, 'read', name).viewOf(rule), segments, role));
    const [reason] = obstacles(rule.role);
    if (!reason || analysis.holders(rule).some((role) => obstacles(role).includes(undefined))) return [];
    const message = `"${text}" shows nothing: ${reason}. A path can only narrow the rules of the model that it leads to.`;
    return [warning('cancelled-path', rule, message)];
  });
}
