import { Cache, MIB } from '../cache.js';
import type { Relation, Schema } from '../conditions/schema.js';
import { invalidRule } from '../errors.js';
import { remember } from '../support.js';
import { globToRegExp } from './names.js';

/** One level of a path: a key, or an association, which answers to more than one name. */
export type Step = string | Relation;

/** A set of paths, seen from one path in the data. */
export interface Fields {
  /** A scalar at this path is in the set. */
  readonly self: boolean;
  /** The set has this path and everything below it. May be false although it holds. */
  readonly all: boolean;
  /** The set has this path or something below it. May be true although it does not hold. */
  readonly any: boolean;
  child(step: Step): Fields;
}

export interface Pattern {
  readonly text: string;
  readonly negated: boolean;
  readonly segments: readonly string[];
}

/** An expression takes about a kilobyte once it has run. */
const globs = new Cache<RegExp>(MIB, () => 1000);

function segmentMatches(segment: string, step: Step): boolean {
  if (segment === '*') return true;
  if (!segment.includes('*')) return typeof step === 'string' ? segment === step : step.answersTo(segment);
  return remember(globs, segment, () => globToRegExp(segment)).test(typeof step === 'string' ? step : step.name);
}

export function parsePattern(text: string): Pattern {
  const negated = text.startsWith('!');
  if (text.startsWith('-')) throw invalidRule(`"${text}" excludes nothing. An exclusion starts with "!".`);
  // Lists are transparent, so `lines[*].price` is `lines.price`. And `author.*` is `author`.
  const segments = text.slice(Number(negated)).replaceAll('[*]', '').split('.');
  if (segments.some((segment) => segment === '' || /[[\]!]/.test(segment) || segment !== segment.trim())) {
    throw invalidRule(`"${text}" is not a field pattern. Write names joined by dots, with * as a wildcard.`);
  }
  while (segments.at(-1) === '*') segments.pop();
  return { text, negated, segments };
}

/** Whether `general` matches every path that `specific` matches, and more. */
export function isMoreGeneral({ segments: general }: Pattern, { segments: specific }: Pattern): boolean {
  if (general.length > specific.length || general.join('.') === specific.join('.')) return false;
  return general.every((segment, index) => segmentMatches(segment, specific[index]!));
}

/** The places of a list's patterns, by what they say of the next step. */
interface Level {
  readonly spelling: ReadonlyMap<string, readonly number[]>;
  /** Those that have ended, or have a wildcard here. */
  readonly general: readonly number[];
  readonly hasEnded: boolean;
  /** Some wildcard matches only certain keys, as `*Id` does. */
  readonly isPartial: boolean;
}

function levelOf(patterns: readonly Pattern[], depth: number): Level {
  const next = patterns.map(({ segments }) => segments[depth]);
  const spelling = new Map<string, number[]>();
  const general: number[] = [];
  next.forEach((segment = '*', place) =>
    (segment.includes('*') ? general : remember(spelling, segment, () => [])).push(place),
  );
  const isPartial = next.some((segment = '*') => segment !== '*' && segment.includes('*'));
  return { spelling, general, isPartial, hasEnded: next.every((segment) => segment === undefined) };
}

/**
 * The attribute list of one rule. A path is in it when a pattern matches it, and that pattern is more specific than
 * every exclusion that matches too. So where two patterns merely overlap, the exclusion wins.
 */
export class FieldList implements Fields {
  readonly self: boolean;
  readonly all: boolean;
  readonly any: boolean;
  /** Equal for lists that hold and spell the same paths from here on. It is `*` for one that says nothing more. */
  readonly key: string;
  /** Its patterns alone say what it holds. */
  readonly isAsWritten: boolean = true;
  #level: Level | undefined;
  #byKey: Map<string, FieldList> | undefined;
  /** A rule outlives the models of a closed instance. */
  #byRelation: WeakMap<Relation, FieldList> | undefined;
  #other: FieldList | undefined;

  /** `patterns` are those that match the `depth` steps that led here. */
  protected constructor(
    readonly patterns: readonly Pattern[],
    private readonly depth: number,
  ) {
    const ended = ({ segments }: Pattern): boolean => segments.length <= depth;
    const exclusions = patterns.filter((pattern) => pattern.negated && ended(pattern));
    const inclusions = patterns.filter(
      (pattern) => !pattern.negated && exclusions.every((exclusion) => isMoreGeneral(exclusion, pattern)),
    );
    this.self = inclusions.some(ended);
    this.any = inclusions.length > 0;
    this.all = this.self && patterns.every((pattern) => !pattern.negated || ended(pattern));
    this.key =
      this.all && patterns.every(ended) ? '*' : this.any ? `${depth}:${patterns.map(({ text }) => text).join()}` : '';
  }

