import { Sql } from '../../../sql/sql.js';
import { hasCascadeHooks } from '../../internals/index.js';
import { isTruncate } from '../../pipeline/statement.js';
import { markRemoved } from '../../redact/loaded.js';
import { checkTruncate } from '../decide/truncate.js';
import { sendChecked, type Sending, type Write } from '../enforce.js';
import { writeOfMany, writeOfOne } from './stored-rows.js';

const DELETION = {
  values: new Map<string, unknown>(),
  argumentsFor: () => ({}),
  count: (result: unknown) => (typeof result === 'number' ? result : 0),
};

export function deleteOf(sending: Sending): Write {
  const { model } = sending.call;
  const { instance, options } = sending.statement;
  // With cascade hooks Sequelize deletes the children first, and passes them the options.
  const cascades = hasCascadeHooks(model);
  return writeOfOne(sending, {
    ...DELETION,
    options: cascades ? options : { ...options, type: 'BULKDELETE' },
    locksFirst: cascades,
    finish([outcome]) {
      markRemoved(instance!);
      if (cascades) return outcome!.result;
      return Sql.of(model.sequelize).dialect.returnsRows ? [] : instance;
    },
  });
}

export function bulkDeleteOf(sending: Sending): Write {
  const { call, statement } = sending;
  const { options } = statement;
  if (!isTruncate(statement)) return writeOfMany(sending, { ...DELETION, options }, (_, count) => count);
  return {
    model: call.model,
    options,
    async decide(table) {
      await checkTruncate(call, table);
      return { send: async (inside) => ({ result: await sendChecked(sending, inside) }) };
    },
  };
}
