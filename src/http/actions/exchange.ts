import { keyOf, Table, type Key } from '../../stored-rows/table.js';
import { isConstant, TRUE } from '../../conditions/condition.js';
import { isComparable } from '../../conditions/values.js';
import { AccessControlError } from '../../errors.js';
import { allowedRows, hasGrant } from '../../policy/decision.js';
import { isSameSubject } from '../../policy/policy.js';
import { factsOf } from '../../redact/loaded.js';
import { isInstance, type Options } from '../../sequelize/internals.js';
import { schemaOf, type ModelSchema } from '../../sequelize/model-schema.js';
import { suggest } from '../../suggest.js';
import { isArray, textOf } from '../../support.js';
import { allowingFields } from '../allowing-fields.js';
import { badParameter, HttpError, notAllowed, notFound, quoted } from '../errors.js';
import type { Trail } from '../failure.js';
import type { Form } from '../input.js';
import { underScope, withExtraScopes, type Row } from '../models.js';
import { findNamed } from '../names.js';
import { readSelection, refuseOthers, ROW_PARAMETERS, type Paging } from '../query/plan.js';
import { parseJsonParameter } from '../query/query-string.js';
import { project, type Selection } from '../query/selection.js';
import type { Resources } from '../resources.js';
import type { Route, Router } from '../router.js';
import { anywhere, havingKeys, Rows, spell, UNPAGED } from '../rows.js';
import type { Outlook, Surface } from '../surface.js';
import type { Call, Prepared } from '../types.js';
import { expected, readOperand } from '../values.js';

export interface Site {
  readonly resources: Resources;
  readonly router: Router;
  readonly paging: Paging;
  readonly envelope: boolean;
}

/** One request, as the built-in handlers see it. */
export interface Exchange {
  readonly site: Site;
  readonly route: Route;
  readonly call: Call;
  readonly outlook: Outlook;
  readonly prepared: Prepared;
  /** What every query is given. */
  readonly options: Options;
  /** Where the application has mounted the API, before its prefix. */
  readonly base: string;
  readonly fieldsHeader: string | undefined;
  readonly textual: boolean;
  readonly trail: Trail;
  /** Those of the answer. */
  readonly headers: Record<string, string>;
}

export type Action = (exchange: Exchange) => Promise<unknown>;

export function scoped({ site, call }: Exchange, surface: Surface): Surface {
  const listed = site.resources.scopes(surface.schema);
  const name = findNamed(listed, call.params.scope!, (scope) => scope);
  if (name) return surface.under(underScope(surface.model, name));
  const message = `There is no scope ${quoted(call.params.scope!)}.${suggest(call.params.scope!, listed)}`;
  throw new HttpError(404, 'NOT_FOUND', message);
}

/** The model that the path starts with, under the scopes that apply. To an actor who cannot read it, it is not there. */
export function rootSurface(exchange: Exchange, mayBeUnreadable = false): Surface {
  const { outlook, route, prepared } = exchange;
  let surface = outlook.surface(route.schema!.model);
  if (!surface.readable && !mayBeUnreadable) throw notFound();
  if (route.segments[2]?.parameter === 'scope') surface = scoped(exchange, surface);
  return prepared.scopes?.length ? surface.under(withExtraScopes(surface.model, prepared.scopes)) : surface;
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
export function rootKey({ prepared: { record }, call, route }: Exchange): Key {
  if (record === undefined) return readKey('id', call.params.id, route.schema!);
  if (record === null) throw notFound();
  if (!isInstance(record) || schemaOf(record.constructor) !== route.schema)
    throw new AccessControlError(`The record that prepare() gave is no instance of ${route.schema!.name}.`);
  return keyOf(record);
}

/** The application's record, if it need not be looked up again. Only this actor's own load shows that they may read it. */
export function suppliedRow({ prepared: { record, scopes }, outlook }: Exchange): Row | undefined {
  const { subject } = outlook.actor;
  if (!isInstance(record) || scopes?.length || record._changed.size > 0) return undefined;
  const facts = factsOf(record);
  const isOwn =
    subject && facts?.visibleFields && !facts.visibleFields.view.parent && isSameSubject(facts.subject, subject);
  return isOwn ? (record as unknown as Row) : undefined;
}

export function only(rows: readonly Row[]): Row {
  if (!rows[0]) throw notFound();
  return rows[0];
}

export async function rootRow(exchange: Exchange, surface: Surface): Promise<Row> {
  const key = rootKey(exchange);
  const { relation } = exchange.route;
  const supplied = suppliedRow(exchange);
  if (supplied && (!relation || relation.key.name in supplied.dataValues)) return supplied;
  // A parent is never shown, and must have the key that its scope may leave out.
  const changes = relation && { attributes: undefined, order: undefined };
  return only(await new Rows(surface, exchange.options).find([havingKeys(surface.schema, [key])], changes));
}

/** Tells the client what `fields` takes here. It is set before the query is read, as it helps most with an error. */
export function announce({ headers }: Exchange, surface: Surface): void {
  headers['allowing-fields'] = allowingFields(surface);
  headers.vary = 'fields';
}

/** What a route that answers with single rows is asked to show. `others` are the parameters that it takes besides. */
export function rowSelection(exchange: Exchange, surface: Surface, others: readonly string[] = []): Selection {
  announce(exchange, surface);
  refuseOthers(exchange.call.query, [...ROW_PARAMETERS, ...others]);
  return readSelection(exchange.call.query, surface, exchange.fieldsHeader);
}

export const show = (row: Row, selection: Selection): unknown => project(row.toJSON(), selection);

/** Written rows as a GET would show them. One that the actor may write and not read is `{}`. */
export async function showWritten(
  { options }: Exchange,
  written: readonly Row[],
  selection: Selection,
  parent?: Row,
): Promise<unknown[]> {
  const { surface } = selection;
  const { schema } = surface;
  if (!surface.readable || written.length === 0) return written.map(() => ({}));
  if (schema.primaryKey.length === 0) {
    selection.fields ??= new Set(surface.columns.map(({ name }) => name));
    return written.map((row) => show(row, selection));
  }
  const rows = new Rows(surface.under(anywhere(surface.model)), options, parent);
  const found = await rows.select(selection, [havingKeys(schema, written.map(keyOf))], UNPAGED);
  const byKey = new Map(found.map((row) => [spell(keyOf(row)), row]));
  return written.map((row) => {
    const stored = written.length === 1 ? found[0] : byKey.get(spell(keyOf(row)));
    return stored ? show(stored, selection) : {};
  });
}

export const formOf = ({ textual, trail }: Exchange, parts: Omit<Form, 'textual' | 'known'>): Form => ({
  ...parts,
  textual,
  known: trail.known,
});

/** A save that changes nothing sends nothing, so the guard would let anyone make it. The answer must not say "done". */
export async function demandUpdatable({ outlook, options }: Exchange, row: Row): Promise<void> {
  const decision = await outlook.settle(() => outlook.decide('update', schemaOf(row.constructor)));
  if (!decision) return;
  const question = allowedRows(decision, true);
  const ask = async (): Promise<boolean | undefined> =>
    (await new Table(row.constructor, options).find({ keys: [keyOf(row)], questions: [question] }))[0]?.holds(question);
  if (!hasGrant(decision) || !(isConstant(question) ? question === TRUE : await ask())) throw notAllowed('update');
}
