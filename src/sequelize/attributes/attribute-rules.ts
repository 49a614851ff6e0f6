import type { Sequelize } from 'sequelize';
import { checkOptionNames } from '../../core/options.js';
import { keyOf } from '../stored-rows/keys.js';
import { Table } from '../stored-rows/table.js';
import { AccessControlError } from '../../core/errors.js';
import { AS_STORED, PRESENTER } from '../redact/format.js';
import { serializingGet, type ToJson } from '../redact/to-json.js';
import { enableFragments } from '../rewrite/fragments.js';
import {
  baseOf,
  databaseOf,
  type Association,
  type Database,
  type Instance,
  type ModelClass,
  type Options,
} from '../internals/index.js';
import { relationOf } from '../models/model-schema.js';
import { followChanges, forEachModel, layer } from '../internals/patch.js';
import { isArray, isPlainObject } from '../../core/support.js';
import { joinTransactions } from '../transactions/joining.js';
import { inUnitOfWork } from '../transactions/unit-of-work.js';
import { pipelineOf } from '../pipeline/pipeline.js';
import { currentScope } from '../../runtime/scope.js';
import {
  notingSystem,
  rulingIncrement,
  rulingSet,
  rulingUpdate,
  takingRole,
  whileSaving,
  withholdingGet,
} from './accessors.js';
import { Rules, rulesBySchema, setups, type Setup } from './rules.js';
import { interceptingBuild, interceptToJson, presenterFor, withOptions } from './serialization.js';
import { dropGenerated } from './generated.js';
import { writeOnce } from './write-once.js';
import { BUILT_IN, type Transformation } from './transformations.js';

/** The options of `attributeRules`. */
export interface AttributeRulesOptions {
  /** With `false`, JSON leaves out the fields that are null. Default: `true`. */
  keepNulls?: boolean;
  /** The spelling of keys in JSON. Default: as the models spell them. */
  case?: 'camel' | 'snake' | null;
  /** Your own, or replacements for `trim`, `lowercase` and `uppercase`. */
  transformations?: Record<string, Transformation>;
}

const DEFAULTS: Setup = { format: AS_STORED, transformations: BUILT_IN };

const patch = layer();
/** Wrappers that only the models which need them get. */
const patchAsNeeded = layer();

/** Readies the database for statements that lock their rows first. */
export function prepareForLocking(database: Database): void {
  enableFragments(database.getQueryInterface().queryGenerator);
  joinTransactions(database);
}

type LinkWrite = (
  this: Association,
  source: Instance,
  subject: unknown,
  options?: Options | string[],
) => Promise<unknown>;

/** An association method makes several writes. If one may be refused, or they are recorded, they stand or fall together. */
const inOneTransaction = (original: LinkWrite): LinkWrite =>
  function write(source, subject, given) {
    const { sequelize } = this.source;
    const pipeline = pipelineOf(sequelize);
    const relation = relationOf(this);
    const holder = relation.isBelongsTo ? relation.source : (relation.link?.target ?? relation.target);
    if (!pipeline.needsStoredValues(holder)) return original.call(this, source, subject, given);
    const options = isArray(given) ? { fields: given } : (given ?? {});
    const history = pipeline.history?.follows(holder) ? pipeline.history : undefined;
    const { call } = currentScope();
    return inUnitOfWork(call?.type === 'association' ? call.group.unit : sequelize, options, async (inside) => {
      // Before the first plain read, by which MariaDB fixes what the transaction sees.
      if (history && this.options.extendHistory && !source.isNewRecord)
        await new Table(source.constructor, inside).find({
          keys: [keyOf(source)],
          questions: [],
          lock: true,
        });
      const work = (): Promise<unknown> => original.call(this, source, subject, inside);
      return history ? history.together(inside.transaction!, work) : work();
    });
  };

function refresh(changed: ModelClass): void {
  const setup = setups.get(changed.sequelize);
  if (!setup || !changed.rawAttributes) return;
  const model = baseOf(changed);
  const rules = new Rules(model, setup.transformations);
  const { hidden, withRoles, serializers, transforms, generated, locks } = rules;
  rulesBySchema.set(rules.schema, rules);
  const withholds = hidden.size + withRoles.length > 0;
  if (withholds) patchAsNeeded(model.prototype, 'get', withholdingGet);
  if (withRoles.length > 0) {
    for (const name of ['validate', 'save', 'destroy']) patchAsNeeded(model.prototype, name, whileSaving);
    patchAsNeeded(model, 'build', notingSystem);
  }
  if (withholds || serializers.size > 0 || PRESENTER in model.prototype)
    Object.defineProperty(model.prototype, PRESENTER, { value: presenterFor(rules), configurable: true });
  const nestsRoles = rules.schema.relations().some(({ target }) => rulesBySchema.get(target)?.withRoles.length);
  if (nestsRoles || transforms.size + generated.length + withRoles.length > 0)
    patchAsNeeded(model.prototype, 'set', rulingSet);
  for (const { attribute } of generated) attribute._autoGenerated = true;
  if (locks.size > 0) prepareForLocking(model.sequelize);
  for (const association of Object.values(model.associations)) {
    // Setting a belongsTo is a save of the source, and nothing more.
    const methods = association.associationType === 'BelongsTo' ? ['create'] : ['set', 'add', 'remove', 'create'];
    for (const method of methods) patch(association, method, inOneTransaction);
  }
  pipelineOf(model.sequelize).history?.noteChange(model);
}

/** Each model is patched, not their base class, whose methods sequelize-typescript has copied by the time we run. */
function adopt(model: ModelClass): void {
  patch(model, 'build', interceptingBuild);
  patch(model, 'update', rulingUpdate);
  patch(model, 'increment', rulingIncrement);
  for (const name of ['create', 'bulkCreate', 'upsert']) patch(model, name, takingRole);
  patch(model.prototype, 'get', serializingGet);
  interceptToJson(model.prototype, (model.prototype as { toJSON: ToJson }).toJSON);
  followChanges(patch, model, refresh);
}

/** The guard and the history call this first, so these wrappers are always the ones nearest to Sequelize. */
export function setUp(database: Database): void {
  if (setups.has(database)) return;
  // A wrong definition is refused before anything is installed.
  for (const model of Object.values(database.models)) new Rules(model);
  setups.set(database, DEFAULTS);
  const pipeline = pipelineOf(database);
  pipeline.generated = dropGenerated;
  pipeline.writeOnce = writeOnce;
  forEachModel(patch, database, adopt);
}

/**
 * Makes `hidden`, `serialize`, transformations, `noUpdate`, `readOnly`, `generated` and `roles` work in the models of a
 * Sequelize instance, and `toJSON` recursive. `guard()` does so too. Options of a later call add to the earlier ones.
 *
 * @example attributeRules(sequelize, { case: 'snake' });
 */
export function attributeRules(sequelize: Sequelize, options: AttributeRulesOptions = {}): void {
  const database = databaseOf(sequelize, 'attributeRules()');
  checkOptionNames(options, ['keepNulls', 'case', 'transformations'], 'attributeRules()');
  const { transformations = {} } = options;
  if (!isPlainObject(transformations) || !Object.values(transformations).every((step) => typeof step === 'function'))
    throw new AccessControlError('transformations is an object of functions.');
  const earlier = setups.get(database) ?? DEFAULTS;
  const format = withOptions(earlier.format, { ...options });
  setUp(database);
  setups.set(database, { format, transformations: { ...earlier.transformations, ...transformations } });
  Object.values(database.models).forEach(refresh);
}
