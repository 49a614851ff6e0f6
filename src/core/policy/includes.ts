/** What an actor may see of the rows that an association leads to, given what it sees of the including rows. */
import { and, FALSE, not, onParent, or, TRUE, type Condition } from '../conditions/condition.js';
import type { Relation, Schema } from '../conditions/schema.js';
import { remember } from '../support.js';
import { allowedRows, blanketDeny, deniesRows, hasGrant, type Applied, type Decision } from './decision.js';
import {
  anyGrantHolds,
  fieldDeniesOf,
  fieldGrant,
  keyOfLists,
  type FieldDeny,
  type FieldGrant,
  type Visible,
} from './field-rules.js';
import { NO_FIELDS, type FieldList } from './fields.js';

/** The including rows, and the way by which they were reached. */
export interface Including extends Visible {
  readonly parent: Visible | undefined;
  readonly relation: Relation | undefined;
}

/** What the policy says of reading a model. */
export interface Reading {
  decisionOn(schema: Schema): Decision;
  /** Whether the model has rules of its own. If not, only a path from another model can open it. */
  isNamed(schema: Schema): boolean;
}

/** What the including rows allow below one of their associations, under one condition on them. */
interface Route {
  readonly when: Condition;
  readonly limits: readonly FieldList[];
  /** What they grant there by name. */
  readonly path: FieldList;
}

const along = (route: Route, grants: readonly Applied[]): FieldGrant[] =>
  grants.map(({ where, fields, rule }) => fieldGrant(and([route.when, where]), fields, route.limits, rule?.masks));

const undenied = ({ denies }: Decision): Condition => not(or(denies.filter(deniesRows).map(({ where }) => where)));

/** Groups field grants by what they allow below a step. Where all agree, no condition on this row is needed. */
function routesFrom(
  view: Visible,
  grants: readonly FieldGrant[],
  describe: (grant: FieldGrant) => Omit<Route, 'when'>,
): Route[] {
  const groups = new Map<string, { route: Omit<Route, 'when'>; granting: FieldGrant[] }>();
  for (const candidate of grants) {
    const route = describe(candidate);
    const group = remember(groups, keyOfLists([route.path, ...route.limits]), () => ({ route, granting: [] }));
    group.granting.push(candidate);
  }
  return [...groups.values()].map(({ route, granting }) => ({
    limits: route.limits,
    path: route.path,
    when: anyGrantHolds(view.fieldGrants, granting, onParent),
  }));
}

function deniesBelow(view: Visible, relation: Relation): FieldDeny[] {
  return view.fieldDenies
    .map(({ when, fields }) => ({ when: onParent(when), fields: fields.child(relation) }))
    .filter(({ fields }) => fields.any);
}

function targetRows(view: Including, relation: Relation, reading: Reading): Visible {
  const schema = relation.target!;
  const named = reading.isNamed(schema);
  const listing = view.fieldGrants.filter(({ fields }) => fields.child(relation).any);
  const routes = routesFrom(view, listing, ({ own, limits }) => {
    const narrowing = [own, ...limits].map((list) => list.child(relation)).filter(({ key }) => key !== '*');
    return { limits: narrowing, path: named ? NO_FIELDS : own.explicit(relation) };
  });
  const inherited = deniesBelow(view, relation);
  const rowDenies = inherited.filter(({ fields }) => fields.all).map(({ when }) => when);

  if (routes.length === 0 || rowDenies.includes(TRUE) || (relation.link && !hasLinks(relation.link, reading))) {
    return { schema, possible: false, rows: FALSE, fieldGrants: [], fieldDenies: [] };
  }
  const decision = reading.decisionOn(schema);
  const grantsOn = (route: Route): FieldGrant[] => [
    ...along(route, decision.grants),
    ...(route.path.any ? [fieldGrant(route.when, route.path.hiding(schema), route.limits)] : []),
  ];
  const open = routes.filter((route) => grantsOn(route).length > 0);
  // Where there is one way in, every visible row came by it, and its condition need not be asked again for each field.
  const [only] = open.length === 1 ? open : [];
  const listed = anyGrantHolds(view.fieldGrants, listing, onParent);
  const spelled = routes.filter(({ path }) => path.any).map(({ when }) => when);
  const granting = only ? grantsOn({ limits: only.limits, path: only.path, when: TRUE }) : open.flatMap(grantsOn);
  return {
    schema,
    byPath: routes.some(({ path }) => path.any),
    possible: granting.length > 0 && !blanketDeny(decision),
    rows: and([
      or([and([listed, or(decision.grants.map(({ where }) => where))]), ...spelled]),
      undenied(decision),
      not(or(rowDenies)),
    ]),
    fieldGrants: granting,
    fieldDenies: [...fieldDeniesOf(decision), ...inherited.filter(({ fields }) => !fields.all)],
  };
}

function hasLinks({ target }: Relation, reading: Reading): boolean {
  const decision = reading.decisionOn(target!);
  return reading.isNamed(target!) ? hasGrant(decision) : !blanketDeny(decision);
}

/** The joining rows of a many-to-many include. Paths reach them as `tags.PostTag.x`, or from the source as `PostTag.x`. */
function joiningRows(view: Including, link: Relation, reading: Reading): Visible {
  const schema = link.target!;
  const named = reading.isNamed(schema);
  const decision = reading.decisionOn(schema);
  const routes = routesFrom(view, view.fieldGrants, ({ own, limits }) => {
    const lists = own.mentions(link) ? [own, ...limits] : limits;
    const path = named ? undefined : lists.map((list) => list.explicit(link)).find(({ any }) => any);
    return {
      limits: lists.map((list) => list.child(link)).filter(({ key }) => key !== '*'),
      path: path ?? NO_FIELDS,
    };
  });
  const source = view.parent!;
  const fromSource = routesFrom(source, source.fieldGrants, ({ own }) => ({
    limits: own.mentions(link) ? [own.child(link)] : [],
    path: named ? NO_FIELDS : own.explicit(link),
  }));
  const granting = routes.flatMap((near) =>
    fromSource.flatMap((far) => {
      const route = {
        when: and([near.when, onParent(far.when)]),
        limits: [...near.limits, ...far.limits],
        path: near.path,
      };
      const paths = [near.path, far.path].filter(({ any }) => any);
      return [
        ...along(route, decision.grants),
        ...paths.map((path) => fieldGrant(route.when, path.hiding(schema), route.limits)),
      ];
    }),
  );
  const spelledBySource = source.fieldDenies.filter(({ fields }) => fields.mentions(link));
  return {
    schema,
    possible: view.possible,
    rows: named ? allowedRows(decision, false) : undenied(decision),
    fieldGrants: named ? granting : [...granting, fieldGrant(TRUE, NO_FIELDS, [])],
    fieldDenies: [
      ...fieldDeniesOf(decision),
      ...deniesBelow(view, link),
      ...spelledBySource.map(({ when, fields }) => ({ when: onParent(onParent(when)), fields: fields.child(link) })),
    ],
  };
}

export const include = (view: Including, relation: Relation, reading: Reading): Visible =>
  relation === view.relation?.link ? joiningRows(view, relation, reading) : targetRows(view, relation, reading);
