/** What the policy needs to know of a model. The `sequelize` folder supplies it. */
export interface Schema {
  readonly name: string;
  /** Listed in the guard's `except`. */
  readonly exempt: boolean;
  readonly resolver: Resolver;
  /** The models that this one extends and shares its table with, nearest first. */
  superclasses(): Schema[];
  sharesTableWith(other: Schema): boolean;
  column(name: string): Column | undefined;
  columns(): Column[];
  relation(name: string): Relation | undefined;
  /** Attributes, associations and getters: all that a field list can name. */
  members(): string[];
  relations(): Relation[];
}

/** Gives the names in a condition their meaning, and throws for one that does not fit its test. See `model-resolver.ts`. */
export interface Resolver {
  /** A column of any type, or a path inside one. */
  column(name: string): Column;
  /** A column whose values both back ends compare alike. An error never proposes the name on the `opposite` side. */
  comparable(name: string, opposite?: string): Column;
  nullable(name: string): Column;
  /** The column that a `$count` is compared with. */
  countBound(name: string): Column;
  /** A column that may hold a list whose items both back ends compare alike. */
  list(name: string): Column;
  relation(use: RelationUse): Relation;
  /** Throws for a name that leads to another row, and is not a `$col` along to-one associations. */
  checkReach(other: OtherColumn, outer: Schema | undefined): void;
  /** Two columns in forms that compare. */
  pairs(column: Column, other: Column, operator: string): ColumnPair[];
}

/** How a relation condition uses its association. */
export interface RelationUse {
  readonly name: string;
  readonly many: boolean;
  readonly anyDepth?: true;
  readonly withDeleted?: boolean;
  readonly count?: object;
}

/** The column that a `$col`, an `$outer` or an `$old` names. */
export interface OtherColumn {
  readonly other: string;
  readonly up?: number;
  readonly old?: boolean;
}

export type ColumnPair = readonly [Column, Column];

export type ComparableKind = 'integer' | 'decimal' | 'float' | 'text' | 'enum' | 'uuid' | 'boolean' | 'instant' | 'day';

export interface ColumnType {
  /** `untyped` stands in where no model is known; the value in the row then gives the type. */
  readonly kind: ComparableKind | 'json' | 'opaque' | 'virtual' | 'untyped';
  /** The type as the model spells it. */
  readonly label: string;
  readonly values?: readonly string[];
  /** Characters, decimal places or digits of a second that the column keeps. */
  readonly precision?: number;
  /** Whether digits of a second beyond the precision are rounded. Otherwise they are cut off. */
  readonly rounds?: () => boolean;
  /** For days and instants that may be infinite, the form in which Sequelize must be given such a value. */
  readonly infinity?: 'number' | 'text';
  readonly quirk?: Quirk;
  /** For a column of times without a zone, how the driver makes instants of them. */
  readonly clock?: Clock;
  /** The column's character set, where that is declared and is not all of Unicode. */
  readonly narrow?: string;
  /** Why a rule may not compare this column, although its kind is comparable. */
  readonly refusal?: string;
  /** Whether the column provably stores a converted value as it is given. Without this test, none is known to be. */
  readonly storesExactly?: (value: never) => boolean;
  /** A NULL that is written stays NULL. */
  readonly storesNull?: boolean;
  /** For a column of text, how the database compares it, as far as the model tells. */
  readonly collation?: Collation;
  /** For JSON and JSONB. */
  readonly json?: JsonStorage;
  /** For an array of PostgreSQL whose items a rule can compare. */
  readonly element?: ColumnType;
}

/** What is known of how a database compares two texts. See `collation.ts`. */
export interface Collation {
  /** Texts that this makes the same are equal for sure. */
  readonly fold: (text: string) => string;
  /** Asked of two texts that `fold` leaves different. Without it, they are different for sure. */
  readonly mayEqual?: (a: string, b: string) => boolean;
}

