import maxBy from 'lodash/maxBy.js';
import uniqBy from 'lodash/uniqBy.js';
import { listed } from '../../core/explain/text.js';
import type { Rule } from '../../core/policy/rule.js';
import type { ModelSchema } from '../../sequelize/models/model-schema.js';
import { belongsToOf, type ForeignKey } from '../logic/symbolic-row.js';
import type { PolicyAnalysis } from '../policy-analysis.js';
import { warning, type Finding } from './finding.js';
import { Outsider, type Hole } from './outsider.js';
import { wallsOf, type Wall } from './walls.js';

/** The keys that lead from a model to one that has the tenant's column, or a deny of its own. */
function wayToTenant(wall: Wall, schema: ModelSchema): ForeignKey[] {
  const { foreignKey } = wall.tenancies.get(schema)!;
  return foreignKey ? [foreignKey, ...wayToTenant(wall, foreignKey.parent)] : [];
}

function advice(wall: Wall, schema: ModelSchema): string {
  const way = wayToTenant(wall, schema);
  const { column, deny } = wall.tenancies.get(way.at(-1)?.parent ?? schema)!;
  const start = `Deny that on ${schema.name}`;
  if (way.length === 0)
    return column ? `${start} where { ${column.name}: { $ne: '${deny.path}' } }.` : `${start} as the wall does.`;
  const gap = way.find((key) => !belongsToOf(key));
  if (gap) return `Give ${gap.child.name} a belongsTo to ${gap.parent.name}, and deny through it.`;
  const last = column ? `{ ${column.name}: '${deny.path}' }` : `{ $can: 'read' }`;
  return `${start} where { $not: ${way.reduceRight((test, key) => `{ ${belongsToOf(key)!.name}: ${test} }`, last)} }.`;
}

function describe(wall: Wall, holes: readonly Hole[]): Finding {
  const { schema, role } = holes[0]!;
  const { deny, column } = wall.tenancies.get(schema)!;
  const parents = wayToTenant(wall, schema).map(({ parent }) => parent.name);
  const byParents = parents.length > 0 ? `belongs to ${parents.join(', which belongs to ')}` : 'has rows of tenants';
  const reason = column ? `holds the tenant in ${column.name}` : byParents;
  const samples = uniqBy(holes, 'action');
  const actions = listed(samples.map(({ action }) => action));
  const grants = listed([...new Set(samples.map(({ grant }) => `"${grant.label}"`))]);
  const problem = `The wall "${deny.rule.label}" leaves a hole at ${schema.name}, which ${reason}.`;
  const consequence = `The role ${role} can ${actions} its rows across tenants, by ${grants}.`;
  return warning('hole-in-wall', deny.rule, `${problem} ${consequence} ${advice(wall, schema)}`);
}

/** Each model is reported once for a wall, with the role that can do most there. */
export function wallHoles(analysis: PolicyAnalysis, sound: ReadonlySet<Rule>): Finding[] {
  return wallsOf(analysis, [...sound]).flatMap((wall) => {
    const roles = new Set(wall.denies.flatMap(({ rule }) => analysis.holders(rule)));
    const byRole = [...roles].map((role) => new Outsider(analysis, wall, role, sound).holes());
    return [...wall.tenancies.keys()].flatMap((schema) => {
      const here = byRole.map((holes) => holes.filter((hole) => hole.schema === schema));
      const worst = maxBy(here, (holes) => new Set(holes.map(({ action }) => action)).size);
      return worst?.length ? [describe(wall, worst)] : [];
    });
  });
}
