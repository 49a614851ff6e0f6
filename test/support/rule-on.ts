import { root } from './models.js';
import { ids } from './shop.js';

/**
 * Gives the ids of the rows that a grant with a condition allows, once SQL, `allows` and `verify` are seen to agree on
 * them. Where a deny with that condition takes other rows, as it does for an unknown value, it gives both lists.
 */
export async function selectedBy(ac, model, where, { context = {}, include = [] as unknown[] } = {}) {
  const rows = await model.findAll({ include, ...root });
  const grant = { role: 'user', action: 'read', resource: model.name };
  const under = async (grants) => {
    const actor = ac.setGrants(grants).can('user').context(context);
    const permission = actor.execute('read').sync().on(model);
    const verified = [];
    for (const row of rows) if (await permission.verify(row)) verified.push(row);
    const answers = [await model.findAll({ actor }), rows.filter((row) => permission.allows(row)), verified].map(ids);
    if (new Set(answers.map(String)).size > 1) throw new Error(`SQL, allows and verify differ: ${answers.join(' | ')}`);
    return answers[0];
  };
  const granted = await under([{ ...grant, where }]);
  const undenied = await under([grant, { ...grant, effect: 'deny', where }]);
  const denied = ids(rows).filter((id) => !undenied.includes(id));
  return String(granted) === String(denied) ? granted : { granted, denied };
}

/** Whether a write was allowed. Any other error than a refusal is thrown. */
export const isAllowed = (write: Promise<unknown>) =>
  write.then(
    () => true,
    (error) => (error.code === 'FORBIDDEN' ? false : Promise.reject(error)),
  );
