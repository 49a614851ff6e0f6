/**
 * The INSERT or UPDATE of a model. Sequelize merges all of its own settings into the options of each, and then copies
 * them five times. These send the same SQL with one copy, and leave anything unusual to Sequelize.
 */
import { copyOf, extended, promised, type Dictionary } from '../../../core/support.js';
import {
  isExpression,
  isInstance,
  type Attribute,
  type Database,
  type Instance,
  type ModelClass,
  type Options,
  type QueryInterface,
  type TableName,
} from '../index.js';
import { addShortcut, isUnpatched } from './unpatched.js';

/** Settings of Sequelize that a statement does not read from its own options. */
const UNREAD_SETTINGS = new Set([
  ...['attributeBehavior', 'databaseVersion', 'define', 'dialect', 'dialectModule', 'dialectModulePath'],
  ...['dialectOptions', 'hooks', 'host', 'isolationLevel', 'minifyAliases', 'native', 'pool', 'port', 'protocol'],
  ...['query', 'quoteIdentifiers', 'replication', 'ssl', 'standardConformingStrings', 'sync', 'timezone'],
  ...['transactionType', 'typeValidation'],
]);

const STATEMENT_HOOKS = ['beforeQuery', 'afterQuery', 'beforePoolAcquire', 'afterPoolAcquire'];

/** A function that logs statements is given their options, and so gets all settings. */
function withSettings(given: Options, { options: settings }: Database): Options {
  const options = copyOf(given);
  const isLogged = Boolean(options.logging ?? settings.logging);
  for (const key in settings) {
    if (options[key] === undefined && (isLogged || !UNREAD_SETTINGS.has(key)))
      options[key] = (settings as Dictionary)[key];
  }
  return options;
}

const isUsual = (options: Options, { options: settings }: Database): boolean =>
  !options.bind &&
  !options.bindParam &&
  !options.conflictWhere &&
  !options.exception &&
  !options.ignoreDuplicates &&
  !options.limit &&
  !options.omitNull &&
  !options.searchPath &&
  !options.updateOnDuplicate &&
  !settings.omitNull &&
  !settings.dialectOptions?.prependSearchPath &&
  !STATEMENT_HOOKS.some((type) => settings.hooks?.[type]?.length);

/** Where one attribute has the name of another's column, which of them Sequelize takes depends on their order. */
function attributesOf(values: Dictionary, model: ModelClass): Attribute[] | undefined {
  const attributes: Attribute[] = [];
  for (const field in values) {
    const attribute = model.fieldRawAttributesMap[field];
    const namesake = model.rawAttributes[field] ?? attribute;
    if (!attribute?.fieldName || namesake !== attribute || model._virtualAttributes.has(attribute.fieldName))
      return undefined;
    attributes.push(attribute);
  }
  return attributes.length > 0 ? attributes : undefined;
}

/** One statement while it is written. */
class Write {
  readonly bind: unknown[] = [];
  /** Adds a value to `bind`, and gives its marker. It is false where values are written into the text. */
  readonly bindParam: ((value: unknown) => string) | false;

  constructor(
    readonly model: ModelClass,
    readonly options: Options,
    private readonly context: 'INSERT' | 'UPDATE',
  ) {
    this.bindParam = options.bindParam === false ? false : this.generator.bindParam(this.bind);
  }

  get generator(): QueryInterface['queryGenerator'] {
    return this.model.sequelize.getQueryInterface().queryGenerator;
  }

  value(value: unknown, attribute: Attribute): string | number {
    const { generator, bindParam, context } = this;
    if (!bindParam || isExpression(value)) return generator.escape(value, attribute, { context });
    return generator.format(value, attribute, { context }, bindParam);
  }

  send(query: string): Promise<unknown> {
    return this.model.sequelize.query(this.bindParam ? { query, bind: this.bind } : { query }, this.options);
  }
}

function updateStatement(
  write: Write,
  table: TableName,
  values: Dictionary,
  attributes: readonly Attribute[],
  where: unknown,
): string {
  const { generator, options, bindParam } = write;
  const assignments = attributes.map(
    (attribute) => `${generator.quoteIdentifier(attribute.field)}=${write.value(values[attribute.field], attribute)}`,
  );
  const filter = generator.whereQuery(where, extended(options, { bindParam }));
  return `UPDATE ${generator.quoteTable(table)} SET ${assignments.join(',')} ${filter}`.trim();
}

