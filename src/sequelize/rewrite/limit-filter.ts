import { Op } from 'sequelize';
import { currentScope } from '../../runtime/scope.js';
import { Expressions, type Join, type QueryGenerator, type Statement } from '../internals/index.js';
import { wrapSubqueryFilter } from '../internals/private-members.js';

/**
 * Under a limit, Sequelize tests a required to-many include in a subquery that has only inner joins:
 *
 *     WHERE (SELECT … FROM link INNER JOIN target ON … AND <policy> WHERE link.key = root.key LIMIT 1) IS NOT NULL
 *
 * The policy may ask about the root, which MySQL 5.7 cannot see from that ON. It can from the WHERE.
 */
export function moveOuterReferences(generator: QueryGenerator): void {
  /** The quoted alias of the root, while such a subquery is being written. */
  let root: string | undefined;

  const moved = (join: Join, { options }: Statement): Join => {
    if (root === undefined || join.join !== 'INNER JOIN' || !join.condition.includes(`${root}.`)) return join;
    (options.where as Record<symbol, unknown[]>)[Op.and]!.push(new Expressions.Literal(`(${join.condition})`));
    return { ...join, condition: '1 = 1' };
  };

  wrapSubqueryFilter(generator, (generateFilter) => (include, aliases, statement) => {
    if (!statement.subQuery || !currentScope().isCheckedSql) return generateFilter(include, aliases, statement);
    root = statement.names.as;
    try {
      generateFilter(include, aliases, statement);
    } finally {
      root = undefined;
    }
  });
  const generateJoin = generator.generateJoin.bind(generator);
  generator.generateJoin = (include, statement) => moved(generateJoin(include, statement), statement);
  const generateThroughJoin = generator.generateThroughJoin.bind(generator);
  generator.generateThroughJoin = (include, aliases, parent, statement) =>
    moved(generateThroughJoin(include, aliases, parent, statement), statement);
}
