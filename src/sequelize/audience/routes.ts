/** Which rows around one stored row some tests look at. Tests that differ only in their values take the same routes. */
import { idOf } from '../../core/cache.js';
import {
  boundOf,
  columnsOf,
  partsOf,
  type Condition,
  type In,
  type Recursive,
  type Related,
} from '../../core/conditions/condition.js';
import { sourceOf } from '../../core/conditions/derived.js';
import { cycleOf, recursionOf } from '../../core/conditions/recursion.js';
import type { Column } from '../../core/conditions/schema.js';
import { remember } from '../../core/support.js';
import type { KeyConstraint, SqlContext } from '../../sql/sql-context.js';
import { passedRows } from '../../sql/trees/climb.js';
import { constraintAcross } from '../../sql/trees/key-constraints.js';
import type { ModelRelation, ModelSchema } from '../models/model-schema.js';

/** The rows of one model that a route leads to. */
export interface Stop {
  readonly schema: ModelSchema;
  readonly context: SqlContext;
  /** Holds for all of these rows, and perhaps for others. */
  readonly constraint: KeyConstraint;
  /** Where each relation that is followed from here leads. */
  readonly next: Map<ModelRelation, Stop>;
  /** By the steps of a recursive test, the stop of each member of its cycle. */
  readonly trees: Map<string, readonly Stop[]>;
}

/** Lists of values, in all of which a related row must be to matter. Without any, every row matters. */
export type LookUp = readonly In[];

/** What one test asks of each relation that it follows. */
export type LookUps = Map<ModelRelation, LookUp[]>;

/** Each becomes a part of a UNION. SQLite allows 500, and MySQL runs out of stack on a long one. */
const MOST_STOPS = 100;

/** Values of these kinds are equal only if they are the same key of a Map. */
const LOOKED_UP_KINDS = new Set<unknown>(['integer', 'text', 'enum', 'uuid']);

const isPlainList = (part: Condition): part is In =>
  part.kind === 'in' && !part.collated && !part.column.derived && LOOKED_UP_KINDS.has(part.column.type.kind);

/** Equal for cycles whose steps follow the same relations. */
function spellSteps(cycle: readonly Recursive[]): string {
  let text = '';
  for (const member of cycle) {
    text += '|';
    for (const { hops, to } of recursionOf(member).steps)
      text += `${hops.map(({ relation }) => idOf(relation)).join()}>${cycle.indexOf(to)} `;
  }
  return text;
}

export class Routes {
  /** The first is that of the row itself. */
  readonly stops: Stop[] = [];
  /** The columns that the tests compare, of whichever model. */
  readonly columns = new Set<Column>();

  /** Where each part of the test that is being added was last visited. Many ways may lead through `$can` to one part. */
  readonly #lastStops = new Map<Condition, Stop>();

  constructor(schema: ModelSchema, context: SqlContext, constraint: KeyConstraint) {
    this.#newStop(schema, context, constraint);
  }

  /** Such routes are not complete. */
  get isTooLarge(): boolean {
    return this.stops.length > MOST_STOPS;
  }

  /** Adds the routes of a test on the row itself. */
  add(test: Condition): LookUps {
    const lookUps: LookUps = new Map();
    this.#lastStops.clear();
    this.#visit(test, this.stops[0]!, lookUps);
    return lookUps;
  }

  #newStop(schema: ModelSchema, context: SqlContext, constraint: KeyConstraint): Stop {
    const stop = { schema, context, constraint, next: new Map(), trees: new Map() };
    this.stops.push(stop);
    return stop;
  }

  #visit(condition: Condition, stop: Stop, lookUps: LookUps): void {
    if (this.isTooLarge || this.#lastStops.get(condition) === stop) return;
    this.#lastStops.set(condition, stop);
    if ('parts' in condition) for (const part of condition.parts) this.#visit(part, stop, lookUps);
    else if (condition.kind === 'not') this.#visit(condition.part, stop, lookUps);
    else if (condition.kind === 'recursive') this.#visitTree(condition, stop, lookUps);
    else if (condition.kind === 'related') this.#follow(condition, stop, lookUps);
    else if (condition.kind !== 'constant') for (const column of columnsOf(condition)) this.columns.add(column);
  }

  #follow(test: Related, from: Stop, lookUps: LookUps): Stop {
    const relation = test.relation as ModelRelation;
    const to = remember(from.next, relation, () =>
      this.#newStop(
        relation.target,
        { ...from.context, table: relation.association.target },
        constraintAcross(relation, from.constraint, from.context),
      ),
    );
    const bound = boundOf(test);
    if (bound) this.columns.add(sourceOf(bound));
    remember(lookUps, relation, () => []).push(partsOf('and', test.condition).filter(isPlainList));
    this.#visit(test.condition, to, lookUps);
    return to;
  }

  #visitTree(test: Recursive, from: Stop, lookUps: LookUps): void {
    const cycle = cycleOf(test);
    const stopOf = (member: Recursive): Stop => {
      const schema = member.schema as ModelSchema;
      const column = schema.primaryKey[0]!;
      const values = passedRows(test, member, column, from.constraint, from.context);
      const table = schema === from.schema ? (from.context.table ?? from.context.model) : schema.model;
      return this.#newStop(schema, { ...from.context, table }, { column, values });
    };
    const stops = remember(from.trees, spellSteps(cycle), () => cycle.map(stopOf));
    cycle.forEach((member, index) => {
      const { starts, steps } = recursionOf(member);
      for (const start of starts) this.#visit(start, stops[index]!, lookUps);
      for (const { condition, hops } of steps) {
        this.#visit(condition, stops[index]!, lookUps);
        hops.reduce((stop, hop) => this.#follow(hop, stop, lookUps), stops[index]!);
      }
    });
  }
}
