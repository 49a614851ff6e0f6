/**
 * A long list that a statement tests again and again is written once, and named where it is used:
 *
 *     WITH _list1 (v) AS (VALUES (1), (2), …) SELECT CASE WHEN teamId IN (SELECT v FROM _list1) THEN …
 *
 * Only the finished statement tells how often that is. Until then, a mark stands for each test of a long list.
 */
import { randomUUID } from 'node:crypto';
import { isLong } from '../core/conditions/condition.js';
import { remember } from '../core/support.js';
import type { SqlContext } from './sql-context.js';
import type { Sql } from './sql.js';
import { rowOfValues } from './statement-settings.js';

/** Random, so that no name or value can contain it. The bracket fails a statement in which a mark was left. */
const MARK = `l${randomUUID().replaceAll('-', '')}]`;

/** Where a WITH can be added to a statement, or a query to its own WITH. */
const START = /^(?:\s|\/\*(?:[^*]|\*(?!\/))*\*\/|-- [^\n]*\n)*(?:(WITH\s+(?:RECURSIVE\s+)?)|(?=SELECT\b))/i;

/** A list that rows are found by stays in place, where an index serves it: once, or for this many characters. */
const MOST_IN_PLACE = 65_536;

/** MariaDB takes 64 queries in one WITH, and a template may have some of its own. */
const MOST_NAMES = 32;

/** A test of a list, in its two forms. They hold on the same rows. */
interface ListTest extends NamedForm {
  readonly values: readonly unknown[];
  inPlace(): string;
}

/** A test of a list as it is written where the list has a name. */
export interface NamedForm {
  /** Tests of equal values share a name if this is equal too. It says how `rows` writes them. */
  readonly spelling: string;
  /** The list's literals. The first gives the others their type. */
  rows(): readonly string[];
  /** `isListed` gives the SQL that tests a value for being in the named list. */
  byName(isListed: (value: string) => string): string;
}

interface List {
  readonly test: ListTest;
  /** The characters of the tests that rows are found by, and that stay in place. */
  inPlace: number;
  /** How many other tests the statement has. */
  uses: number;
  name?: string;
}

interface Use {
  readonly test: ListTest;
  readonly list: List;
  readonly isIndexed: boolean;
}

class Statement {
  readonly #uses: Use[] = [];
  readonly #lists = new Map<string, List>();
  readonly #contents = new Map<readonly unknown[], number>();
  readonly #numbers = new Map<string, number>();

  constructor(
    private readonly sql: Sql,
    /** What stands before each row of a VALUES. */
    private readonly row: string,
  ) {}

  mark(test: ListTest, isIndexed: boolean): string {
    const content = remember(this.#contents, test.values, () =>
      remember(this.#numbers, test.values.join('\0'), () => this.#numbers.size),
    );
    const list = remember(this.#lists, `${content} ${test.spelling}`, () => ({ test, inPlace: 0, uses: 0 }));
    return MARK + (this.#uses.push({ test, list, isIndexed }) - 1) + MARK;
  }

  /** The text with a test in place of each mark. */
  finish(text: string): string {
    const parts = text.split(MARK).map((part, index) => (index % 2 === 0 ? part : this.#count(Number(part))));
    const start = START.exec(parts[0] as string);
    const repeated = start ? [...this.#lists.values()].filter(({ uses }) => uses > 1) : [];
    const saving = ({ uses, test }: List): number => uses * test.values.length;
    const named = repeated.sort((a, b) => saving(b) - saving(a)).slice(0, MOST_NAMES);
    let number = 0;
    for (const list of named) {
      do list.name = `_list${++number}`;
      while (text.includes(list.name));
    }
    const written = parts.map((part) => (typeof part === 'string' ? part : this.#write(part))).join('');
    if (!start || named.length === 0) return written;
    const definitions = named.map((list) => this.#define(list)).join(', ');
    const added = start[1] ? `${definitions}, ` : `WITH ${definitions}\n`;
    return start[0] + added + written.slice(start[0].length);
  }

  /** Counts a use, unless it stays in place. Then this gives its SQL. */
  #count(number: number): Use | string {
    const use = this.#uses[number]!;
    const { list, test, isIndexed } = use;
    if (isIndexed && list.inPlace < MOST_IN_PLACE) {
      const text = test.inPlace();
      const isFirst = list.inPlace === 0;
      list.inPlace += text.length;
      if (isFirst || list.inPlace < MOST_IN_PLACE) return text;
    }
    list.uses++;
    return use;
  }

  #write({ test, list: { name } }: Use): string {
    if (name === undefined) return test.inPlace();
    // PostgreSQL would scan the list for each row, if it joined it to more rows than it expects, or took it for too long to hash.
    if (this.sql.dialect.hashesFewRows)
      return test.byName((value) => `(${value} IN (SELECT DISTINCT v FROM ${name})) IS TRUE`);
    return test.byName((value) => `${value} IN (SELECT v FROM ${name})`);
  }

  #define({ name, test }: List): string {
    return `${name} (v) AS (VALUES ${this.row}(${test.rows().join(`), ${this.row}(`)}))`;
  }
}

/** A statement that is being written. Its `marks` are made by its first long list. */
interface Writing {
  readonly sql: Sql;
  marks?: Statement;
}

let current: Writing | undefined;

/** What `write` gives, with each long list that it repeats written once. A part of a statement belongs to the whole. */
export function withNamedLists(sql: Sql, write: () => string): string {
  if (current) return write();
  const writing: Writing = { sql };
  current = writing;
  try {
    const text = write();
    return writing.marks ? writing.marks.finish(text) : text;
  } finally {
    current = undefined;
  }
}

/** The SQL of a test, or a mark for it. `describe` gives undefined for a test that has no form with a name. */
export function testOfList(
  values: readonly unknown[],
  { sql, usesIndexes }: SqlContext,
  inPlace: () => string,
  describe: () => NamedForm | undefined,
): string {
  const row = current?.sql === sql && isLong(values) ? rowOfValues(sql.database) : undefined;
  const described = row === undefined ? undefined : describe();
  if (!described) return inPlace();
  current!.marks ??= new Statement(sql, row!);
  return current!.marks.mark({ ...described, values, inPlace }, usesIndexes === true);
}
