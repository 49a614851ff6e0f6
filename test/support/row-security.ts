const ME = "current_setting('app.me')::int";

/** Stands in SQL for whether the truth of the test around it restricts. Each negation and each deny turns it round. */
export const RESTRICTS = '<restricts>';
export const turned = (sql: string) => sql.replaceAll(RESTRICTS, `(NOT ${RESTRICTS})`);

/** Stands in SQL for whether the test is about the new row of an update. */
export const IS_AFTER_UPDATE = '<is after update>';

const PROJECT_COUNTS = `(p.deleted_at IS NULL OR ${RESTRICTS})`;
const codeIs = (text: string) => `(CASE WHEN ${RESTRICTS} THEN code = '${text}' ELSE code::text = '${text}' END)`;
const isNoNumber = (json: string) => `${RESTRICTS} AND jsonb_typeof(${json}) IN ('string', 'boolean')`;

/** Each condition is written twice, by hand: for a grant, and for CREATE POLICY. */
export const TESTS = (projects: string): [object, string][] => [
  [{ owner: '$.me' }, `owner = ${ME}`],
  [{ owner: { $ne: '$.me' } }, `owner IS DISTINCT FROM ${ME}`],
  [{ owner: null }, 'owner IS NULL'],
  [{ state: ['open', 'Late'] }, "state IN ('open', 'Late')"],
  [{ state: { $notIn: ['shut'] } }, "state IS DISTINCT FROM 'shut'"],
  [{ state: { $startsWith: 'o' } }, "left(state, 1) = 'o'"],
  [{ size: { $between: [2, 3] } }, 'size BETWEEN 2 AND 3'],
  [{ size: { $lt: { $col: 'owner' } } }, 'size < owner'],
  [
    { project: { lead: '$.me' } },
    `EXISTS (SELECT FROM ${projects} p WHERE p.id = project_id AND p.lead = ${ME} AND ${PROJECT_COUNTS})`,
  ],
  [{ project: null }, turned(`NOT EXISTS (SELECT FROM ${projects} p WHERE p.id = project_id AND ${PROJECT_COUNTS})`)],
  [{ project: { lead: 1, $withDeleted: true } }, `project_id IN (SELECT id FROM ${projects} WHERE lead = 1)`],
  [
    { project: { lead: 1, $withDeleted: false } },
    `project_id IN (SELECT id FROM ${projects} WHERE lead = 1 AND deleted_at IS NULL)`,
  ],
  [{ code: 'red' }, codeIs('red')],
  [{ code: { $ne: 'Red' } }, turned(`${codeIs('Red')} IS NOT TRUE`)],
  [{ code: { $eq: 'red', $ignoreCase: false } }, "code::text = 'red'"],
  [{ state: { $eq: 'OPEN', $ignoreCase: true } }, "upper(state) = 'OPEN'"],
  [{ due: { $gt: { $now: '-1d' } } }, "due > now() - interval '1 day'"],
  [{ 'meta.public': true }, "meta -> 'public' = 'true'"],
  [
    { 'meta.rank': { $gte: '$.me' } },
    `(jsonb_typeof(meta -> 'rank') = 'number' AND meta -> 'rank' >= to_jsonb(${ME}) OR ${isNoNumber("meta -> 'rank'")})`,
  ],
  [{ 'meta.rank': null }, "meta ->> 'rank' IS NULL"],
  [
    { 'meta.readers': { $contains: '$.me' } },
    `EXISTS (SELECT FROM jsonb_path_query(meta, 'strict $.readers[*]', '{}', true) item WHERE item = to_jsonb(${ME}) OR ${isNoNumber('item')})`,
  ],
  [{ tags: { $overlap: ['a', 'b'] } }, "('a' = ANY (tags) OR 'b' = ANY (tags))"],
  [
    { size: { $lte: { $col: 'project.lead' } } },
    `size <= (SELECT lead FROM ${projects} p WHERE p.id = project_id AND ${PROJECT_COUNTS})`,
  ],
  [
    { project: { lead: { $ne: { $outer: 'owner' } } } },
    `project_id IN (SELECT id FROM ${projects} p WHERE (lead = owner) IS NOT TRUE AND ${PROJECT_COUNTS})`,
  ],
];

/** Counts of a table that no write changes. Those of the written table differ on purpose, and have a proof of their own. */
export function countTests(steps: string, stages: string, tasks: string, projects: string): [object, string][] {
  const count = (test: string) => `(SELECT count(*) FROM ${steps} s WHERE ${test})`;
  const own = count(`s.task_id = ${tasks}.id`);
  return [
    [{ steps: { $count: { $gte: 2 } } }, `${own} >= 2`],
    [{ steps: { $count: { $ne: '$.me' } } }, `${own} <> ${ME}`],
    [{ steps: { $count: { $lte: { $col: 'size' } } } }, `${own} <= size`],
    [{ steps: { $count: 1, $where: { maker: '$.me' } } }, `${count(`s.task_id = ${tasks}.id AND maker = ${ME}`)} = 1`],
    [
      { project: { stages: { $count: { $gt: { $col: 'lead' } } } } },
      `project_id IN (SELECT id FROM ${projects} p WHERE (SELECT count(*) FROM ${stages} s WHERE s.project_id = p.id) > lead AND ${PROJECT_COUNTS})`,
    ],
  ];
}

export const MANAGE = {
  role: 'user',
  action: 'manage',
  resource: 'Task',
  where: { $or: [{ owner: '$.me' }, { parent: { $can: 'manage' } }] },
};

/**
 * A policy cannot read its own table, so a function gives the rows that have a value, and all below them. Its last
 * argument says whether the rows that the write leaves count too.
 */
export function treeTests(tasks: string): [object, string][] {
  const below = (column: string, value: string) =>
    `parent_id IN (SELECT ${tasks}_from('${column}', ${value}, ${RESTRICTS} AND ${IS_AFTER_UPDATE}))`;
  const belowMine = below('owner', `${ME}::text`);
  return [
    [{ parent: { $anyDepth: { state: 'shut' } } }, below('state', "'shut'")],
    [{ parent: { $can: 'manage' } }, belowMine],
    [{ $can: 'manage' }, `(owner = ${ME} OR ${belowMine})`],
  ];
}

/** Whether the row is, or lies above, the one with this id. */
export function isAbove(rows, row: number, id: unknown): boolean {
  const passed = new Set([id]);
  for (const at of passed) passed.add(rows.find((other) => other.id === at)?.parentId);
  return passed.has(row);
}

/** A policy has no OLD. But while an UPDATE runs, a stable function still sees the row as it was. */
export function oldTests(tasks: string): [object, string][] {
  const old = (value: string) => `${tasks}_old(id, '${value}')`;
  return [
    [{ size: { $lte: { $old: 'size' } } }, `size <= ${old('size')}::int`],
    [{ owner: { $old: 'owner' } }, `owner IS NOT DISTINCT FROM ${old('owner')}::int`],
    [{ state: { $ne: { $old: 'state' } } }, `state IS DISTINCT FROM ${old('state')}`],
  ];
}
