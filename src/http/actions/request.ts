import isEqual from 'lodash/isEqual.js';
import { keyOf, type Key } from '../../sequelize/stored-rows/keys.js';
import { proposeUpdate } from '../../sequelize/stored-rows/values.js';
import { fieldChange } from '../../sequelize/write/collect/changes.js';
import { messageBeforeRows, messageOfRow } from '../../sequelize/write/decide/messages.js';
import type { Ask } from '../../sequelize/write/decide/refusals.js';
import { RowCheck } from '../../sequelize/write/decide/row-check.js';
import { Table } from '../../sequelize/stored-rows/table.js';
import { isConstant, TRUE } from '../../core/conditions/condition.js';
import { implies } from '../../core/conditions/implies.js';
import { isComparable } from '../../core/conditions/values.js';
import { AccessControlError } from '../../core/errors.js';
import { allowedRows, hasGrant } from '../../core/policy/decision.js';
import { isSameSubject } from '../../core/policy/policy.js';
import { factsOf } from '../../sequelize/redact/loaded.js';
import { isInstance, type Options } from '../../sequelize/internals/index.js';
import { changedNamesOf } from '../../sequelize/internals/private-members.js';
import { schemaOf, type ModelSchema } from '../../sequelize/models/model-schema.js';
import { suggest } from '../../core/suggest.js';
import { isArray, textOf, type Dictionary } from '../../core/support.js';
import { allowingFields } from '../allowing-fields.js';
import { badParameter, HttpError, notAllowed, notFound, quoted } from '../errors.js';
import type { ErrorContext } from '../failure.js';
import type { Form } from '../input.js';
import { underScope, withExtraScopes, type Row } from '../models.js';
import { findNamed } from '../names.js';
import { readSelection, refuseOthers, ROW_PARAMETERS, type Paging } from '../query/parsed-query.js';
import { parseJsonParameter } from '../query/query-string.js';
import { abilitiesParameter, project, type Selection } from '../query/selection.js';
import type { Resources } from '../resources.js';
import type { Route, Router } from '../router.js';
import { anywhere, havingKeys, Rows, spellKeyOf, UNPAGED } from '../rows.js';
import type { RequestAccess, ExposedModel } from '../exposed-model.js';
import type { Call, Prepared } from '../types.js';
import { expected, readOperand, spellNonFinite } from '../values.js';

export interface ApiConfig {
  readonly resources: Resources;
  readonly router: Router;
  readonly paging: Paging;
  readonly envelope: boolean;
}

/** One request, as the built-in handlers see it. */
export interface ApiRequest {
  readonly api: ApiConfig;
  readonly route: Route;
  readonly call: Call;
  readonly access: RequestAccess;
  readonly prepared: Prepared;
  /** What every query is given. */
  readonly options: Options;
  /** Where the application has mounted the API, before its prefix. */
  readonly base: string;
  readonly fieldsHeader: string | undefined;
  readonly textual: boolean;
  readonly errorContext: ErrorContext;
  /** Those of the answer. */
  readonly headers: Record<string, string>;
  /** The row that `:id` means, in a request that writes through one of its associations. */
  readonly parent?: Row;
}

export type Action = (request: ApiRequest) => Promise<unknown>;

export function scoped({ api, call }: ApiRequest, exposed: ExposedModel): ExposedModel {
  const listed = api.resources.scopes(exposed.schema);
  const name = findNamed(listed, call.params.scope!, (scope) => scope);
  if (name) return exposed.under(underScope(exposed.model, name));
  const message = `There is no scope ${quoted(call.params.scope!)}.${suggest(call.params.scope!, listed)}`;
  throw new HttpError(404, 'NOT_FOUND', message);
}

/** The model that the path starts with, under the scopes that apply. To an actor who cannot read it, it is not there. */
export function exposedRoot(request: ApiRequest, mayBeUnreadable = false): ExposedModel {
  const { access, route, prepared } = request;
  let exposed = access.exposed(route.schema!.model);
  if (!exposed.readable && !mayBeUnreadable) throw notFound();
  if (route.segments[2]?.parameter === 'scope') exposed = scoped(request, exposed);
  return prepared.scopes?.length ? exposed.under(withExtraScopes(exposed.model, prepared.scopes)) : exposed;
}

/** A key of several columns has commas between its parts. If a part holds one, the key is written as a JSON list. */
function partsOfKey(parameter: string, given: string): unknown[] {
  const listed = /^\[.*\]$/s.test(given) && parseJsonParameter(parameter, given);
  return isArray(listed) ? listed.map((part) => (typeof part === 'number' ? part : textOf(part))) : given.split(',');
}

export function readKey(parameter: string, given: unknown, { primaryKey }: ModelSchema): Key {
  if (typeof given !== 'string') throw badParameter(parameter, 'must be a key, or a list of keys.');
  const parts = primaryKey.length > 1 ? partsOfKey(parameter, given) : [given];
  if (parts.length !== primaryKey.length)
    throw badParameter(parameter, `must have ${primaryKey.length} parts, separated by commas or as a JSON list.`);
  return primaryKey.map(({ type }, at) => {
    const value = readOperand(parts[at], isComparable(type) ? type : { kind: 'text', label: type.label });
    if (value === undefined) throw badParameter(parameter, `must be ${expected(type)}.`);
    return value;
  });
}

