const UNGROUPED_COLUMN = /must appear in the GROUP BY clause|is not in GROUP BY clause/;

/** What to do about a database's error for a selected column that a statement does not group by. */
export function groupingAdvice(error: unknown): string | undefined {
  if (!(error instanceof Error) || !UNGROUPED_COLUMN.test(error.message)) return undefined;
  return (
    'Under an actor, a model in sql`…` is a subquery, which has no primary key. ' +
    'List each of its selected columns in GROUP BY, not just the key.'
  );
}

export function withGroupingAdvice(error: unknown): unknown {
  const advice = groupingAdvice(error);
  if (!advice || !(error instanceof Error)) return error;
  const message = `${error.message}. ${advice}`;
  error.stack &&= error.stack.replace(error.message, () => message);
  error.message = message;
  return error;
}