/** The attributes of an UPDATE that can be written here. */
function updatedAttributes(values: Dictionary, model: ModelClass, options: Options): Attribute[] | undefined {
  const database = model.sequelize;
  const { updateQuery } = database.getQueryInterface().queryGenerator;
  if (options.returning || !isUsual(options, database) || !isUnpatched('updateQuery', updateQuery)) return undefined;
  const attributes = attributesOf(values, model);
  return attributes?.some(({ autoIncrement }) => autoIncrement) ? undefined : attributes;
}

const updatingDirectly = (original: QueryInterface['update']): QueryInterface['update'] =>
  function update(this: QueryInterface, instance, table, values, where, given) {
    const bySequelize = (): Promise<unknown> => original.call(this, instance, table, values, where, given);
    if (!isInstance(instance) || instance.constructor.sequelize !== this.sequelize) return bySequelize();
    const model = instance.constructor;
    const options = withSettings(given, model.sequelize);
    const attributes = updatedAttributes(values, model, options);
    if (!attributes) return bySequelize();
    return promised(() => {
      const write = new Write(model, options, 'UPDATE');
      options.hasTrigger = model.options.hasTrigger;
      const statement = updateStatement(write, table, values, attributes, where);
      options.type = 'UPDATE';
      options.instance = instance;
      return write.send(statement);
    });
  };

const bulkUpdatingDirectly = (original: QueryInterface['bulkUpdate']): QueryInterface['bulkUpdate'] =>
  function bulkUpdate(this: QueryInterface, table, values, where, given, declared) {
    const bySequelize = (): Promise<unknown> => original.call(this, table, values, where, given, declared);
    const model = given?.model;
    if (!where || model?.sequelize !== this.sequelize || declared !== model.tableAttributes) return bySequelize();
    const options = withSettings(given, model.sequelize);
    const attributes = updatedAttributes(values, model, options);
    if (!attributes) return bySequelize();
    return promised(() => {
      const write = new Write(model, options, 'UPDATE');
      const statement = updateStatement(write, table, values, attributes, where);
      options.type = 'BULKUPDATE';
      return write.send(statement);
    });
  };

function insertStatement(write: Write, table: TableName, values: Dictionary, attributes: readonly Attribute[]): string {
  const { generator, options, model } = write;
  const { supports } = model.sequelize.dialect;
  const isNumbered = ({ autoIncrement, field }: Attribute): boolean =>
    autoIncrement === true && (values[field] ?? null) === null;
  const listed = supports.autoIncrement.defaultValue ? attributes : attributes.filter((one) => !isNumbered(one));
  const nextNumber = supports.DEFAULT ? 'DEFAULT' : 'NULL';
  const columns = listed.map(({ field }) => generator.quoteIdentifier(field));
  const row = listed.map((one) => (isNumbered(one) ? nextNumber : write.value(values[one.field], one)));
  const returns = supports.returnValues && options.returning;
  const returning = returns ? generator.generateReturnValues(model.rawAttributes, options).returningFragment : '';
  return `INSERT INTO ${generator.quoteTable(table)} (${columns.join(',')}) VALUES (${row.join(',')})${returning};`;
}

function markStored(results: unknown): unknown {
  (results as [Instance])[0].isNewRecord = false;
  return results;
}

const insertingDirectly = (original: QueryInterface['insert']): QueryInterface['insert'] =>
  function insert(this: QueryInterface, instance, table, values, given) {
    const bySequelize = (): Promise<unknown> => original.call(this, instance, table, values, given);
    if (!isInstance(instance) || instance.constructor.sequelize !== this.sequelize) return bySequelize();
    const model = instance.constructor;
    const options = withSettings(given, model.sequelize);
    const isKnown = isUsual(options, model.sequelize) && isUnpatched('insertQuery', this.queryGenerator.insertQuery);
    const attributes = isKnown ? attributesOf(values, model) : undefined;
    // A row of nothing but its number has a statement of another form.
    if (!attributes || attributes.every(({ autoIncrement }) => autoIncrement)) return bySequelize();
    return promised(() => {
      const write = new Write(model, options, 'INSERT');
      options.hasTrigger = model.options.hasTrigger;
      const statement = insertStatement(write, table, values, attributes);
      options.type = 'INSERT';
      options.instance = instance;
      return write.send(statement).then(markStored);
    });
  };

const DIALECTS = ['postgres', 'mysql', 'mariadb', 'sqlite'];

/** Must come before any wrapper of ours, as it takes the place of all that is beneath it. */
export function shortenWrites(database: Database): void {
  if (!DIALECTS.includes(database.getDialect())) return;
  const queryInterface = database.getQueryInterface();
  addShortcut(queryInterface, 'insert', insertingDirectly);
  addShortcut(queryInterface, 'update', updatingDirectly);
  addShortcut(queryInterface, 'bulkUpdate', bulkUpdatingDirectly);
}