/** The key of the row that `:id` means. */
export function rootKey({ prepared: { record }, call, route }: ApiRequest): Key {
  if (record === undefined) return readKey('id', call.params.id, route.schema!);
  if (record === null) throw notFound();
  if (!isInstance(record) || schemaOf(record.constructor) !== route.schema)
    throw new AccessControlError(`The record that prepare() gave is no instance of ${route.schema!.name}.`);
  return keyOf(record);
}

/** The application's record, if it need not be looked up again. Only this actor's own load shows that they may read it. */
export function suppliedRow({ prepared: { record, scopes }, access }: ApiRequest): Row | undefined {
  const { subject } = access.actor;
  if (!isInstance(record) || scopes?.length || changedNamesOf(record).size > 0) return undefined;
  const facts = factsOf(record);
  const isOwn =
    subject && facts?.visibleFields && !facts.visibleFields.view.parent && isSameSubject(facts.subject, subject);
  return isOwn ? (record as unknown as Row) : undefined;
}

export function only(rows: readonly Row[]): Row {
  if (!rows[0]) throw notFound();
  return rows[0];
}

export async function rootRow(request: ApiRequest, exposed: ExposedModel): Promise<Row> {
  const key = rootKey(request);
  const { relation } = request.route;
  const supplied = suppliedRow(request);
  if (supplied && (!relation || relation.key.name in supplied.dataValues)) return supplied;
  // A parent is never shown, and must have the key that its scope may leave out.
  const changes = relation && { attributes: undefined, order: undefined };
  return only(await new Rows(exposed, request.options).find([havingKeys(exposed.schema, [key])], changes));
}

/** Tells the client what `fields` takes here. It is set before the query is read, as it helps most with an error. */
export function announce({ headers }: ApiRequest, exposed: ExposedModel): void {
  headers['allowing-fields'] = allowingFields(exposed);
  headers.vary = 'fields';
}

/** What a route that answers with single rows is asked to show. `others` are the parameters that it takes besides. */
export function rowSelection(request: ApiRequest, exposed: ExposedModel, others: readonly string[] = []): Selection {
  announce(request, exposed);
  refuseOthers(request.call.query, [...ROW_PARAMETERS, abilitiesParameter(exposed), ...others]);
  return readSelection(request.call.query, exposed, request.fieldsHeader);
}

export const show = (row: Row, selection: Selection): unknown => spellNonFinite(project(row.toJSON(), selection));

/** Written rows as a GET would show them. One that the actor may write and not read is `{}`. */
export async function showWritten(request: ApiRequest, written: Row[], selection: Selection): Promise<unknown[]> {
  const { exposed } = selection;
  const { schema } = exposed;
  if (!exposed.readable || written.length === 0) return written.map(() => ({}));
  if (schema.primaryKey.length === 0) {
    selection.fields ??= new Set(exposed.columns.map(({ name }) => name));
    return written.map((row) => show(row, selection));
  }
  const rows = new Rows(exposed.under(anywhere(exposed.model)), request.options, request.parent);
  const found = await rows.select(selection, [havingKeys(schema, written.map(keyOf))], UNPAGED);
  const byKey = new Map(found.map((row) => [spellKeyOf(row), row]));
  return written.map((row) => {
    const stored = written.length === 1 ? found[0] : byKey.get(spellKeyOf(row));
    return stored ? show(stored, selection) : {};
  });
}

export const formOf = ({ textual, errorContext }: ApiRequest, parts: Omit<Form, 'textual' | 'known'>): Form => ({
  ...parts,
  textual,
  known: errorContext.known,
});

/** A save that changes nothing sends nothing, so the guard would let anyone make it. The answer must not say "done". */
export async function demandUpdatable(
  { access, options, prepared }: ApiRequest,
  row: Row,
  values: Dictionary = {},
): Promise<void> {
  const decision = await access.settle(() => access.decide('update', schemaOf(row.constructor)));
  if (!decision) return;
  const question = allowedRows(decision, true);
  // The query that has just loaded the row may have asked the same.
  const view = prepared.record === undefined ? factsOf(row)?.visibleFields?.view : undefined;
  if (hasGrant(decision) && view && !view.parent && implies(view.rows, question)) return;
  const ask: Ask = async (questions) => {
    const [stored] = await new Table(row.constructor, options).find({ keys: [keyOf(row)], questions });
    return (asked) => stored?.holds(asked) === true;
  };
  if (hasGrant(decision) && (isConstant(question) ? question === TRUE : (await ask([question]))(question))) return;
  // A client may send back all that it was shown.
  const shown = row.toJSON() as Dictionary;
  const changed = Object.entries(values).filter(([name, value]) => !isEqual(value, shown[name]));
  const intent = { decision, changes: changed.map(([name]) => fieldChange(schemaOf(row.constructor), name)) };
  let message = await messageOfRow(new RowCheck(intent, proposeUpdate(new Map(changed)), () => decision), true, ask);
  if (!hasGrant(decision)) message ??= await access.settle(() => messageBeforeRows(access.decider!, intent));
  throw notAllowed('update', [], message);
}
