import { Op } from 'sequelize';
import { keyOf } from '../../stored-rows/keys.js';
import { Table } from '../../stored-rows/table.js';
import { TRUE, type Condition } from '../../../core/conditions/condition.js';
import { ForbiddenError } from '../../../core/errors.js';
import { allowedRows, hasGrant, refuse, type Decision } from '../../../core/policy/decision.js';
import { ALL_FIELDS, NO_FIELDS } from '../../../core/policy/fields.js';
import { commonDecision } from '../../../core/policy/layers.js';
import { openDecision } from '../../../core/policy/view.js';
import { isInstance, type Association, type Instance, type Options } from '../../internals/index.js';
import { ModelRelation, relationOf, type ModelSchema } from '../../models/model-schema.js';
import { isArray, isPlainObject, toArray, type Dictionary } from '../../../core/support.js';
import { withHandle } from '../../read/associations.js';
import { internalRoot } from '../../read/getter-root.js';
import { fieldChange, inLayer, linkChange, nestedChange, type Change } from '../collect/changes.js';
import { grantsAccess } from '../collect/links.js';
import { AssociationCall } from '../association-call.js';
import type { Intent } from '../decide/intent.js';
import { checkIntent, refuseIntent } from '../early-refusals.js';
import { outOfReach } from '../decide/refusals.js';
import { decideStoredRows } from '../decide/stored-rows.js';
import { runsHooks } from '../hook-types.js';
import { enterWrite, type WriteEntry } from '../group-call.js';

/** The joining rows whose target the actor may read. */
function toReadableTargets({ group, relation }: AssociationCall, layer: number): Condition {
  const { toTarget, targetKey } = relation.association;
  // Sequelize's own association to the target knows nothing of a custom target key.
  const step = new ModelRelation(Object.create(toTarget!, { targetKey: { value: targetKey } }) as Association);
  return {
    kind: 'related',
    relation: step,
    condition: allowedRows(group.decideLayer(layer, 'read', relation.target), false),
    fallback: false,
  };
}

/** The columns of the joining rows that the caller fills, for all targets or on one of them. */
function linkColumns({ relation, entry }: AssociationCall, targets: unknown): string[] {
  const { name, target } = relation.link!;
  const sources = [
    entry.options.through,
    ...toArray(targets).map((item) => (isInstance(item) ? (item as unknown as Dictionary)[name] : undefined)),
  ];
  const keys = sources.flatMap((source) =>
    typeof source === 'object' && source !== null && !isInstance(source) ? Object.keys(source) : [],
  );
  return [...new Set(keys.map((key) => key.split('.')[0]!))].filter((key) => target.members().includes(key));
}

/** Whether a layer changes the links by a path in its grants on the source. If not, its rules on the through model decide. */
function linksByPath(call: AssociationCall, layer: number, change: Change): boolean {
  const { group, relation } = call;
  const { link, source } = relation;
  const through = link!.target;
  const hasOwnRules = ['create', 'update', 'delete'].some(
    (action) => group.decider.decideLayer(layer, { action, resource: through.name, schema: through }).grants.length > 0,
  );
  const { grants } = group.decideLayer(layer, 'update', source);
  if (hasOwnRules && !grants.some((grant) => grant.rule && change.listedBy(grant))) return false;
  if (!grantsAccess(call, through)) return true;
  if (hasOwnRules) return false;
  throw new ForbiddenError(
    `a rule's condition depends on ${through.name}, so its rows change only under grants on ${through.name}. Grant create and delete on ${through.name}.`,
    {
      action: 'update',
      resource: source.name,
      fields: [relation.name],
    },
  );
}

/**
 * Links that the policy does not name are changed by whoever may update the source's association and read the target.
 * Returns what must then be checked on the source; undefined where the through model's own rules decide.
 */
function planLinks(call: AssociationCall, row: Instance, targets: unknown): Intent | undefined {
  const { group, relation, entry } = call;
  const { link, source } = relation;
  const through = link!.target;
  if (!group.decider.rules.isUnnamed(through)) return undefined;
  const hops = [{ relation, byName: true }];
  const { layers } = group.decider;
  const byPath = layers.filter((layer) => linksByPath(call, layer, nestedChange(hops)));
  if (byPath.length === 0) return undefined;
  const onPaths = (action: string, schema: ModelSchema): Decision =>
    commonDecision(
      layers.map((layer) =>
        byPath.includes(layer) ? group.decideLayer(layer, action, schema) : openDecision(action, schema),
      ),
    );
  const decision = onPaths('update', source);
  if (!hasGrant(decision)) throw refuseIntent(group.decider, { decision, changes: [nestedChange(hops)] }, row);
  const reading = onPaths('read', relation.target);
  if (!hasGrant(reading)) throw refuse(reading, entry.subject);
  const columns = linkColumns(call, targets).map((name) =>
    linkChange(hops, { relation: link!, byName: true }, fieldChange(through, name)),
  );
  const changes = byPath.flatMap((layer) => [nestedChange(hops), ...columns].map((change) => inLayer(layer, change)));
  const intent = { decision, changes };
  checkIntent(group.decider, intent, row);
  for (const layer of byPath) {
    const where = toReadableTargets(call, layer);
    group.permit(through, layer, (action) => ({
      where,
      check: where,
      fields: action === 'read' ? NO_FIELDS : ALL_FIELDS,
    }));
  }
  group.view(source);
  return intent;
}

