/**
 * A long list or a large subquery that a statement repeats is written once, and named where it is used:
 *
 *     WITH _named1 (v) AS (VALUES (1), (2), …) SELECT CASE WHEN teamId IN (SELECT v FROM _named1) THEN …
 *
 * Only the finished statement tells what it repeats. Until then, a mark stands for each use.
 */
import { randomUUID } from 'node:crypto';
import { remember } from '../core/support.js';
import type { Sql } from './sql.js';
import { NAMED, rowOfValues } from './statement-settings.js';

/** Random, so that no name or value can contain it. The bracket fails a statement in which a mark was left. */
const MARK = `n${randomUUID().replaceAll('-', '')}]`;

/** Where a WITH can be added to a statement, or a query to its own WITH. */
const START = /^(?:\s|\/\*(?:[^*]|\*(?!\/))*\*\/|-- [^\n]*\n)*(?:(WITH\s+(?:RECURSIVE\s+)?)|(?=SELECT\b))/i;

/** A template may have a query of such a name, in any letter case, which would stand in for ours. */
const NAME = new RegExp(`${NAMED}\\d+`, 'g');

/** MariaDB takes 64 queries in one WITH, and a template may have some of its own. */
const MOST_NAMES = 48;

/** Something that can have a name. It is a table of one column, `v`. */
export interface Part {
  /** The SQL inside it that may use further parts. It is asked for once. */
  inner?(): string;
  /** It gets a name only if it has more uses than this, by default one. */
  readonly mostInPlace?: number;
  /** The query that defines it. */
  define(inner: string): string;
}

/** One test of a part, in two forms that hold on the same rows. */
export interface Use {
  readonly part: Part;
  /** The SQL of a use that is better not named, however often the part is repeated. */
  keptInPlace?(): string | undefined;
  inPlace(inner: string): string;
  byName(name: string): string;
}

interface Counted {
  uses: number;
  readonly inner: string;
  name?: string;
}

/** The parts of one statement that is being written. */
export class NamedParts {
  readonly #uses: Use[] = [];
  readonly #numbers = new Map<unknown, number>();
  readonly #parts = new Map<string, Part>();
  /** Each part comes after those that it uses. */
  readonly #counted = new Map<Part, Counted>();

  /** The number of an object or a text, for the key of a part. `same` gives what tells an object from equal ones. */
  numberOf(thing: unknown, same?: () => string): number {
    return remember(this.#numbers, thing, () => (same ? this.numberOf(same()) : this.#numbers.size));
  }

  part<Kind extends Part>(key: string, create: () => Kind): Kind {
    return remember(this.#parts, key, create) as Kind;
  }

  mark(use: Use): string {
    return MARK + (this.#uses.push(use) - 1) + MARK;
  }

  /** The statement with a test in place of each mark. `gap` follows a WITH that is added. */
  finish(marked: string, gap = '\n'): string {
    const text = this.#count(marked);
    const start = START.exec(text);
    const repeated = start
      ? [...this.#counted].filter(([{ mostInPlace = 1 }, { uses }]) => uses > mostInPlace).slice(0, MOST_NAMES)
      : [];
    if (!start || repeated.length === 0) return this.#write(text);
    const taken = new Set(text.toLowerCase().match(NAME));
    let number = 0;
    for (const [, counted] of repeated) {
      do counted.name = `${NAMED}${++number}`;
      while (taken.has(counted.name));
    }
    const definitions = repeated.map(
      ([part, { name, inner }]) => `${name} (v) AS (${part.define(this.#write(inner))})`,
    );
    const added = start[1] ? `${definitions.join(', ')}, ` : `WITH ${definitions.join(', ')}${gap}`;
    return start[0] + added + this.#write(text.slice(start[0].length));
  }

  #replace(text: string, replace: (use: Use, mark: string) => string): string {
    const pieces = text.split(MARK);
    return pieces
      .map((piece, at) => (at % 2 ? replace(this.#uses[Number(piece)]!, MARK + piece + MARK) : piece))
      .join('');
  }

  /** Counts the uses in a text and in its parts, and writes out those that are kept in place. */
  #count(text: string): string {
    return this.#replace(text, (use, mark) => {
      const kept = use.keptInPlace?.();
      if (kept !== undefined) return kept;
      const { part } = use;
      remember(this.#counted, part, () => ({ uses: 0, inner: this.#count(part.inner?.() ?? '') })).uses++;
      return mark;
    });
  }

  #write(text: string): string {
    return this.#replace(text, (use) => {
      const { name, inner } = this.#counted.get(use.part)!;
      return name === undefined ? use.inPlace(this.#write(inner)) : use.byName(name);
    });
  }
}

/**
 * That a value is in a named part. PostgreSQL would scan the part for each row, if it joined it to more rows than it
 * expects, or took it for too long to hash.
 */
export const isInNamed = (value: string, name: string, { dialect, subselect }: Sql): string =>
  dialect.hashesFewRows
    ? `(${value} IN (SELECT DISTINCT v FROM ${name})) IS TRUE`
    : `${value} IN (${subselect} v FROM ${name})`;

/** A statement that is being written. Most never need their `names`. */
interface Writing {
  readonly sql: Sql | undefined;
  names?: NamedParts;
}

let current: Writing | undefined;

function within(writing: Writing, write: () => string, gap?: string): string {
  const outer = current;
  current = writing;
  try {
    const text = write();
    return writing.names ? writing.names.finish(text, gap) : text;
  } finally {
    current = outer;
  }
}

/** The statement that `write` gives, with names for what it repeats. A statement inside another leaves that to the outer one. */
export const withNames = (sql: Sql, write: () => string): string => (current ? write() : within({ sql }, write));

/** A condition that stands in no statement, on one line. If it needs names, it becomes a subquery that defines them. */
export function withOwnNames(sql: Sql, write: () => string): string {
  const verb = 'SELECT ';
  const text = within({ sql }, () => verb + write(), ' ');
  return text.startsWith(verb) ? text.slice(verb.length) : `(${text})`;
}

/** For SQL that outlives the statement which is being written. */
export const withoutNames = (write: () => string): string => within({ sql: undefined }, write);

/** The names of the statement that is being written for this database, if it can have any. */
export function namesOf(sql: Sql): NamedParts | undefined {
  if (current?.sql !== sql || rowOfValues(sql.database) === undefined) return undefined;
  current.names ??= new NamedParts();
  return current.names;
}
