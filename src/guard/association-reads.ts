import { currentScope } from '../access/scope.js';
import { keyOf } from '../access/table.js';
import { TRUE, type Condition } from '../conditions/condition.js';
import { ForbiddenError } from '../errors.js';
import { Decider } from '../policy/decider.js';
import { isOffered } from '../policy/decision.js';
import { openDecision, readDecision, View } from '../policy/view.js';
import { factsOf } from '../redact/loaded.js';
import { checkAttributes } from '../rewrite/attributes.js';
import { checkWhere } from '../rewrite/expressions.js';
import { checkFindOptions } from '../rewrite/find-options.js';
import { QueryNode, type Anchor } from '../rewrite/query-node.js';
import { References } from '../rewrite/references.js';
import { SEPARATE } from '../rewrite/statement.js';
import type { Association, Instance, Options } from '../sequelize/internals.js';
import { relationOf, type ModelRelation } from '../sequelize/model-schema.js';
import { placeAt, render, type Place } from '../sql/render.js';
import { isArray, toArray } from '../support.js';
import { enter, type Entry } from './installation.js';
import { MixinCall } from './mixin-call.js';
import { Handoff, ReadCall, refuse, runAs } from './reads.js';
import { WriteCall } from './write-call.js';

type Get = (this: Association, sources: Instance | Instance[], options?: Options) => Promise<unknown>;

/** The instance as Sequelize's association code needs it: with the key that the actor may not read. */
export function withHandle(instance: Instance, { key }: ModelRelation): Instance {
  const handles = factsOf(instance)?.handles;
  if (!handles?.has(key.name) || instance._changed.has(key.name)) return instance;
  return Object.create(instance, {
    dataValues: { value: { ...instance.dataValues, [key.name]: handles.get(key.name) } },
  }) as Instance;
}

/** For a separate include, the database has just answered for each parent. */
function belowLoaded(parents: readonly Instance[], { key, targetKey, target }: ModelRelation): Anchor {
  const parent = (condition: Condition, place: Place): string => {
    const passing = parents.filter((instance) => factsOf(instance)?.sight?.holds(condition));
    return place.sql.keyIn(
      [targetKey],
      passing.map(({ dataValues }) => [dataValues[key.name]]),
      (column) => place.column(column),
    );
  };
  return { alias: target.name, parent };
}

/** For a getter, the instance proves nothing: its stored row is tested, and with `linked` the link to it as well. */
function belowStored(sources: readonly Instance[], relation: ModelRelation, above: View, linked: boolean): Anchor {
  const { constructor: model } = sources[0]!;
  const keys = sources.map(keyOf);
  const parent = (condition: Condition, place: Place): string => {
    const { sql } = place;
    const source = placeAt(sql, model, '_source');
    const tests = [
      sql.keyIn(relation.source.primaryKey, keys, (column) => source.column(column)),
      render(condition, source),
    ];
    const joined = relation.link
      ? sql.stored(sources[0]!.dataValues[relation.key.name], relation.key)
      : place.column(relation.targetKey);
    if (linked) tests.push(`${source.column(relation.key)} = ${joined}`);
    return `EXISTS (SELECT 1 FROM ${sql.generator.quoteTable(model.getTableName(), '_source')} WHERE ${tests.join(' AND ')})`;
  };
  return {
    alias: relation.target.name,
    parent,
    ...((linked || above.rows !== TRUE) && { extra: (place: Place) => parent(above.rows, place) }),
  };
}

/**
 * A getter sees what an include would. Where there is no row to include from, or Sequelize reads the rows only to
 * change them, the target's own rules decide alone.
 */
function rootFor(
  decider: Decider,
  relation: ModelRelation,
  sources: readonly Instance[],
  internal: boolean,
): QueryNode {
  const { source, target, association } = relation;
  const reading = internal ? undefined : readDecision(decider, source);
  const stored = sources.length > 0 && source.primaryKey.length > 0 && sources.every(({ isNewRecord }) => !isNewRecord);
  const included = reading !== undefined && stored && isOffered(reading);
  const above = View.of(decider, included ? reading : openDecision('read', source));
  const view = above.child(relation);
  if (!view.possible && !internal) {
    const own = readDecision(decider, target);
    if (!isOffered(own) && above.lists(relation)) throw refuse(own, decider.subject);
    throw new ForbiddenError('no grant opens this association. Add it to the attributes of a grant.', {
      action: 'read',
      resource: source.name,
      fields: [relation.name],
    });
  }
  const anchor = included
    ? belowStored(sources, relation, above, view.byPath || sources.length > 1)
    : { alias: target.name };
  return QueryNode.root(view, association.target, anchor);
}

/** Marks the getter call inside `hasX()`, whose raw rows Sequelize compares by key. */
class Comparing {}

export const guardGet = (original: Get): Get =>
  function get(given, options) {
    const relation = relationOf(this);
    const { call: outer, actor } = currentScope();
    const separate = options?.[SEPARATE];
    if (
      outer instanceof ReadCall &&
      separate instanceof QueryNode &&
      isArray(given) &&
      separate.relation === relation
    ) {
      separate.anchor = belowLoaded(given, relation);
      const references = separate.references ?? outer.references.forStatement(separate);
      const handoff = new Handoff(references, { keys: [relation.targetKey], later: outer.handling.later });
      return runAs(actor!, handoff, () => original.call(this, given, options));
    }

    const checked = async (entry: Entry): Promise<unknown> => {
      const sources = (toArray(given) as Instance[]).map((instance) => withHandle(instance, relation));
      const internal =
        (outer instanceof MixinCall && outer.relation === relation) ||
        (outer instanceof WriteCall && outer.kind === 'delete');
      const keepsKeys = internal || outer instanceof Comparing;
      const decider = new Decider(entry.subject);
      const strict = !keepsKeys && Boolean(entry.options.strict ?? entry.installation.settings.strict);
      const { references, prepared } = await decider.settle(() => {
        const root = rootFor(decider, relation, sources, internal);
        const own = new References(root, { ...entry.installation.settings, strict });
        const { model, instance, joinTableAttributes, through, ...rest } = entry.options;
        if (internal) delete rest.where;
        checkFindOptions(rest, own);
        return {
          references: own,
          prepared: { ...rest, ...(relation.link && checkLinkOptions(entry.options, root.child(relation.link), own)) },
        };
      });
      const later: (() => void)[] = [];
      const handoff = new Handoff(references, { keepsKeys, later, keys: isArray(given) ? [relation.targetKey] : [] });
      const result = await runAs(entry.actor, handoff, () =>
        original.call(this, isArray(given) ? sources : sources[0]!, prepared),
      );
      for (const work of later) work();
      return result;
    };
    return enter(this.target, options, { plain: (plain) => original.call(this, given, plain), checked });
  };

function checkLinkOptions({ joinTableAttributes, through }: Options, link: QueryNode, references: References): Options {
  const { where, paranoid } = (through ?? {}) as Options;
  references.joined.push(link);
  return {
    joinTableAttributes: joinTableAttributes ? checkAttributes(joinTableAttributes, link, references) : undefined,
    through: { paranoid, where: checkWhere(where, { references, node: link, early: true }) },
  };
}

type Has = (this: Association, source: Instance, targets: unknown, options?: Options) => Promise<unknown>;

export const guardHas = (original: Has): Has =>
  function has(source, targets, given) {
    const plain = (options?: Options): Promise<unknown> => original.call(this, source, targets, options);
    return enter(this.target, given, {
      plain,
      checked: ({ actor, options }) => runAs(actor, new Comparing(), () => plain(options)),
    });
  };
