import { TRUE } from '../../core/conditions/condition.js';
import { AccessControlError, ForbiddenError, unsupported } from '../../core/errors.js';
import { checkLimit } from '../../core/limits.js';
import { whyClosed } from '../../core/policy/closed-association.js';
import { includesOf, isExpression, type Include, type Options } from '../internals/index.js';
import { expandIncludes, isLinkInclude, LINK_OPTION } from '../internals/private-members.js';
import { relationOf, type ModelColumn } from '../models/model-schema.js';
import { copyOf, isArray, isPlainObject, toArray } from '../../core/support.js';
import { replaceAdHocScopes } from './ad-hoc-scopes.js';
import { checkAttributes, checkThroughAlias } from './attributes.js';
import { hasExpression } from './expression-shapes.js';
import { checkOperand } from './expressions.js';
import { checkWhere } from './filters.js';
import { associationOf, nodeOf } from './include-nodes.js';
import { isLeakproof } from './leakproof.js';
import { checkGroup, checkOrder } from './ordering.js';
import type { QueryNode } from './query-node.js';
import { forbidden, type Position, type References } from './references.js';
import { isJunction } from './where-entries.js';

/** Marks includes that Sequelize or this library has already worked on. JSON cannot forge it. */
export const VETTED = Symbol('vetted');
const FROM_ALL = Symbol('from all');

/** What Sequelize notes on its options as it works. Hooks pass them on; set by a caller, they would bend the SQL. */
const NOTES = [
  'aliasesByTable',
  'aliasesMapping',
  'bindParam',
  'field',
  'fieldMap',
  'hasJoin',
  'includeAliases',
  'includeMap',
  'includeNames',
  'includeValidated',
  'json',
  'mapToModel',
  'originalAttributes',
  'parent',
  'prefix',
  'tableNames',
  'topModel',
  'type',
  'upsertKeys',
];

const REFUSED = ['tableAs', 'groupedLimit', LINK_OPTION];

