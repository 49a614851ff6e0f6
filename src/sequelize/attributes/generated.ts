import type { Dictionary } from '../../core/support.js';
import { updatedOnDuplicate } from '../pipeline/effect.js';
import type { Step } from '../pipeline/pipeline.js';
import { modelOf } from '../pipeline/statement.js';
import { rulesOf } from './rules.js';
import { breach } from './write-once.js';

/** Takes the columns that the database computes out of a statement. */
export const dropGenerated: Step = (statement, proceed) => {
  const model = modelOf(statement);
  const generated = model && rulesOf(model)?.generated;
  if (!generated?.length) return proceed(statement);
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
  return proceed({
    ...statement,
    record: record && without(record),
    records: records?.map(without),
    values: values && without(values),
    options: updateOnDuplicate ? { ...options, updateOnDuplicate } : options,
  });
};
