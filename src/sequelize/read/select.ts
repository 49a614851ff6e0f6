import { runAsCheckedSql } from '../../runtime/scope.js';
import { TRUE } from '../../core/conditions/condition.js';
import { Concealer } from '../redact/conceal.js';
import { redactRawRows } from '../redact/raw-rows.js';
import { AliasFragment, ColumnFragment, oncePerGroup } from '../rewrite/fragments.js';
import { GuardedSelect } from '../rewrite/guarded-select.js';
import type { ResultShape } from '../rewrite/result-shape.js';
import { asTreeCount } from '../rewrite/tree-count.js';
import { isInstance, shapeRawRows, type Options } from '../internals/index.js';
import { copyOf, isArray, toArray, type Dictionary } from '../../core/support.js';
import { findWithheld } from '../hooks/hook-query.js';
import { abilitiesIn, rowsAskedIn } from './abilities.js';
import type { ReadCall } from './read-call.js';

/** Rows are redacted under the keys that the SQL gave them. What these options ask for is done afterwards. */
const FLAT = { nest: false, fieldMap: undefined, mapToModel: false };

/** What an aggregate selects: what it is grouped by, and under the name `selector`, its own value. */
function aggregateAttributes(attributes: readonly unknown[], selector: string, call: ReadCall): unknown[] {
  const { root } = call.references;
  // A selected column of the aggregate's name takes its place, and is returned without a row to redact.
  const namesake = root.schema.find(selector);
  const isRestricted = namesake !== undefined && root.view.unmaskedCondition(namesake) !== TRUE;
  // The value of an alias is selected already.
  const selected = attributes.filter((item) => !(item instanceof AliasFragment));
  return selected.map((item) => {
    if (item instanceof ColumnFragment) return [oncePerGroup(item, root), item.column.name];
    const isAggregate = isArray(item) ? item[1] === selector : item === selector && isRestricted;
    return isAggregate ? [call.computed, selector] : item;
  });
}

function redact(result: unknown, shape: ResultShape, options: Options, { handling, later }: ReadCall): unknown {
  const rows = toArray(result ?? []);
  if (isInstance(rows[0])) new Concealer(later).rows(rows, shape);
  if (isInstance(rows[0]) || rows.length === 0 || shape.needsNoRedaction) return result;
  const flat = redactRawRows(rows as Dictionary[], shape, handling.keepsKeys === true);
  const shaped = shapeRawRows(flat, shape.node.model, options);
  return isArray(result) ? shaped : shaped[0];
}

/** Adds the policy to a SELECT at the query interface, and redacts its rows. An aggregate has a `selector`. */
export function runSelect(
  call: ReadCall,
  given: Options,
  send: (options: Options) => Promise<unknown>,
  selector?: string,
): Promise<unknown> {
  const { references, handling } = call;
  const isAggregate = selector !== undefined;
  const isOneValue = isAggregate && (given.plain === undefined || Boolean(given.plain));
  const { onWithheld } = references.settings;
  const treeCount = !onWithheld && isOneValue && selector === 'count' && asTreeCount(given, references.root);
  if (treeCount) return runAsCheckedSql(() => send(treeCount));
  const result = references.root.view.decider.settleNow(() => {
    const options = copyOf(given);
    if (isAggregate && isArray(options.attributes))
      options.attributes = aggregateAttributes(options.attributes, selector, call);
    if (onWithheld) findWithheld(options, references);
    const asking = { rowsAskedIn, abilitiesIn: isAggregate ? undefined : abilitiesIn };
    const statement = new GuardedSelect(options, references, asking, handling.keys);
    if (!statement.shape.needsNoRedaction) Object.assign(options, FLAT);
    const onRows = (rows: unknown): unknown => {
      try {
        statement.confirm();
        return isOneValue ? rows : redact(rows, statement.shape, given, call);
      } finally {
        statement.undo();
      }
    };
    const onError = (error: unknown): never => {
      statement.undo();
      throw error;
    };
    // Sent in the same step, while the nodes still describe this statement.
    return runAsCheckedSql(() => send(options)).then(onRows, onError);
  });
  return Promise.resolve(result);
}
