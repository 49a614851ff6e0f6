import { Decided, DECIDED } from '../permissions/decided.js';
import { currentScope, runAs } from '../../runtime/scope.js';
import { AccessControlError } from '../../core/errors.js';
import { isSameSubject } from '../../core/policy/policy.js';
import { rootView } from '../../core/policy/decision-shapes.js';
import { checkExpression } from '../rewrite/expressions.js';
import { checkFindOptions, rewriteAdHocScopes } from '../rewrite/find-options.js';
import { QueryNode } from '../rewrite/query-node.js';
import { References } from '../rewrite/references.js';
import { Expressions, type ModelClass, type Options } from '../internals/index.js';
import { schemaOf } from '../models/model-schema.js';
import { andThen, copyOf, describeType, isPlainObject, promised } from '../../core/support.js';
import { rethrowWithoutValues } from '../guard/database-errors.js';
import { enter } from '../guard/enter.js';
import { checkInput, settingsFor } from '../hooks/hook-query.js';
import { deciderFor, type Entry } from '../guard/entry.js';
import { CheckedRead, ReadCall } from './read-call.js';

function carriedBy(options: Options | undefined, model: ModelClass): Decided | undefined {
  const decided = options?.[DECIDED];
  return decided instanceof Decided && decided.root.schema === schemaOf(model) ? decided : undefined;
}

/** Checks the caller's options, and leaves in `entry.options` what is to be run. */
function check(model: ModelClass, entry: Entry, findsRows: boolean): CheckedRead | Promise<CheckedRead> {
  const { installation, subject, options } = entry;
  const carried = carriedBy(options, model)?.root;
  const decided = carried && isSameSubject(carried.view.decider.subject, subject) ? carried : undefined;
  const decider = decided?.view.decider ?? deciderFor(entry);
  const strict = !decided && Boolean(options.strict ?? installation.settings.strict);
  // A hook's options must not carry the decision to queries of the hook's own.
  for (const key of [DECIDED, 'model', 'instance']) if (key in options) delete options[key];
  const checkOptions = (): CheckedRead => {
    const root = decided ?? QueryNode.shapedRoot(rootView(decider, schemaOf(model)), model);
    root.model = model;
    const references = new References(root, settingsFor(entry, strict));
    references.hidesGroups = findsRows;
    const checked = copyOf(options);
    checkFindOptions(checked, references);
    for (const key of Object.keys(options)) if (!(key in checked)) delete options[key];
    Object.assign(options, checked);
    return new CheckedRead(references);
  };
  return decider.settleNow(() => checkInput(entry, checkOptions));
}

/** The outer call may have checked this read already, as one that Sequelize makes for it. */
function checkedByOuter(model: ModelClass, entry: Entry): Promise<CheckedRead | undefined> | CheckedRead | undefined {
  const outer = currentScope().call;
  if (outer?.type === 'checked-read') return outer.take(model);
  return outer?.type === 'write' || outer?.type === 'association' ? outer.checkInnerRead?.(model, entry) : undefined;
}

function prepare(model: ModelClass, entry: Entry, findsRows: boolean): CheckedRead | Promise<CheckedRead> {
  return andThen(checkedByOuter(model, entry), (checkedRead) => {
    if (!checkedRead) return check(model, entry, findsRows);
    const { references } = checkedRead;
    return references.root.view.decider.settleNow(() => {
      rewriteAdHocScopes(references.root, references);
      return checkedRead;
    });
  });
}

type Finder = (this: ModelClass, options?: Options) => Promise<unknown>;
type Run = (model: ModelClass, options?: Options) => Promise<unknown>;

/** Carries out a checked read. Where Sequelize does so, its SELECT comes back to us at the query interface. */
function runChecked(call: ReadCall, entry: Entry, run: Run): Promise<unknown> {
  const running = promised(() => runAs(entry.actor, call, () => run(call.references.root.model, entry.options)));
  return running.then((result) => {
    call.finish();
    return result;
  }, rethrowWithoutValues);
}

type Adjust = (call: ReadCall, options: Options) => void;

const checkAndRun = (model: ModelClass, entry: Entry, run: Run, adjust?: Adjust): Promise<unknown> =>
  andThen(prepare(model, entry, !adjust), ({ references, handling }) => {
    const call = new ReadCall(references, handling);
    const adjusted =
      adjust && references.root.view.decider.settleNow(() => checkInput(entry, () => adjust(call, entry.options)));
    return andThen(adjusted, () => runChecked(call, entry, run));
  });

/** Starts a read. A query that a permission has filtered carries its actor. */
function read(
  model: ModelClass,
  given: Options | undefined,
  run: Run,
  checked: (entry: Entry) => Promise<unknown>,
  aggregated?: unknown,
): Promise<unknown> {
  const unchecked = (options?: Options): Promise<unknown> => run(model, options);
  return enter(model, given, { action: 'read', aggregated, unchecked, checked }, carriedBy(given, model)?.actor);
}

export const guardFindAll = (original: Finder): Finder =>
  function findAll(given) {
    // Sequelize refuses anything else with a message of its own.
    if (given !== undefined && !isPlainObject(given)) return original.call(this, given);
    const run: Run = (model, options) => original.call(model, options);
    return read(this, given, run, (entry) => checkAndRun(this, entry, run));
  };

type Aggregate = (this: ModelClass, attribute: unknown, name: unknown, options?: Options) => Promise<unknown>;

export const guardAggregate = (original: Aggregate): Aggregate =>
  function aggregate(attribute, name, given) {
    const adjust = (call: ReadCall, { distinct }: Options): void => {
      const { references } = call;
      if (typeof attribute !== 'string' || typeof name !== 'string') {
        throw new AccessControlError(
          `An aggregate takes the names of a column and a function, not ${describeType(typeof attribute === 'string' ? name : attribute)}.`,
        );
      }
      const column = new Expressions.Col(references.root.schema.column(attribute)?.field ?? attribute);
      const expression = new Expressions.Fn(name, [distinct ? new Expressions.Fn('DISTINCT', [column]) : column]);
      call.computed = checkExpression(expression, { references, node: references.root });
    };
    const run: Run = (model, options) => original.call(model, attribute, name, options);
    return read(this, given, run, (entry) => checkAndRun(this, entry, run, adjust), attribute);
  };

/** `count` runs a hook before it calls `aggregate`, and what the hook adds is not the caller's. */
export const guardCount = (original: Finder): Finder =>
  function count(given) {
    const checked = (entry: Entry): Promise<unknown> => {
      // Sequelize ignores the order here, and in findAndCountAll it may use aliases that the count lacks.
      delete entry.options.order;
      return andThen(check(this, entry, false), ({ references }) =>
        runAs(entry.actor, new CheckedRead(references), () => original.call(references.root.model, entry.options)),
      );
    };
    return read(this, given, (model, options) => original.call(model, options), checked);
  };
