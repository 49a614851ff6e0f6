import chunk from 'lodash/chunk.js';
import { keyOf } from '../../stored-rows/table.js';
import { isArray, isPlainObject, type Dictionary } from '../../support.js';
import { badBody, badParameter, notAllowed, notFound } from '../errors.js';
import { readInput, writableColumns } from '../input.js';
import { withScope, type Row } from '../models.js';
import { findNamed } from '../names.js';
import { readFilters } from '../query/filters.js';
import { applyIncludes, Selection } from '../query/selection.js';
import { havingKeys, Rows } from '../rows.js';
import type { Surface } from '../surface.js';
import {
  demandUpdatable,
  formOf,
  only,
  rootRow,
  rootSurface,
  rowSelection,
  show,
  showWritten,
  type Action,
  type Exchange,
} from './exchange.js';

/** Well within what the guard and each database take in one statement, also for keys of several columns. */
export const KEYS_PER_STATEMENT = 500;

/** The rows that a POST asks for. */
export function bodiesOf({ call: { body }, site }: Exchange): readonly unknown[] {
  if (!isArray(body)) return [body];
  if (body.length > site.paging.maxLimit) throw badBody(`lists more than ${site.paging.maxLimit} rows.`);
  return body;
}

/** A client that lists keys in the body of a DELETE means those rows. Ignoring that would delete all of them. */
export function refuseBody({ call: { body } }: Exchange): void {
  if (body !== undefined && !(isPlainObject(body) && Object.keys(body).length === 0))
    throw badBody('must be empty on this route.');
}

export function demandOffer(surface: Surface, action: string): void {
  if (!surface.outlook.may(action, surface.schema)) throw surface.readable ? notAllowed(action) : notFound();
}

export const create: Action = async (exchange) => {
  const { outlook, options, call } = exchange;
  const { selection, inputs } = await outlook.settle(() => {
    const surface = rootSurface(exchange, true);
    demandOffer(surface, 'create');
    const form = formOf(exchange, { surface, writable: writableColumns(surface, 'create') });
    return {
      selection: rowSelection(exchange, surface),
      inputs: bodiesOf(exchange).map((body) => readInput(body, form)),
    };
  });
  const created: Row[] = [];
  // One by one, so that each row meets the validators and the hooks that a single one would.
  for (const values of inputs) created.push(await selection.surface.model.create(values, { ...options }));
  const shown = await showWritten(exchange, created, selection);
  return isArray(call.body) ? shown : shown[0];
};

/**
 * The row with the associations that the body names, so that sending them back as they were shown is no change. It is
 * read anew, as a record that the application supplied may hold more than a client is shown.
 */
async function shownWithIncludes(
  exchange: Exchange,
  row: Row,
  selection: Selection,
  parent?: Row,
): Promise<Dictionary | undefined> {
  const { body } = exchange.call;
  const { surface, descendants } = selection;
  const wider = await exchange.outlook.settle(() => {
    const columns = surface.schema.columns();
    const others = Object.keys(isPlainObject(body) ? body : {}).filter(
      (key) => !findNamed(columns, key, ({ name }) => name),
    );
    if (others.length === 0) return undefined;
    const asked = descendants.filter(({ shown }) => shown).map(({ path }) => path.map(({ name }) => name).join('.'));
    const all = new Selection(surface);
    applyIncludes(all, [...asked, ...others.filter((key) => surface.child(key))]);
    return all;
  });
  return wider && (JSON.parse(JSON.stringify((await showWritten(exchange, [row], wider, parent))[0])) as Dictionary);
}

export async function updateRow(exchange: Exchange, row: Row, selection: Selection, parent?: Row): Promise<unknown> {
  const { outlook, call, options } = exchange;
  const { surface } = selection;
  const shown = await shownWithIncludes(exchange, row, selection, parent);
  const values = await outlook.settle(() => {
    demandOffer(surface, 'update');
    return readInput(
      call.body,
      formOf(exchange, { surface, row, shown, writable: writableColumns(surface, 'update') }),
    );
  });
  await demandUpdatable(exchange, row);
  row.set(values);
  // If a right guess at a value that the client is not shown were no change, the answer would tell that it was right.
  for (const column of surface.schema.stored())
    if (column.name in values && (column.serialized || !surface.columns.includes(column)))
      row.changed(column.name, true);
  await row.save({ ...options });
  return (await showWritten(exchange, [row], selection, parent))[0];
}

export const update: Action = async (exchange) => {
  const selection = await exchange.outlook.settle(() => rowSelection(exchange, rootSurface(exchange)));
  return updateRow(exchange, await rootRow(exchange, selection.surface), selection);
};

export const destroy: Action = async (exchange) => {
  const { outlook, options } = exchange;
  const selection = await outlook.settle(() => rowSelection(exchange, rootSurface(exchange)));
  refuseBody(exchange);
  const { surface } = selection;
  const row = await rootRow(exchange, surface);
  const shown = only(await new Rows(surface, options).select(selection, [havingKeys(surface.schema, [keyOf(row)])]));
  const data = show(shown, selection);
  await row.destroy({ ...options });
  return data;
};

/** Deletes what the same URL would list. A bulk destroy by itself would ignore a scope's includes, and delete more. */
export const destroyAll: Action = async (exchange) => {
  const { outlook, options, call, route } = exchange;
  const { surface, filters } = await outlook.settle(() => {
    const root = rootSurface(exchange);
    demandOffer(root, 'delete');
    return { surface: root, filters: readFilters(call.query, root, [], true) };
  });
  refuseBody(exchange);
  if (filters.length === 0 && route.name === 'destroyAll')
    throw badParameter('filter', 'is needed to delete several rows. Add one such as ?status=draft.');
  const all = new Rows(surface, options);
  const rows = route.name === 'destroyScope' ? await all.pinned() : all;
  const keys = (await rows.keys(filters, true)).map(keyOf);
  const model = withScope(surface.model);
  let count = 0;
  for (const part of chunk(keys, KEYS_PER_STATEMENT))
    count += await model.destroy({ ...options, where: havingKeys(surface.schema, part), individualHooks: true });
  return { count };
};
