import chunk from 'lodash/chunk.js';
import { noteGuesses } from '../../sequelize/attributes/guesses.js';
import { ABILITY_KEYS } from '../../sequelize/redact/abilities.js';
import { keyOf } from '../../sequelize/stored-rows/keys.js';
import { messageBeforeRows } from '../../sequelize/write/decide/messages.js';
import { isArray, isPlainObject, type Dictionary } from '../../core/support.js';
import { badBody, badParameter, notAllowed, notFound } from '../errors.js';
import { readInput, writableColumns } from '../input.js';
import { withScope, type Row } from '../models.js';
import { findNamed } from '../names.js';
import { readFilters } from '../query/filters.js';
import { applyIncludes, Selection } from '../query/selection.js';
import { havingKeys, Rows } from '../rows.js';
import type { ExposedModel } from '../exposed-model.js';
import {
  demandUpdatable,
  formOf,
  only,
  rootRow,
  exposedRoot,
  rowSelection,
  show,
  showWritten,
  type Action,
  type ApiRequest,
} from './request.js';

/** Well within what the guard and each database take in one statement, also for keys of several columns. */
export const KEYS_PER_STATEMENT = 500;

/** The rows that a POST asks for. */
export function bodiesOf({ call: { body }, api }: ApiRequest): readonly unknown[] {
  if (!isArray(body)) return [body];
  if (body.length > api.paging.maxLimit) throw badBody(`lists more than ${api.paging.maxLimit} rows.`);
  return body;
}

/** A client that lists keys in the body of a DELETE means those rows. Ignoring that would delete all of them. */
export function refuseBody(body: unknown): void {
  if (body !== undefined && !(isPlainObject(body) && Object.keys(body).length === 0))
    throw badBody('must be empty on this route.');
}

export function requireGrant(exposed: ExposedModel, action: string): void {
  const { access, schema, readable } = exposed;
  if (access.may(action, schema)) return;
  if (!readable) throw notFound();
  const intent = { decision: access.decide(action, schema)!, changes: [] };
  throw notAllowed(action, [], messageBeforeRows(access.decider!, intent));
}

export const create: Action = async (request) => {
  const { access, options, call } = request;
  const { selection, inputs } = await access.settle(() => {
    const exposed = exposedRoot(request, true);
    requireGrant(exposed, 'create');
    const form = formOf(request, { exposed, writable: writableColumns(exposed, 'create') });
    return {
      selection: rowSelection(request, exposed),
      inputs: bodiesOf(request).map((body) => readInput(body, form)),
    };
  });
  const created: Row[] = [];
  // One by one, so that each row meets the validators and the hooks that a single one would.
  for (const values of inputs) created.push(await selection.exposed.model.create(values, { ...options }));
  const shown = await showWritten(request, created, selection);
  return isArray(call.body) ? shown : shown[0];
};

/**
 * The row with the associations that the body names, so that sending them back as they were shown is no change. It is
 * read anew, as a record that the application supplied may hold more than a client is shown.
 */
async function shownWithIncludes(request: ApiRequest, row: Row, selection: Selection): Promise<Dictionary | undefined> {
  const { body } = request.call;
  const { exposed, descendants } = selection;
  const wider = await request.access.settle(() => {
    const columns = exposed.schema.columns();
    const others = Object.keys(isPlainObject(body) ? body : {}).filter(
      (key) => !ABILITY_KEYS.includes(key) && !findNamed(columns, key, ({ name }) => name),
    );
    if (others.length === 0) return undefined;
    const asked = descendants.filter(({ shown }) => shown).map(({ path }) => path.map(({ name }) => name).join('.'));
    const all = new Selection(exposed);
    applyIncludes(all, [...asked, ...others.filter((key) => exposed.child(key))]);
    return all;
  });
  return wider && (JSON.parse(JSON.stringify((await showWritten(request, [row], wider))[0])) as Dictionary);
}

export async function updateRow(request: ApiRequest, row: Row, selection: Selection): Promise<unknown> {
  const { access, call, options } = request;
  const { exposed } = selection;
  // Without any grant the body is not read, but a deny that holds for the row may still say why.
  if (await access.settle(() => exposed.readable && !access.may('update', exposed.schema)))
    await demandUpdatable(request, row);
  const shown = await shownWithIncludes(request, row, selection);
  const { values, unseen } = await access.settle(() => {
    requireGrant(exposed, 'update');
    const form = formOf(request, { exposed, row, shown, writable: writableColumns(exposed, 'update') });
    return {
      values: readInput(call.body, form),
      unseen: exposed.schema
        .stored()
        .filter((column) => exposed.disguises(column) || !exposed.columns.includes(column)),
    };
  });
  await demandUpdatable(request, row, values);
  row.set(values);
  // If a right guess at a value that the client is not shown were no change, the answer would tell that it was right.
  for (const { name } of unseen) if (name in values) row.changed(name, true);
  noteGuesses(row, unseen);
  await row.save({ ...options });
  return (await showWritten(request, [row], selection))[0];
}

export const update: Action = async (request) => {
  const selection = await request.access.settle(() => rowSelection(request, exposedRoot(request)));
  return updateRow(request, await rootRow(request, selection.exposed), selection);
};

export const destroy: Action = async (request) => {
  const { access, options, call } = request;
  const selection = await access.settle(() => rowSelection(request, exposedRoot(request)));
  refuseBody(call.body);
  const { exposed } = selection;
  const row = await rootRow(request, exposed);
  const shown = only(await new Rows(exposed, options).select(selection, [havingKeys(exposed.schema, [keyOf(row)])]));
  const data = show(shown, selection);
  await row.destroy({ ...options });
  return data;
};

/** Deletes what the same URL would list. A bulk destroy by itself would ignore a scope's includes, and delete more. */
export const destroyAll: Action = async (request) => {
  const { access, options, call, route } = request;
  const { exposed, filters } = await access.settle(() => {
    const root = exposedRoot(request);
    requireGrant(root, 'delete');
    return { exposed: root, filters: readFilters(call.query, root, [], true) };
  });
  refuseBody(call.body);
  if (filters.length === 0 && route.name === 'destroyAll')
    throw badParameter('filter', 'is needed to delete several rows. Add one such as ?status=draft.');
  const all = new Rows(exposed, options);
  const rows = route.name === 'destroyScope' ? await all.pinned() : all;
  const keys = (await rows.keys(filters, true)).map(keyOf);
  const model = withScope(exposed.model);
  let count = 0;
  for (const part of chunk(keys, KEYS_PER_STATEMENT))
    count += await model.destroy({ ...options, where: havingKeys(exposed.schema, part), individualHooks: true });
  return { count };
};
