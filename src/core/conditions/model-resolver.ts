import { invalidRule } from '../errors.js';
import { suggestSpelling } from '../suggest.js';
import { pairsOf } from './column-pairs.js';
import { atPath, ofJsonType } from './derived.js';
import { misplacedWithDeleted } from './modifiers.js';
import { cannotAgree, columnBehind } from './resolve.js';
import type { Column, OtherColumn, Relation, RelationUse, Resolver, Schema } from './schema.js';
import { isComparable } from './values.js';

const NUMBERS = ['integer', 'decimal', 'float'];

/** What the paths of all databases can name. MariaDB finds no key that starts with a hyphen. */
const JSON_KEY = /^[\p{L}\p{N}_:@][\p{L}\p{M}\p{N}_:@ -]*$/u;

function unknownName(what: string, name: string, schema: Schema, known = schema.members()): Error {
  return invalidRule(`${schema.name} has no ${what} "${name}".${suggestSpelling(name, known)}`);
}

function resolvePath(name: string, source: Column): Column {
  const path = name.split('.').slice(1);
  if (!source.type.json)
    throw invalidRule(`"${name}" is a path, and "${source.name}" is ${source.type.label}, not JSON or JSONB.`);
  const odd = path.find((key) => !JSON_KEY.test(key));
  if (odd === undefined) return atPath(source, path);
  throw invalidRule(
    `"${name}" has the key "${odd}". A key in a path is made of letters, digits, "_", ":" and "@", and after its first character also "-" and spaces.`,
  );
}

/** Throws unless the column has values that both back ends compare alike. */
function comparable(column: Column): Column {
  const { type, derived } = column;
  if (type.refusal !== undefined) throw cannotAgree(column, `any comparison: ${type.refusal}`);
  if (derived?.path || isComparable(type)) return column;
  if (type.json) throw cannotAgree(column, `any comparison of the whole. Name a path, such as "${column.name}.key"`);
  throw cannotAgree(column, type.element ? 'any comparison but $contains and $overlap' : 'any comparison');
}

/** Finds the names of a condition in a model, and throws where one is missing or does not fit its test. */
export class ModelResolver implements Resolver {
  readonly pairs = pairsOf;

  constructor(private readonly schema: Schema) {}

  column(name: string, opposite?: string): Column {
    const { schema } = this;
    const column = columnBehind(name, schema);
    if (column) return column.name === name ? column : resolvePath(name, column);
    const head = name.split('.', 1)[0]!;
    if (schema.relation(head))
      throw invalidRule(`"${head}" is an association of ${schema.name}: give it a condition on the related row.`);
    const hints = schema.members().filter((member) => member !== opposite);
    throw unknownName('column', head, schema, hints);
  }

  comparable(name: string, opposite?: string): Column {
    return comparable(this.column(name, opposite));
  }

  nullable(name: string): Column {
    const column = this.column(name);
    return column.type.kind === 'opaque' || column.type.refusal !== undefined ? column : comparable(column);
  }

  countBound(name: string): Column {
    const { schema } = this;
    if (schema.relation(name.split('.', 1)[0]!))
      throw invalidRule(
        `"${name}" leads to another row. The $col of a $count names a column of ${schema.name} itself.`,
      );
    const column = this.comparable(name);
    if (column.type.kind === 'json') return ofJsonType(column, 'number');
    if (NUMBERS.includes(column.type.kind)) return column;
    throw invalidRule(`"${name}" is ${column.type.label}, and a $count is compared with a number.`);
  }

  list(name: string): Column {
    const column = this.column(name);
    const { type, derived } = column;
    if (type.element || derived?.path) return column;
    if (type.json) return atPath(column, []);
    const hint = type.kind === 'text' ? ' For a part of a text, use $substring.' : '';
    throw invalidRule(
      `"${name}" is ${type.label}. $contains and $overlap test a list in JSON, or an array of PostgreSQL that holds text, numbers, UUIDs, booleans or days.${hint}`,
    );
  }

  relation({ name, many, anyDepth, withDeleted, count }: RelationUse): Relation {
    const { schema } = this;
    const relation = schema.relation(name);
    if (count && (relation ? !relation.many : schema.column(name)))
      throw invalidRule(`$count needs an association to many rows, and "${name}" of ${schema.name} is none.`);
    if (!relation && schema.column(name)) {
      if (withDeleted !== undefined) throw misplacedWithDeleted(name);
      const hint = schema.column(name)!.type.json ? ` For a path inside it, write "${name}.key".` : '';
      throw invalidRule(
        `"${name}" is a column of ${schema.name}, not an association. Operators start with "$".${hint}`,
      );
    }
    if (!relation) throw unknownName('association', name, schema);
    if (anyDepth && relation.target !== schema)
      throw invalidRule(
        `$anyDepth needs an association of ${schema.name} with itself, and "${name}" leads to ${relation.target?.name}.`,
      );
    if (anyDepth && !schema.columns().some(({ primary }) => primary))
      throw invalidRule(`$anyDepth needs a primary key to tell the rows of ${schema.name} apart by.`);
    if (anyDepth || relation.many === many) return relation;
    throw invalidRule(
      many
        ? `"${name}" leads to one row: write its condition without $some, $every or $none.`
        : `"${name}" leads to many rows: put its condition under $some, $every or $none.`,
    );
  }

  checkReach({ other, up, old }: OtherColumn, outer: Schema | undefined): void {
    const { schema } = this;
    const head = other.split('.', 1)[0]!;
    if (head === other || schema.column(other) || schema.column(head)) return;
    if (schema.relation(head)) {
      throw invalidRule(
        up || old
          ? `"${other}" leads to another row. ${old ? '$old' : '$outer'} names a column of ${schema.name} itself.`
          : `"${other}" leads to many rows, and $col to one. Use $some, $every or $none, and $outer inside it.`,
      );
    }
    if (!up && !old && head.toLowerCase() === outer?.name.toLowerCase())
      throw invalidRule(
        `${schema.name} has no column "${other}". For a column of the row one relation out, use $outer.`,
      );
  }
}
