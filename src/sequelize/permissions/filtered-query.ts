import type { Model, ModelStatic } from 'sequelize';
import type { Schema } from '../../core/conditions/schema.js';
import { AccessControlError } from '../../core/errors.js';
import { hasGrant, refuse, type Decision } from '../../core/policy/decision.js';
import { eachLayer, mapLayers } from '../../core/policy/layers.js';
import { isWriteAction } from '../../core/policy/rule.js';
import { View } from '../../core/policy/view.js';
import { filterQueryByNames } from '../rewrite/filter-query-by-names.js';
import { checkQueryKeys, filterQuery } from '../rewrite/filter-query.js';
import { resolveNames } from '../rewrite/include-names.js';
import { QueryNode } from '../rewrite/query-node.js';
import { isModel, type ModelClass, type Options } from '../internals/index.js';
import { schemaOf, type ModelSchema } from '../models/model-schema.js';
import type { Actor } from '../../runtime/actor.js';
import { Decided, DECIDED } from './decided.js';
import type { AccessRequest } from '../../core/permissions/access-request.js';
import { intersect } from '../../core/permissions/summary.js';

export interface QueryFilterOptions {
  /** Says that the first argument is find options, not data. */
  query: true;
  /** By default, the resource's model where a guard is installed. */
  model?: ModelStatic<Model>;
  /** Throw on a selected field or include that is never readable, where it would otherwise be dropped. */
  strict?: boolean;
}

/** An action such as `list` is a way of reading, which denies on `read` still limit. A right to write is none. */
function asReading(request: AccessRequest, asked: Decision, schema: Schema): Decision {
  const own = request.summary.schema;
  if (own && own.name !== schema.name)
    throw new AccessControlError(`This permission is for ${own.name}, and the query for ${schema.name}.`);
  if (asked.action === 'read' && asked.resource.toLowerCase() === schema.name.toLowerCase()) return asked;
  const reading = request.decider.decide('read', schema.name, schema);
  if (!isWriteAction(asked.action))
    return mapLayers(asked, (own, layer) => ({
      ...own,
      denies: [...own.denies, ...eachLayer(reading)[layer]!.denies],
    }));
  if (!hasGrant(reading)) throw refuse(reading, request.decider.subject);
  return intersect(reading, asked);
}

/** A copy of find options that asks only for what a permission allows. */
export function filteredQuery(
  request: AccessRequest,
  actor: Actor,
  query: unknown,
  { model: given, strict }: QueryFilterOptions,
): Options {
  checkQueryKeys(query);
  if (given !== undefined && !isModel(given))
    throw new AccessControlError('The model of a query filter is a Sequelize model.');
  const { decider, summary } = request;
  const model =
    ((given ?? request.model) as ModelClass | undefined) ?? (summary.schema as ModelSchema | undefined)?.model;
  const catalog = model && decider.subject.policy.catalogs.find((candidate) => candidate.covers(schemaOf(model)));
  const asked = request.validated(request.decision(model && schemaOf(model)));
  if (!hasGrant(asked)) throw refuse(asked, decider.subject);
  const settings = {
    strict: strict ?? catalog?.settings.strict ?? false,
    trustsSql: catalog?.settings.trustsSql ?? false,
  };
  if (!model) return filterQueryByNames(query, decider, asked, settings.strict);
  const root = QueryNode.root(View.of(decider, asReading(request, asked, schemaOf(model))), model);
  if (!catalog) return filterQuery(query, root, settings, false);
  const decided = { [DECIDED]: new Decided(actor, root) };
  decider.metPromise = false;
  try {
    return { ...filterQuery(query, root, settings, true), ...decided };
  } catch (error) {
    if (!decider.metPromise) throw error;
    // An include has an asynchronous condition. The guard can wait for it, and does all the rest when the query runs.
    return { ...resolveNames(query, model), ...decided };
  }
}
