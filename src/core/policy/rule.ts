import type { AnyFunction, Call, ContextCondition } from '../conditions/context-condition.js';
import { TOP, type Scope } from '../conditions/outer.js';
import type { Operand, RowCondition } from '../conditions/row-condition.js';
import type { FieldList } from './fields.js';
import type { Names } from './names.js';

export const WRITE_ACTIONS = ['create', 'update', 'delete', 'restore'] as const;
export type WriteAction = (typeof WRITE_ACTIONS)[number];
export const GUARD_ACTIONS = ['read', ...WRITE_ACTIONS] as const;

export const isWriteAction = (action: string): action is WriteAction => WRITE_ACTIONS.includes(action as WriteAction);

export const EVERYONE = '*';

/** The keys of a rule in a grant list, besides its role. */
export const RULE_KEYS = [
  'effect',
  'resource',
  'action',
  'attributes',
  'condition',
  'where',
  'check',
  'item',
  'set',
  'mask',
  'name',
  'message',
] as const;

export type RuleSource = Partial<Record<(typeof RULE_KEYS)[number], unknown>>;

/** Where a rule was defined. For a rule from a grant list, the call that loaded the list. */
export interface Origin {
  /** The file's path. */
  readonly file: string;
  /** The line, counted from 1. */
  readonly line: number;
  /** Its position in the list, such as `Grant 3`. */
  readonly row?: string;
}

/** Reading a stack trace is slow, so it waits until somebody asks. */
export type Locate = () => Origin | undefined;

export const nowhere: Locate = () => undefined;

export interface Rule {
  /** The rule as written, in the form in which it is stored. */
  readonly source: Readonly<RuleSource>;
  readonly role: string;
  readonly label: string;
  /** What a refusal by this rule tells the end user. */
  readonly message: string | undefined;
  readonly locate: Locate;
  /** Also true of a stamp, which counts as a deny of no field: it gives nothing, and binds whomever a deny would. */
  readonly denies: boolean;
  readonly actions: Names;
  readonly resources: Names;
  readonly fields: FieldList;
  readonly condition: ContextCondition | undefined;
  readonly where: RowCondition | undefined;
  readonly check: RowCondition | undefined;
  readonly items: readonly Call[];
  readonly presets: ReadonlyMap<string, Operand> | undefined;
  readonly masks: ReadonlyMap<string, AnyFunction | string> | undefined;
  /** Why an inherited deny cannot be tested on the subclass. Applying it throws. */
  readonly mistake?: string;
}

export const isStamp = ({ source }: Pick<Rule, 'source'>): boolean => source.effect === 'stamp';

/** Whether a rule has a say in `$can`. A deny of some fields has none. */
export const decidesRows = ({ denies, fields }: Rule): boolean => (denies ? fields.all : fields.any);

/** What `$old` finds in a rule's check. In a rule for creating alone, it could never find anything. */
export function scopeOfCheck({ actions }: Rule, action?: string): Scope {
  if (!actions.hasWildcard && actions.literals.every((name) => name === 'create')) return TOP;
  return { ...TOP, old: action === 'create' ? 'missing' : 'stored' };
}

export const ruleHeading = (label: string): string => `Rule "${label}"`;
