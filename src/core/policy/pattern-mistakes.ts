import type { Schema } from '../conditions/schema.js';
import { suggestSpelling } from '../suggest.js';
import type { Pattern } from './fields.js';
import { globToRegExp } from './names.js';

/** Wildcards lead to one model by many ways, so each answer for the rest of a pattern is kept. */
type Problems = Map<string, string | undefined>;

/** Why a field pattern matches nothing on a model; undefined when it does match. */
function problemWith(segments: readonly string[], schema: Schema, known: Problems, link?: Schema): string | undefined {
  const [segment, ...rest] = segments;
  if (segment === undefined) return undefined;
  if (rest.length === 0 && schema.column(segment)?.name === segment) return undefined;
  const glob = globToRegExp(segment);
  const below = schema
    .relations()
    .flatMap((relation) => [
      ...(glob.test(relation.name) || relation.answersTo(segment) ? [[relation.target!, relation.link?.target]] : []),
      ...(relation.link?.answersTo(segment) ? [[relation.link.target!]] : []),
    ]);
  if (link?.name.toLowerCase() === segment.toLowerCase()) below.push([link]);
  const problems = below.map(([target, through]) => {
    const key = `${rest.length} ${target!.name} ${through?.name}`;
    if (!known.has(key)) known.set(key, problemWith(rest, target!, known, through));
    return known.get(key);
  });
  for (const name of schema.members().filter((member) => glob.test(member) && !schema.relation(member))) {
    const kind = schema.column(name)?.type.kind ?? 'virtual';
    const fits = rest.length === 0 || kind === 'json' || kind === 'virtual';
    problems.push(fits ? undefined : `"${name}" of ${schema.name} has no fields inside it.`);
  }
  if (problems.includes(undefined)) return undefined;
  return problems[0] ?? `${schema.name} has no field "${segment}".${suggestSpelling(segment, schema.members())}`;
}

/** Why a pattern matches nothing, where that is so on all of the models, or with `onEach` on any one of them. */
export function patternMistake(
  { text, segments }: Pattern,
  schemas: readonly Schema[],
  onEach: boolean,
): string | undefined {
  const problems: string[] = [];
  const known: Problems = new Map();
  for (const schema of schemas) {
    const problem = problemWith(segments, schema, known);
    if (problem !== undefined) problems.push(problem);
    else if (!onEach) return undefined;
  }
  if (problems.length === 0) return undefined;
  const nearest = problems.find((problem) => problem.includes('Did you mean')) ?? problems[0];
  return `"${text}" matches nothing. ${nearest}`;
}
