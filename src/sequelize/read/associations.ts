import { QueryTypes } from 'sequelize';
import { SYSTEM } from '../../runtime/actor.js';
import { currentScope, runAs } from '../../runtime/scope.js';
import { redactionOf } from '../redact/loaded.js';
import { checkAttributes } from '../rewrite/attributes.js';
import { checkWhere } from '../rewrite/filters.js';
import { checkFindOptions } from '../rewrite/find-options.js';
import { QueryNode } from '../rewrite/query-node.js';
import { References } from '../rewrite/references.js';
import { SEPARATE } from '../rewrite/guarded-select.js';
import type { Association, Instance, Options } from '../internals/index.js';
import { changedNamesOf } from '../internals/private-members.js';
import { relationOf, type ModelRelation } from '../models/model-schema.js';

import { isArray, toArray } from '../../core/support.js';
import { belowLoaded, getterRoot, internalRoot, viewOfLostSource } from './getter-root.js';
import { enter } from '../guard/enter.js';
import { checkInput, settingsFor } from '../hooks/hook-query.js';
import { deciderFor, type Entry } from '../guard/entry.js';
import { CheckedRead } from './read-call.js';

type Get = (this: Association, sources: Instance | Instance[], options?: Options) => Promise<unknown>;

/** The instance as Sequelize's association code needs it: with the key that the actor may not read. */
export function withHandle(instance: Instance, { key }: ModelRelation): Instance {
  const handles = redactionOf(instance)?.handles;
  if (!handles?.has(key.name) || changedNamesOf(instance).has(key.name)) return instance;
  return Object.create(instance, {
    dataValues: { value: { ...instance.dataValues, [key.name]: handles.get(key.name) } },
  }) as Instance;
}

export const guardGet = (original: Get): Get =>
  function get(given, options) {
    const relation = relationOf(this);
    const { call: outer, actor } = currentScope();
    const separate = options?.[SEPARATE];
    if (outer?.type === 'read' && separate instanceof QueryNode && isArray(given) && separate.relation === relation) {
      separate.anchor = belowLoaded(given, relation);
      const references = separate.references ?? outer.references.forStatement(separate);
      const checkedRead = new CheckedRead(references, { keys: [relation.targetKey], later: outer.later });
      return runAs(actor!, checkedRead, () => original.call(this, given, options));
    }

    const checked = async (own: Entry): Promise<unknown> => {
      // A dry run comes here in another scope than the getter was called in.
      const { call: outer, hook } = currentScope();
      const sources = (toArray(given) as Instance[]).map((instance) => withHandle(instance, relation));
      // A cascade with hooks must find every child. Each is then deleted under its own rules, which need no right to read.
      if (outer?.type === 'write' && outer.instance === given && own.options.type === QueryTypes.DELETE && !hook) {
        const all = { ...own.options, actor: SYSTEM, ...(own.isDry && { hooks: false }) };
        return SYSTEM.run(() => original.call(this, sources[0]!, all));
      }
      const internal = outer?.type === 'association' && outer.relation === relation;
      const keepsKeys = internal || outer?.type === 'key-comparison';
      const entry = outer?.type === 'key-comparison' ? { ...own, hookQuery: outer.hookQuery } : own;
      const decider = deciderFor(entry);
      const seen = internal ? undefined : viewOfLostSource(decider, relation, sources);
      const strict = !keepsKeys && Boolean(entry.options.strict ?? entry.installation.settings.strict);
      const check = (): { references: References; prepared: Options } => {
        const root = internal ? internalRoot(decider, relation) : getterRoot(decider, relation, sources, seen);
        const settings = internal ? { ...entry.installation.settings, strict } : settingsFor(entry, strict);
        const references = new References(root, settings);
        const { model, instance, joinTableAttributes, through, ...rest } = entry.options;
        if (internal) delete rest.where;
        checkFindOptions(rest, references);
        const linkOptions = relation.link && checkLinkOptions(entry.options, root.child(relation.link), references);
        return { references, prepared: { ...rest, ...linkOptions } };
      };
      const { references, prepared } = await decider.settle(() => (internal ? check() : checkInput(entry, check)));
      const later: (() => void)[] = [];
      const keys = isArray(given) ? [relation.targetKey] : [];
      const checkedRead = new CheckedRead(references, { keepsKeys, later, keys });
      const result = await runAs(entry.actor, checkedRead, () =>
        original.call(this, isArray(given) ? sources : sources[0]!, prepared),
      );
      for (const work of later) work();
      return result;
    };
    return enter(this.target, options, {
      action: 'read',
      association: this,
      isBatch: isArray(given),
      unchecked: (own) => original.call(this, given, own),
      checked,
    });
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
    const unchecked = (options?: Options): Promise<unknown> => original.call(this, source, targets, options);
    return enter(this.target, given, {
      action: 'read',
      association: this,
      unchecked,
      checked: ({ actor, options, hookQuery }) =>
        runAs(actor, { type: 'key-comparison', hookQuery }, () => unchecked(options)),
    });
  };
