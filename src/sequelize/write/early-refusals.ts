/** A write that is allowed on no row is refused before any row is looked at. Its message waits until one has been. */
import { ForbiddenError } from '../../core/errors.js';
import type { Decider } from '../../core/policy/decider.js';
import { allowedRows, hasGrant, refuse, type Applied } from '../../core/policy/decision.js';
import { isInstance, type Instance, type Options } from '../internals/index.js';
import type { ModelSchema } from '../models/model-schema.js';
import { keyOf, type Key } from '../stored-rows/keys.js';
import { Table } from '../stored-rows/table.js';
import { checkWritable, type Intent } from './decide/intent.js';
import { deniesWithMessage, messageBeforeRows, messageOfDenies, withMessage } from './decide/messages.js';

interface Waiting {
  /** The message unless one of the denies holds for the row. */
  readonly message: string | undefined;
  readonly denies: readonly Applied[];
  readonly decider: Decider;
  readonly schema: ModelSchema;
  readonly row: Instance | Key | undefined;
}

const waiting = new WeakMap<object, Waiting>();

function noted(error: ForbiddenError, decider: Decider, intent: Intent, row?: Instance | Key): ForbiddenError {
  const message = messageBeforeRows(decider, intent);
  const { action, schema } = intent.decision;
  if (action === 'create') return withMessage(error, message);
  const denies = row ? deniesWithMessage(intent) : [];
  if (message !== undefined || denies.length > 0)
    waiting.set(error, { message, denies, decider, schema: schema as ModelSchema, row });
  return error;
}

/** The refusal of an intent that has no grant. `row` is the stored row that the write names, if it names one. */
export const refuseIntent = (decider: Decider, intent: Intent, row?: Instance | Key): ForbiddenError =>
  noted(refuse(intent.decision, decider.subject), decider, intent, row);

/** Throws if the intent can succeed on no row. See `checkWritable`. */
export function checkIntent(
  decider: Decider,
  intent: Intent,
  row?: Instance,
  allGrants?: () => readonly Applied[],
): void {
  if (!hasGrant(intent.decision)) throw refuseIntent(decider, intent, row);
  try {
    checkWritable(intent, allGrants);
  } catch (error) {
    throw error instanceof ForbiddenError ? noted(error, decider, intent, row) : error;
  }
}

/** There is none unless the actor may read the row. A bulk write names no row, and sees only readable ones. */
async function messageForReader(refused: Waiting, options: Options): Promise<string | undefined> {
  const { message, denies, decider, schema, row } = refused;
  const reading = await decider.settle(() => decider.decide('read', schema.name, schema));
  if (!hasGrant(reading)) return undefined;
  if (!row) return message;
  const [stored] = await new Table(schema.model, options).find({
    keys: [isInstance(row) ? keyOf(row) : row],
    rows: allowedRows(reading, false),
    questions: denies.map(({ where }) => where),
  });
  if (!stored) return undefined;
  return messageOfDenies(denies.filter(({ where }) => stored.holds(where))) ?? message;
}

/** Throws the error of a write, with the message that waits for it if the actor may read the row. */
export async function rethrowWithMessage(error: unknown, options: Options): Promise<never> {
  const refused = waiting.get(error as object);
  if (!refused) throw error;
  waiting.delete(error as object);
  // The refusal stands, whatever keeps the row from being looked at.
  throw withMessage(error as ForbiddenError, await messageForReader(refused, options).catch(() => undefined));
}
