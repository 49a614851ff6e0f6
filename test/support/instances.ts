import { Model } from 'sequelize';

/** All that a program can tell of an instance. Lists of entries keep the order of the keys. */
export function stateOf(row) {
  if (Array.isArray(row)) return row.map(stateOf);
  if (!(row instanceof Model)) return row;
  const entriesOf = (object) => Object.entries(object).map(([key, value]) => [key, stateOf(value)]);
  const { _options: options, dataValues, _previousDataValues: previous, ...own } = row;
  return {
    model: row.constructor.name,
    own: entriesOf(own),
    values: entriesOf(dataValues),
    previous: entriesOf(previous),
    sharesValues: previous === dataValues,
    options: [Object.keys(options), options.attributes, options.includeNames, options.raw],
    changed: [row.changed(), row.previous()],
    plain: row.get({ plain: true }),
    json: JSON.stringify(row),
  };
}