/** The links are found by the source key that the instance holds, so the row that is checked must be stored under it. */
async function checkSource(call: AssociationCall, intent: Intent, source: Instance, options: Options): Promise<void> {
  const table = new Table(source.constructor, options);
  const key = keyOf(source);
  // The source is not written, so it is not locked.
  await decideStoredRows(call.group, table, { intents: [intent], values: new Map(), target: { key } }, false);
  const { name, field, primary } = call.relation.key;
  if (primary) return;
  const where = { [field]: { [Op.eq]: source.dataValues[name] ?? null } };
  if ((await table.find({ keys: [key], where, questions: [] })).length === 0)
    throw outOfReach(intent.decision, intent.changes);
}

/** What the statements of an association method may need, besides what is decided before the first of them. */
function linkDecisions({ group, relation }: AssociationCall, method: string): Decision[] {
  const { link, source, isBelongsTo } = relation;
  if (link)
    return (method === 'set' ? ['create', 'delete'] : ['create']).map((action) => group.decide(action, link.target));
  return isBelongsTo ? [group.decide('update', source)] : [];
}

/** Beside the joining rows that they create, `set` deletes others, and both it and `add` may change some. */
function expectLinkChanges(call: AssociationCall, method: string, targets: unknown): void {
  const schema = call.relation.link!.target;
  const changesLinks = method === 'set' || (method === 'add' && linkColumns(call, targets).length > 0);
  if (changesLinks) call.group.expected.push({ schema, fields: schema.stored().map(({ field }) => field) });
}

/** `set` and `remove` leave the links that the actor cannot see, so a hook must be able to see them all. */
function requireAllLinks({ group, relation, entry }: AssociationCall, followsTargets: boolean): void {
  const { link, target } = relation;
  const links = link ? group.view(followsTargets ? target : link.target) : internalRoot(group.decider, relation).view;
  if (links.rows !== TRUE) entry.hookQuery!.refuse(links.schema!.name);
}

type Write = (this: Association, source: Instance, subject: unknown, options?: Options | string[]) => Promise<unknown>;

/** `set`, `add`, `remove` and `create`. The writes that they make are checked one by one, and stand or fall together. */
export const guardLinkWrite =
  (method: string) =>
  (original: Write): Write =>
    function write(source, subject, given) {
      const relation = relationOf(this);
      const options = isArray(given) ? { fields: given } : given;
      const checked = async (entry: WriteEntry): Promise<unknown> => {
        const call = new AssociationCall(entry, relation);
        const intent =
          relation.link && method !== 'create' ? await call.settle(() => planLinks(call, source, subject)) : undefined;
        if (entry.hookQuery && (method === 'set' || method === 'remove'))
          await call.settle(() => requireAllLinks(call, intent !== undefined));
        const standIn =
          relation.isBelongsTo || (relation.link && method === 'create') ? source : withHandle(source, relation);
        const single = method === 'create' && !relation.link && !relation.isBelongsTo;
        if (method === 'set' || (method === 'create' && !single) || (method === 'add' && relation.link))
          call.group.laterDecisions ??= () => linkDecisions(call, method);
        if (relation.link) expectLinkChanges(call, method, subject);
        // Sequelize adds the association's keys to the values that it is given.
        const input = method === 'create' && isPlainObject(subject) ? { ...subject } : subject;
        if (intent && entry.isDry) call.checkSource = () => checkSource(call, intent, standIn, entry.options);
        // The after-hooks of its one row wait for this call, and must still run before the commit.
        const atomic = !single || runsHooks(this.target, 'create', entry.options);
        const result = await call.run(atomic, async (inside) => {
          if (intent) await checkSource(call, intent, standIn, inside);
          return original.call(this, standIn, input, inside);
        });
        return result === standIn ? source : result;
      };
      return enterWrite(this.target, options, {
        action: method === 'create' ? 'create' : 'update',
        association: this,
        unchecked: (own) => original.call(this, source, subject, own),
        checked,
      });
    };