export interface JsonStorage {
  /** It is PostgreSQL's JSONB. */
  readonly isBinary: boolean;
  /** Sequelize does not parse what it reads. */
  readonly isReadAsText: boolean;
  /** Sequelize sends a string as it is, so that the database parses it. */
  readonly isWrittenAsText: boolean;
  /** The application's own `where` finds a text in it whatever spaces it ends in. */
  readonly ignoresPadding: boolean;
}

/** A time zone as a driver applies it. A wall time is counted in milliseconds, as if it were in UTC. */
export interface Clock {
  /** Clocks of one name read every wall time alike. */
  name(): string;
  /** How far this wall time is ahead of the instant that it is read as. */
  offsetAt(wall: number): number;
}

/** Ways of storing a value that both back ends must allow for to give one answer. */
export type Quirk =
  /** Text whose trailing spaces do not count. */
  | 'padded'
  /** Text whose index ignores case. */
  | 'caseless'
  /** A float that reaches the driver as another number than the one that SQL compares. */
  | 'inexact'
  /** A decimal that is stored as a double. */
  | 'double'
  /** A decimal that the driver rounds to a double. */
  | 'rounded'
  /** A UUID that is stored as text. */
  | 'textual'
  /** An instant that may be stored as a count of milliseconds. */
  | 'epoch';

export interface Column {
  readonly name: string;
  /** The name in the table, where a model is known. */
  readonly field?: string;
  readonly type: ColumnType;
  readonly primary?: boolean;
  /**
   * Whether the table takes a text in this column for one of some others. Undefined where only the database can tell.
   * With `inAnyCollation`, nothing that is known of its collation counts.
   */
  readonly isAmong?: (text: string, texts: readonly string[], inAnyCollation?: boolean) => boolean | undefined;
  /** Left out of JSON, and read only under a grant that names it. */
  readonly hidden?: boolean;
  /** The model gives the attribute a getter of its own. */
  readonly hasGetter?: boolean;
  /** The database computes it, so any write may change it. */
  readonly generated?: boolean;
  /** The only roles that may read it, and those that may write it. */
  readonly roles?: { readonly get: readonly string[]; readonly set: readonly string[] } | undefined;
  /** For a virtual attribute, those that it is declared to be computed from. */
  readonly needs?: readonly string[];
  /** Set where this is no column of the table, but something that a test reads from one. */
  readonly derived?: Derivation;
}

export interface Derivation {
  readonly source: Column;
  /** The keys that lead to a value inside JSON. */
  readonly path?: readonly string[];
  /** With its ASCII letters in lower case. */
  readonly lowered?: boolean;
  /** Without its trailing spaces. */
  readonly trimmed?: boolean;
  /** As it is stored before the write that is being checked. */
  readonly old?: boolean;
}

export interface Relation {
  readonly name: string;
  readonly many: boolean;
  /** The attribute of the source row that the related rows are found by. */
  readonly key?: Column;
  readonly target?: Schema;
  /** For a many-to-many relation, the step from its target to the joining row. */
  readonly link?: Relation;
  /** The column of the joining row that holds `key`. */
  readonly linkKey?: Column | undefined;
  /** A foreign key points at each related row: the source's own, or that of a joining row. */
  readonly leadsToParents?: boolean;
  /** It finds soft-deleted rows of its target too. A soft-deleted joining row is never followed. */
  readonly findsDeleted?: boolean;
  /** The same relation, finding soft-deleted rows too. Without such rows it is this one. */
  readonly withDeleted?: Relation;
  /** Whether the row that `other` leads here from is one of its rows, or of its joining rows, whatever that row holds. */
  leadsBackFrom?(other: Relation): boolean;
  /** Whether a segment of a field path, such as the `Review` in `Review.mark`, means this relation. */
  answersTo(segment: string): boolean;
}

export const UNTYPED: ColumnType = { kind: 'untyped', label: 'untyped' };
