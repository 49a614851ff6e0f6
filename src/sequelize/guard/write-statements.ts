/** The policy's step in the write pipeline, which finds the guarded call that a statement belongs to. */
import { currentScope } from '../../runtime/scope.js';
import { dropAnswers } from '../redact/abilities.js';
import { noteRefill } from '../redact/attached.js';
import { shieldUnchecked } from '../templates/in-filters.js';
import { hasTemplates } from '../templates/template.js';
import { isInstance, type ModelClass } from '../internals/index.js';
import { schemaOf } from '../models/model-schema.js';
import { isArray } from '../../core/support.js';
import type { Installation } from './installation.js';
import { pipelineOf } from '../pipeline/pipeline.js';
import { modelOf, type Method, type Statement } from '../pipeline/statement.js';
import { enforce, type Sending } from '../write/enforce.js';
import { KINDS, writesOf } from '../write/send/writes.js';
import type { WriteCall } from '../write/write-call.js';
import { refuseUnchecked } from './unchecked-statements.js';

/** The `where` of a bulk write, in which no template of a scope or a hook can fail on a row that the actor may not read. */
function shielded(statement: Statement, call: WriteCall): Statement {
  if (!hasTemplates() || call.instance || call.kind === 'upsert' || call.kind === 'create') return statement;
  return { ...statement, where: shieldUnchecked(statement.where, call.references.root, call.references) };
}

/** Whether the statement is one that Sequelize has made of this call. */
function isOwnStatement(call: WriteCall, { method, instance }: Statement, model: ModelClass): boolean {
  if (!KINDS[method].includes(call.kind)) return false;
  return method === 'bulkInsert' || (schemaOf(model) === call.schema && (!instance || instance === call.instance));
}

async function enforceAll(sending: Sending): Promise<unknown> {
  let result: unknown;
  for (const write of writesOf(sending)) result = await enforce(sending.call, write);
  return result;
}

/** On PostgreSQL, these put every column of the table on their instance. */
const REFILLING: readonly Method[] = ['upsert', 'increment', 'decrement'];

export function guardWrites(installation: Installation): void {
  pipelineOf(installation.database).policy = (statement, proceed) => {
    const { call, isCheckedSql } = currentScope();
    if (isCheckedSql) return proceed(statement);
    const { method, instance, options } = statement;
    if (REFILLING.includes(method) || isArray(options.returning))
      [options.instance, instance].filter(isInstance).forEach(noteRefill);
    if (call?.type === 'reported') return call.send(statement, proceed);
    const model = modelOf(statement);
    if (model && call?.type === 'write' && isOwnStatement(call, statement, model))
      return enforceAll({ call, statement: shielded(statement, call), proceed });
    const refused = refuseUnchecked(installation, { method, model, options }, () => proceed(statement));
    if (!refused && isInstance(instance)) dropAnswers(instance.dataValues);
    return refused ?? proceed(statement);
  };
}