  static parse(list: readonly string[]): FieldList {
    return new FieldList(list.map(parsePattern), 0);
  }

  /** The patterns that may match a step. */
  #patternsFor(step: Step): readonly Pattern[] {
    if (typeof step !== 'string') return this.patterns;
    this.#level ??= levelOf(this.patterns, this.depth);
    const places = [...this.#level.general, ...(this.#level.spelling.get(step) ?? [])];
    return places.sort((a, b) => a - b).map((place) => this.patterns[place]!);
  }

  child(step: Step): FieldList {
    this.#level ??= levelOf(this.patterns, this.depth);
    const { spelling, hasEnded, isPartial } = this.#level;
    if (hasEnded) return this;
    const descend = (): FieldList => {
      const matches = ({ segments }: Pattern): boolean => segmentMatches(segments[this.depth] ?? '*', step);
      return new FieldList(this.#patternsFor(step).filter(matches), this.depth + 1);
    };
    if (typeof step !== 'string') {
      this.#byRelation ??= new WeakMap();
      return remember(this.#byRelation, step, descend);
    }
    // Keys may come from a client, so only those that the list itself spells are cached.
    if (spelling.has(step)) {
      this.#byKey ??= new Map();
      return remember(this.#byKey, step, descend);
    }
    if (isPartial) return descend();
    this.#other ??= descend();
    return this.#other;
  }

  #spelling(step: Step): Pattern[] {
    return this.#patternsFor(step).filter(({ segments }) => {
      const segment = segments[this.depth];
      return segment !== undefined && !segment.includes('*') && segmentMatches(segment, step);
    });
  }

  /** Whether some pattern, an exclusion or not, spells this step out. */
  mentions(step: Step): boolean {
    return this.#spelling(step).length > 0;
  }

  /** What lies below a step that the list grants by name. A wildcard opens nothing here. */
  explicit(step: Step): FieldList {
    const spelled = this.#spelling(step);
    if (spelled.every(({ negated }) => negated)) return NO_FIELDS;
    const below = this.child(step).patterns.filter((pattern) => pattern.negated || spelled.includes(pattern));
    return new FieldList(below, this.depth + 1);
  }

  /** The list without the model's hidden columns, except those that it names. */
  hiding(schema: Schema | undefined): FieldList {
    const isNamed = (name: string): boolean =>
      this.#spelling(name).some(({ segments }) => segments.length === this.depth + 1);
    const exclusions = (schema?.columns() ?? [])
      .filter(({ name, hidden }) => hidden && this.child(name).any && !isNamed(name))
      .map(({ name }) => [...Array<string>(this.depth).fill('*'), name])
      .map((segments) => ({ text: `!${segments.join('.')}`, negated: true, segments }));
    return exclusions.length === 0 ? this : new FieldList([...this.patterns, ...exclusions], this.depth);
  }

  /** The names that the list spells at this level. */
  spelled(): string[] {
    const names = this.patterns.flatMap(({ segments }) => segments[this.depth] ?? []);
    return [...new Set(names)].filter((name) => !name.includes('*'));
  }
}

export const ALL_FIELDS = FieldList.parse(['*']);
export const NO_FIELDS = FieldList.parse([]);

function combine(sets: readonly Fields[], quantifier: 'some' | 'every'): Fields {
  return {
    self: sets[quantifier]((set) => set.self),
    all: sets[quantifier]((set) => set.all),
    any: sets[quantifier]((set) => set.any),
    child: (step) => (quantifier === 'some' ? union : intersection)(sets.map((set) => set.child(step))),
  };
}

export function union(sets: readonly Fields[]): Fields {
  if (sets.some((set) => set.all)) return ALL_FIELDS;
  const rest = sets.filter((set) => set.any);
  return rest.length > 1 ? combine(rest, 'some') : (rest[0] ?? NO_FIELDS);
}

export function intersection(sets: readonly Fields[]): Fields {
  if (sets.some((set) => !set.any)) return NO_FIELDS;
  const rest = sets.filter((set, index) => !set.all && set !== sets[index - 1]);
  return rest.length > 1 ? combine(rest, 'every') : (rest[0] ?? ALL_FIELDS);
}

function complement(set: Fields): Fields {
  if (set.all || !set.any) return set.all ? NO_FIELDS : ALL_FIELDS;
  return { self: !set.self, all: false, any: true, child: (step) => complement(set.child(step)) };
}

export const difference = (set: Fields, removed: readonly Fields[]): Fields =>
  removed.length === 0 ? set : intersection([set, complement(union(removed))]);

export const descend = (set: Fields, path: readonly Step[]): Fields =>
  path.reduce((fields, step) => fields.child(step), set);
