import { createHash } from 'node:crypto';
import { inspect } from 'node:util';
import type { Compare, In } from '../../core/conditions/condition.js';
import { remember } from '../../core/support.js';

/**
 * A statement about any row and any context. A row condition is one about a single context.
 * Formulas share their parts, so a walk must visit each part once.
 */
export type Formula = boolean | Junction | { readonly kind: 'not'; readonly part: Formula } | Atom;

interface Junction {
  readonly kind: 'and' | 'or';
  readonly parts: readonly Formula[];
  /** There may be many ways to it. Only such parts are worth remembering during a search. */
  isShared: boolean;
}

/** How many rows a count demands: `least` more than what `scale` names, and one in any case. Only those on one scale compare. */
export interface Threshold {
  readonly scale: string;
  readonly least: number;
}

/** Atoms with the same key are the same statement. Others are independent, unless they share a subject. */
export interface Atom {
  readonly kind: 'atom';
  readonly key: string;
  /** A value that is not NULL, or the related rows of one row. */
  readonly subject?: string;
  /** The subject is compared with literals. */
  readonly test?: In | Compare;
  /** The subject is equal to something that the policy or the context gives. */
  readonly isEquality?: boolean;
  /** One of the subject's rows meets this. */
  readonly some?: Formula;
  /** So many of them do. */
  readonly threshold?: Threshold;
  /** It stands for a function of the application, which may mean anything. */
  readonly opaque?: boolean;
}

export const atom = (key: string, details: Omit<Atom, 'kind' | 'key'> = {}): Atom => ({
  kind: 'atom',
  key,
  ...details,
});

const IN_FULL = { breakLength: Infinity, compact: true, depth: 8, maxArrayLength: null, maxStringLength: null };

/** A value as part of an atom's name. Values that differ are spelled differently, even in symbol keys such as `Op.gt`. */
export function spellValue(value: unknown): string {
  if (typeof value === 'string') return JSON.stringify(value);
  return typeof value === 'bigint' ? String(value) : inspect(value, IN_FULL);
}

function junction(kind: 'and' | 'or', formulas: readonly Formula[]): Formula {
  const neutral = kind === 'and';
  if (formulas.includes(!neutral)) return !neutral;
  const parts = formulas.filter((part) => part !== neutral);
  return parts.length > 1 ? { kind, parts, isShared: false } : (parts[0] ?? neutral);
}

export const all = (parts: readonly Formula[]): Formula => junction('and', parts);

export const any = (parts: readonly Formula[]): Formula => junction('or', parts);

export const not = (part: Formula): Formula =>
  typeof part === 'boolean' ? !part : part.kind === 'not' ? part.part : { kind: 'not', part };

/** Marks a formula that is used more than once. */
export function shared(formula: Formula): Formula {
  if (typeof formula === 'boolean' || formula.kind === 'atom') return formula;
  if (formula.kind === 'not') shared(formula.part);
  else formula.isShared = true;
  return formula;
}

/** A text of bounded length that stands for another. */
export const digestOf = (text: string): string =>
  text.length > 100 ? `#${createHash('sha256').update(text).digest('hex')}` : `(${text})`;

const junctionKeys = new WeakMap<object, string>();

/** The same text for formulas that differ only in the order of their parts, or in repeating some. */
export function keyOf(formula: Formula): string {
  if (typeof formula === 'boolean') return String(formula);
  if (formula.kind === 'atom') return `${formula.key.length}:${formula.key}`;
  if (formula.kind === 'not') return `!${keyOf(formula.part)}`;
  return remember(junctionKeys, formula, () => {
    const keys = [...new Set(formula.parts.map(keyOf))].sort();
    return keys.length === 1 ? keys[0]! : formula.kind + digestOf(keys.join());
  });
}

export function atomsIn(formula: Formula): Atom[] {
  const parts = new Set([formula]);
  const atoms: Atom[] = [];
  for (const part of parts) {
    if (typeof part === 'boolean') continue;
    if (part.kind === 'atom') atoms.push(part);
    else if (part.kind === 'not') parts.add(part.part);
    else for (const inner of part.parts) parts.add(inner);
  }
  return atoms;
}

/** `positive` tells whether the atom stands under an even number of negations. */
export function mapAtoms(whole: Formula, map: (atom: Atom, positive: boolean) => Formula): Formula {
  const mapped = { positive: new Map<Formula, Formula>(), negative: new Map<Formula, Formula>() };
  const visit = (formula: Formula, positive: boolean): Formula => {
    if (typeof formula === 'boolean') return formula;
    if (formula.kind === 'atom') return map(formula, positive);
    // What has not changed is not copied, since a search maps one formula many times.
    if (formula.kind === 'not') {
      const part = visit(formula.part, !positive);
      return part === formula.part ? formula : not(part);
    }
    const known = formula.isShared && (positive ? mapped.positive : mapped.negative);
    return known
      ? remember(known, formula, () => shared(visitParts(formula, positive)))
      : visitParts(formula, positive);
  };
  const visitParts = (formula: Junction, positive: boolean): Formula => {
    const parts = formula.parts.map((part) => visit(part, positive));
    return parts.every((part, index) => part === formula.parts[index]) ? formula : junction(formula.kind, parts);
  };
  return visit(whole, true);
}
