import type { Method } from '../../pipeline/statement.js';
import type { Sending, Write } from '../enforce.js';
import type { Kind } from '../hook-types.js';
import { bulkDeleteOf, deleteOf } from './delete.js';
import { bulkInsertOf } from './bulk-insert.js';
import { insertOf } from './insert.js';
import { bulkUpdateOf, incrementOf, updateOf } from './update.js';
import { bulkUpsertsOf, isFreeUpsert, upsertOf } from './upsert.js';

/** The kinds of call that may end in each method of the query interface. */
export const KINDS: Record<Method, readonly Kind[]> = {
  insert: ['create'],
  bulkInsert: ['create'],
  upsert: ['upsert'],
  update: ['update', 'delete', 'restore'],
  bulkUpdate: ['update', 'delete', 'restore'],
  increment: ['update'],
  decrement: ['update'],
  delete: ['delete'],
  bulkDelete: ['delete'],
};

/** The writes that a statement asks for. The result of the last is the statement's. */
export function writesOf(sending: Sending): readonly Write[] {
  const { call, statement } = sending;
  switch (statement.method) {
    case 'insert':
      return [insertOf(sending)];
    case 'bulkInsert': {
      const { updateOnDuplicate, model } = statement.options;
      // Nested rows need the key of the row that their parent has met, which a bulk statement does not report.
      const isOneStatement = !updateOnDuplicate || (isFreeUpsert(call, model!) && call.group.parents.size === 0);
      return isOneStatement ? [bulkInsertOf(sending)] : bulkUpsertsOf(sending);
    }
    case 'upsert':
      return [upsertOf(sending)];
    case 'update':
      return [updateOf(sending)];
    case 'bulkUpdate':
      return [bulkUpdateOf(sending)];
    case 'increment':
    case 'decrement':
      return [incrementOf(sending)];
    case 'delete':
      return [deleteOf(sending)];
    case 'bulkDelete':
      return [bulkDeleteOf(sending)];
  }
}
