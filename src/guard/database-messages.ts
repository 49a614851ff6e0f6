/**
 * The messages of the databases and their drivers that are known to hold no stored value, or to hold one in a known
 * place. `<name>` stands for the name of a table, column, constraint or type, `<value>` for a value that the actor may
 * have sent, and `<stored>` for text that is never shown.
 */
const POSTGRES = [
  'duplicate key value violates unique constraint "<name>"',
  'conflicting key value violates exclusion constraint "<name>"',
  'insert or update on table "<name>" violates foreign key constraint "<name>"',
  'update or delete on table "<name>" violates foreign key constraint "<name>" on table "<name>"',
  'new row for relation "<name>" violates check constraint "<name>"',
  'new row violates row-level security policy for table "<name>"',
  'null value in column "<name>" violates not-null constraint',
  'null value in column "<name>" of relation "<name>" violates not-null constraint',
  'value for domain <name> violates check constraint "<name>"',
  'no partition of relation "<name>" found for row',
  'value too long for type <name>',
  'invalid input syntax for type <name>',
  'invalid input syntax for type <name>: "<value>"',
  'invalid input value for enum <name>: "<value>"',
  'invalid input value for enum "<name>": "<value>"',
  'invalid input value for enum <name>."<name>": "<value>"',
  'invalid byte sequence for encoding "<name>": <stored>',
  'malformed array literal: "<value>"',
  'malformed range literal: "<value>"',
  'range lower bound must be less than or equal to range upper bound',
  'date/time field value out of range: "<value>"',
  'value "<value>" is out of range for type <name>',
  'smallint out of range',
  'integer out of range',
  'bigint out of range',
  'numeric field overflow',
  'division by zero',
  'invalid regular expression: <stored>',
  'LIKE pattern must not end with escape character',
  'LIMIT must not be negative',
  'OFFSET must not be negative',
  'syntax error at or near "<stored>"',
  'syntax error at end of input',
  'relation "<name>" does not exist',
  'column "<name>" does not exist',
  'column <name> does not exist',
  'column "<name>" of relation "<name>" does not exist',
  'column reference "<name>" is ambiguous',
  'column "<name>" is of type <name> but expression is of type <name>',
  'column "<name>" must appear in the GROUP BY clause or be used in an aggregate function',
  'column "<name>" can only be updated to DEFAULT',
  'cannot insert a non-DEFAULT value into column "<name>"',
  'missing FROM-clause entry for table "<name>"',
  'invalid reference to FROM-clause entry for table "<name>"',
  'table name "<name>" specified more than once',
  'function <name> does not exist',
  'operator does not exist: <name>',
  'aggregate functions are not allowed in <name>',
  'FOR <name> cannot be applied to the nullable side of an outer join',
  'FOR <name> is not allowed with <name>',
  'there is no unique or exclusion constraint matching the ON CONFLICT specification',
  'ON CONFLICT DO UPDATE command cannot affect row a second time',
  'permission denied for <name>',
  'cannot execute <name> in a read-only transaction',
  'current transaction is aborted, commands ignored until end of transaction block',
  'deadlock detected',
  'could not serialize access due to <name>',
  'could not obtain lock on row in relation "<name>"',
  'canceling statement due to <name>',
  'terminating connection due to <name>',
  'Connection terminated',
  'Connection terminated unexpectedly',
  'Client has encountered a connection error and is not queryable',
  'Query read timeout',
];

