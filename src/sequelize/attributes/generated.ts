import type { Dictionary } from '../../core/support.js';
import { dialectOf } from '../../sql/dialects.js';
import { schemaOf } from '../models/model-schema.js';
import { updatedOnDuplicate } from '../pipeline/effect.js';
import type { Step } from '../pipeline/pipeline.js';
import { modelOf } from '../pipeline/statement.js';
import { asksForNumber, serialOf, takingNumber } from '../stored-rows/new-keys.js';
import { rulesOf } from './rules.js';
import { breach } from './write-once.js';

/** Sees to it that a new instance gets the number of its row, whatever it held before. */
const takeNumber: Step = (statement, proceed) => {
  const { instance, record } = statement;
  const serial = instance && record && serialOf(schemaOf(instance.constructor));
  if (!serial || !(serial.generated || instance.dataValues[serial.name])) return proceed(statement);
  const dialect = dialectOf(instance.constructor.sequelize);
  if (!dialect || dialect.returnsRows || !asksForNumber(record[serial.field], dialect)) return proceed(statement);
  return takingNumber(instance, serial, () => proceed(statement));
};

/** Takes the columns that the database computes out of a statement. */
export const dropGenerated: Step = (statement, proceed) => {
  const model = modelOf(statement);
  const generated = model && rulesOf(model)?.generated;
  if (!generated?.length) return takeNumber(statement, proceed);
  const { record, records, values, amounts, instance, options } = statement;
  const added = generated.filter(({ field }) => amounts && field in amounts);
  if (added.length > 0)
    throw breach(
      model!.name,
      added.map((column) => [column, 'generated', null]),
      instance,
    );
  const fields = generated.map(({ field }) => field);
  const without = (row: Dictionary): Dictionary =>
    Object.fromEntries(Object.entries(row).filter(([field]) => !fields.includes(field)));
  const updateOnDuplicate = updatedOnDuplicate(statement)?.filter((field) => !fields.includes(field));
  const rest = {
    ...statement,
    record: record && without(record),
    records: records?.map(without),
    values: values && without(values),
    options: updateOnDuplicate ? { ...options, updateOnDuplicate } : options,
  };
  return takeNumber(rest, proceed);
};