/** Takes from any call's options what only Sequelize may set, and refuses what has no safe meaning. */
export function checkCommonOptions(options: Options, inScope = false): void {
  if (!inScope) for (const key of NOTES) if (key in options) delete options[key];
  for (const key of inScope ? [...NOTES, ...REFUSED] : REFUSED) {
    if (options[key])
      throw unsupported(
        `The option "${key}" belongs to Sequelize itself, and cannot be used under an actor. Leave it out.`,
      );
  }
  const { searchPath } = options;
  if (searchPath && (typeof searchPath !== 'string' || !/^[\w$", -]+$/.test(searchPath) || searchPath.includes('--'))) {
    throw new AccessControlError('A searchPath is a list of schema names.', 'RAW_SQL');
  }
}

/** Checks the scopes that were given as objects. The call must then run on `node.model`, which may have safe copies of them. */
export function rewriteAdHocScopes(node: QueryNode, references: References): void {
  replaceAdHocScopes(node, references, (scope) => {
    const copy = resolveIncludes({ ...scope }, node, references);
    checkTree(copy, node, references);
    return copy;
  });
}

/** Whether a `where` only compares this column with values, in ways that cannot fail. */
function testsOnly(where: unknown, column: ModelColumn, node: QueryNode): boolean {
  if (where === undefined || where === null) return true;
  if (isArray(where)) return where.every((part) => testsOnly(part, column, node));
  if (!isPlainObject(where)) return false;
  const setting = { dialect: node.sql.dialect, isWrite: false, typeOfColumn: () => undefined };
  return Reflect.ownKeys(where).every((key) => {
    const part = (where as Options)[key];
    if (typeof key !== 'string') return isJunction(key) && testsOnly(part, column, node);
    return (
      (key === column.name || key === column.field) && !hasExpression(part) && isLeakproof(part, column.type, setting)
    );
  });
}

/** Whether an include of something that is never readable stays. Dropping one that filters would widen the result. */
function keepsUnreadable(include: Include, node: QueryNode, references: References): boolean {
  const [parent, relation] = [node.parent!, node.relation!];
  references.settings.onWithheld?.(node.schema.name);
  if (!include.required && !include.where && !include.through?.where) {
    if (!references.strict || include[FROM_ALL]) return false;
    throw forbidden(parent, relation.name, `${whyClosed(parent.view, relation)} Or leave it out of the includes.`);
  }
  const { key, targetKey } = relation;
  const simple = relation.isBelongsTo && !include.on && includesOf(include).length === 0;
  if (simple && parent.view.unmaskedCondition(key) === TRUE && testsOnly(include.where, targetKey, node)) return true;
  const reason = `the include "${relation.name}" filters by rows that are never readable: ${whyClosed(parent.view, relation)}`;
  throw new ForbiddenError(reason, { action: 'read', resource: node.schema.name });
}

interface Joined {
  readonly options: Options;
  readonly node: QueryNode;
}

function joinLink(include: Include, node: QueryNode, references: References): Joined {
  const link = node.relation!.link;
  if (!link)
    throw new AccessControlError(`"${node.relation!.name}" has no through model. Leave "through" out of its include.`);
  const options = include.through!;
  const usual: Options = { model: node.relation!.association.through!.model };
  if (
    ['model', 'association', 'include', 'on'].some((key) => options[key] !== undefined && options[key] !== usual[key])
  ) {
    throw unsupported(
      'Under an actor, through cannot name another model. It takes as, attributes, where and paranoid.',
    );
  }
  checkCommonOptions(options, references.inScope);
  const joining = node.child(link);
  if (options.as !== undefined && options.as !== link.name) joining.throughAlias = checkThroughAlias(options.as, node);
  return { options, node: joining };
}

/** Whether Sequelize takes this include, or one below it, to repeat the rows that it is joined to. */
function holdsList(include: Include, node: QueryNode): boolean {
  const isList = !(include.separate ?? include.limit) && Boolean(include.duplicating ?? node.relation!.many);
  const childOf = (inner: Include): QueryNode => node.child(relationOf(associationOf(inner, node)));
  return isList || includesOf(include).some((inner) => holdsList(inner, childOf(inner)));
}

const placesIncludes = (options: Options): boolean =>
  includesOf(options).some((include) => !include[VETTED] && (include.subQuery === true || placesIncludes(include)));

/** Lists the includes of one statement, and drops those that show nothing. Separate ones are statements of their own. */
function join({ options, node: parent }: Joined, references: References, joined: Joined[]): void {
  if (!options.include) return;
  options.include = includesOf(options).filter((include) => {
    if (include[VETTED]) return true;
    checkCommonOptions(include, references.inScope);
    if (include.actor !== undefined)
      throw new AccessControlError(
        'An include cannot have an actor of its own. Pass the actor to the call, or load those rows in a query of their own.',
      );
    if (typeof (include.separate ?? false) !== 'boolean') throw new AccessControlError('separate is true or false.');
    const node = nodeOf(include, parent);
    if (!node.view.possible) {
      if (!keepsUnreadable(include, node, references)) {
        // The statement must keep the shape that it has for an actor who can read the list.
        if (references.placesIncludes && holdsList(include, node)) options.hasDuplicating = true;
        return false;
      }
      rewriteAdHocScopes(node, references);
      include.attributes = [];
    } else if (include.separate ?? include.limit) {
      node.anchor = { alias: node.schema.name };
      node.references = references.forStatement(node);
      checkStatement(include, node.references);
    } else {
      const entries = [{ options: include, node }, ...(include.through ? [joinLink(include, node, references)] : [])];
      joined.push(...entries);
      references.joined.push(...entries.map((entry) => entry.node));
      rewriteAdHocScopes(node, references);
      join(entries[0]!, references, joined);
    }
    include.model = node.model;
    return true;
  });
}

function checkClauses({ options, node }: Joined, references: References): void {
  const position = { references, node, early: true };
  if (options.where) options.where = checkWhere(options.where, position);
  if (options.on && node !== references.root) {
    if (node.view.byPath) {
      throw unsupported(
        `${node.schema.name} is readable only through its association, so its join cannot have an "on". Use "where", or give ${node.schema.name} a read grant of its own.`,
      );
    }
    options.on = checkWhere(options.on, position);
  }
  // On a joined include Sequelize ignores these, unless a scope makes it separate after all.
  const own = node === references.root ? references : references.forStatement(node);
  if (options.group) options.group = checkGroup(options.group, own);
  if (options.having) {
    const overResult = node.sql.dialect.havingSeesResult && (options.group ? 'groups' : 'rows');
    const having: Position = { ...position, references: own, clause: 'having', overResult, perGroup: true, bare: true };
    options.having = checkWhere(options.having, having);
  }
  if (options.order && (own === references || isArray(options.order) || isExpression(options.order))) {
    options.order = checkOrder(options.order, own);
  }
  checkPaging(options, references);
}

function checkTree(options: Options, node: QueryNode, references: References): void {
  const joined: Joined[] = [{ options, node }];
  join(joined[0]!, references, joined);
  // Attributes first, as the other options may use their aliases.
  for (const { options: own, node: owner } of joined) {
    if (own.attributes) own.attributes = checkAttributes(own.attributes, owner, references);
  }
  for (const entry of joined) checkClauses(entry, references);
}

function checkStatement(options: Options, references: References): void {
  checkTree(options, references.root, references);
  rewriteAdHocScopes(references.root, references);
}

export function checkPaging(options: Options, references: References): void {
  for (const key of ['limit', 'offset']) {
    if (typeof options[key] === 'object')
      options[key] = checkOperand(options[key], { references, node: references.root });
  }
}

/** A copy of an include tree that may be changed freely. What `reload` passes in has cycles, and is left as it is. */
function copyIncludes(include: unknown, depth: number): unknown[] {
  checkLimit('include depth', depth);
  return toArray(include).map((item) => {
    if (!isPlainObject(item) || (item as Options)[VETTED]) return item;
    if (isLinkInclude(item))
      throw unsupported(
        'The option "_pseudo" belongs to Sequelize itself. Write the include anew, in place of one that an instance or a hook holds.',
      );
    const copy: Options = copyOf(item);
    if (item.all) copy[FROM_ALL] = true;
    if (item.include) copy.include = copyIncludes(item.include, depth + 1);
    // Sequelize reads nothing from a through that is given as a name or a model.
    if (item.through) copy.through = isPlainObject(item.through) ? { ...item.through } : undefined;
    return copy;
  });
}

function resolveIncludes(options: Options, { model }: QueryNode, references: References): Options {
  checkCommonOptions(options, references.inScope);
  if (options.include) {
    options.include = copyIncludes(options.include, 1);
    expandIncludes(model, options);
  }
  return options;
}

/**
 * Checks what the caller wrote in find options, before scopes and hooks add to it: what they add is the model's own
 * definition, and is exempt. The options object is changed; nothing inside it is.
 */
export function checkFindOptions(options: Options, references: References): void {
  const { root } = references;
  if (typeof options.where === 'number' || typeof options.where === 'bigint') {
    options.where = { [root.model.primaryKeyAttributes[0] ?? 'id']: options.where };
  }
  resolveIncludes(options, root, references);
  references.placesIncludes = placesIncludes(options);
  checkStatement(options, references);
}
