import type { ModelColumn } from '../../sequelize/model-schema.js';
import { asHeaderJson } from '../headers.js';
import { allowsNull } from '../models.js';
import { shownName } from '../names.js';
import { refuseOthers } from '../query/plan.js';
import type { Surface } from '../surface.js';
import { announce, rootSurface, type Action, type Exchange } from './exchange.js';

function heading({ site: { router }, base }: Exchange, { schema }: Surface): object {
  const path = `${base}${router.prefix}/${encodeURIComponent(router.heads.get(schema)!.text)}`;
  return { name: schema.name, tableName: schema.model.tableName, path };
}

const describeColumn = (column: ModelColumn): object => ({
  type: column.type.label,
  ...(!allowsNull(column) && { allowNull: false }),
  ...(column.primary && { primaryKey: true }),
  ...(column.attribute.autoIncrement && { autoIncrement: true }),
  ...(column.type.values && { values: column.type.values }),
});

export const index: Action = (exchange) =>
  exchange.outlook.settle(() => {
    const { site, outlook, call } = exchange;
    refuseOthers(call.query, []);
    const surfaces = site.resources.exposed.map(({ model }) => outlook.surface(model));
    return surfaces.filter(({ readable }) => readable).map((surface) => heading(exchange, surface));
  });

export const describe: Action = (exchange) =>
  exchange.outlook.settle(() => {
    const { site, call, headers } = exchange;
    const surface = rootSurface(exchange);
    refuseOthers(call.query, []);
    announce(exchange, surface);
    const associations = surface.children.map(({ via, schema }) => [
      shownName(surface.model, via!.name),
      { type: via!.association.associationType, model: schema.name },
    ]);
    const data = {
      ...heading(exchange, surface),
      attributes: Object.fromEntries(
        surface.columns.map((column) => [shownName(surface.model, column.name), describeColumn(column)]),
      ),
      associations: Object.fromEntries(associations) as object,
      scopes: site.resources.scopes(surface.schema),
    };
    headers['sequelize-admin'] = asHeaderJson(site.envelope ? { status: 'success', data } : data);
    return data;
  });