const MYSQL = [
  "Duplicate entry '<stored>' for key '<name>'",
  'Cannot add or update a child row: a foreign key constraint fails (<name>)',
  'Cannot delete or update a parent row: a foreign key constraint fails (<name>)',
  'CONSTRAINT <name> failed for <name>',
  "Check constraint '<name>' is violated.",
  "Column '<name>' cannot be null",
  "Field '<name>' doesn't have a default value",
  "Data too long for column '<name>'",
  "Data truncated for column '<name>'",
  "Out of range value for column '<name>'",
  "Incorrect <name> value: '<value>' for column '<name>'",
  "Incorrect <name> value: '<value>' for column <name>",
  "Incorrect <name> value: '<value>'",
  "Truncated incorrect <name> value: '<value>'",
  "<name> value is out of range in '<stored>'",
  'Invalid JSON text<stored>',
  'Division by 0',
  'Illegal mix of collations <stored>',
  'You have an error in your SQL syntax<stored>',
  "Table '<name>' doesn't exist",
  "Unknown column '<name>' in '<name>'",
  "Column '<name>' in <name> is ambiguous",
  "Not unique table/alias: '<name>'",
  'FUNCTION <name> does not exist',
  'Invalid use of group function',
  "'<name>' isn't in GROUP BY",
  "Expression <name> is not in GROUP BY clause and contains nonaggregated column '<name>' which <name>",
  "In aggregated query without GROUP BY, expression <name> contains nonaggregated column '<name>'; <name>",
  "You can't specify target table '<name>' for update in FROM clause",
  'Cannot execute statement in a READ ONLY transaction<name>',
  'SAVEPOINT <name> does not exist',
  'Deadlock found when trying to get lock; try restarting transaction',
  'Lock wait timeout exceeded; try restarting transaction',
  "Record has changed since last read in table '<name>'<name>",
  'Query execution was interrupted<name>',
  'Connection lost: The server closed the connection.',
  "Can't add new command when connection is in closed state",
  'Cannot execute new commands: connection closed',
  'socket has unexpectedly been closed',
];

const SQLITE = [
  'UNIQUE constraint failed: <name>',
  "UNIQUE constraint failed: index '<name>'",
  'NOT NULL constraint failed: <name>',
  'CHECK constraint failed: <name>',
  'CHECK constraint failed: <stored>',
  'FOREIGN KEY constraint failed',
  'ON CONFLICT clause does not match any PRIMARY KEY or UNIQUE constraint',
  'datatype mismatch',
  'integer overflow',
  'malformed JSON',
  'near "<stored>": syntax error',
  'no such table: <name>',
  'no such column: <name>',
  'no such function: <name>',
  'table <name> has no column named <name>',
  'ambiguous column name: <name>',
  'misuse of aggregate<name>',
  'cannot start a transaction within a transaction',
  'attempt to write a readonly database',
  'database is locked',
  'database table is locked',
  'database or disk is full',
];

const OTHERS = [
  'read ECONNRESET',
  'read ETIMEDOUT',
  'write EPIPE',
  '<name> has been called on this transaction(<name>), you can no longer use it.',
];

const PLACEHOLDERS: Record<string, string> = { '<name>': `([^"'\\n]*)`, '<value>': '([^]*)', '<stored>': '([^]*)' };

interface Template {
  readonly parts: readonly string[];
  /** Has one group for each of the parts. */
  readonly pattern: RegExp;
}

function parseTemplate(text: string): Template {
  const parts = text.split(/(<\w+>)/);
  const groups = parts.map((part) => PLACEHOLDERS[part] ?? `(${part.replace(/[.()]/g, '\\$&')})`);
  return { parts, pattern: new RegExp(`^${groups.join('')}$`) };
}

let templates: Template[] | undefined;

/** What the mariadb and sqlite3 drivers put before the database's own words. */
const DRIVER_PREFIX = /^(\(conn[:=]-?\d+, no: -?\d+, SQLState: \w+\) |SQLITE_\w+: )?/;

/** What they put after them. MySQL's row number goes too, since it also counts the rows that the actor cannot read. */
const SUFFIX = /( at row \d+)?(\nsql: [^]*)?$|(?<=you can no longer use it\.).*$/;

/** A database's message without stored values. One that is not known, such as a trigger's, gives way to its code. */
export function safeMessage(message: string, code: string | undefined, wasSent: (text: string) => boolean): string {
  const [prefix] = DRIVER_PREFIX.exec(message)!;
  const text = message.slice(prefix.length).replace(SUFFIX, '');
  templates ??= [...POSTGRES, ...MYSQL, ...SQLITE, ...OTHERS].map(parseTemplate);
  for (const { parts, pattern } of templates) {
    const found = pattern.exec(text)?.slice(1);
    if (!found) continue;
    const isHidden = (piece: string, index: number): boolean =>
      parts[index] === '<stored>' || (parts[index] === '<value>' && !wasSent(piece));
    return prefix + found.map((piece, index) => (isHidden(piece, index) ? '…' : piece)).join('');
  }
  const failure = code === undefined ? 'The statement failed' : `The statement failed with ${code}`;
  return `${prefix}${failure}. The database's message is withheld, since it may hold stored values.`;
}
