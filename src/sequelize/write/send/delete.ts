import { markRemoved } from '../../redact/loaded.js';
import { hasCascadeHooks, type Instance, type Options } from '../../internals/index.js';
import { Table } from '../../stored-rows/table.js';
import { checkTruncate } from '../decide/truncate.js';
import { sendChecked } from '../pipeline.js';
import type { WriteCall } from '../write-call.js';
import { writeMany, writeOne, type Statement } from './stored-rows.js';

type SendDelete = (where: unknown, options: Options) => Promise<unknown>;

const deletion = (where: unknown, options: Options, send: SendDelete): Statement<unknown> => ({
  values: new Map(),
  where,
  options,
  send: (_, ...rest) => send(...rest),
  count: (result) => (typeof result === 'number' ? result : 0),
});

export async function runDelete(
  call: WriteCall,
  instance: Instance,
  where: unknown,
  options: Options,
  send: SendDelete,
): Promise<unknown> {
  // With cascade hooks Sequelize deletes the children first, and passes them the options.
  const cascades = hasCascadeHooks(call.model);
  const counting = cascades ? options : { ...options, type: 'BULKDELETE' };
  const { result } = await writeOne(call, instance, deletion(where, counting, send), !cascades);
  markRemoved(instance);
  if (cascades) return result;
  return call.model.sequelize.getDialect() === 'postgres' ? [] : instance;
}

export async function runBulkDelete(
  call: WriteCall,
  where: unknown,
  options: Options,
  send: SendDelete,
): Promise<unknown> {
  if (options.truncate !== true) {
    const { count } = await writeMany(call, deletion(where, options, send), options.limit || undefined);
    return count;
  }
  const table = new Table(call.model, options);
  await checkTruncate(call, table);
  return sendChecked(call, table, () => send(where, options));
}
