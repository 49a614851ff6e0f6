import type { ModelColumn } from '../../sequelize/models/model-schema.js';
import { asHeaderJson } from '../headers.js';
import { allowsNull } from '../models.js';
import { shownName } from '../names.js';
import { refuseOthers } from '../query/parsed-query.js';
import type { ExposedModel } from '../exposed-model.js';
import { announce, exposedRoot, type Action, type ApiRequest } from './request.js';

function heading({ api: { router }, base }: ApiRequest, { schema }: ExposedModel): object {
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

export const index: Action = (request) =>
  request.access.settle(() => {
    const { api, access, call } = request;
    refuseOthers(call.query, []);
    const surfaces = api.resources.exposed.map(({ model }) => access.exposed(model));
    return surfaces.filter(({ readable }) => readable).map((exposed) => heading(request, exposed));
  });

export const describe: Action = (request) =>
  request.access.settle(() => {
    const { api, call, headers } = request;
    const exposed = exposedRoot(request);
    refuseOthers(call.query, []);
    announce(request, exposed);
    const associations = exposed.children.map(({ via, schema }) => [
      shownName(exposed.model, via!.name),
      { type: via!.association.associationType, model: schema.name },
    ]);
    const data = {
      ...heading(request, exposed),
      attributes: Object.fromEntries(
        exposed.columns.map((column) => [shownName(exposed.model, column.name), describeColumn(column)]),
      ),
      associations: Object.fromEntries(associations) as object,
      scopes: api.resources.scopes(exposed.schema),
    };
    headers['sequelize-admin'] = asHeaderJson(api.envelope ? { status: 'success', data } : data);
    return data;
  });
