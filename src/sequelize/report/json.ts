/** `toJSON` under `report` redacts nothing. For a row that the actor did not load, it reports what would be left out. */
import type { Actor } from '../../runtime/actor.js';
import { Decider } from '../../core/policy/decider.js';
import { isSameSubject, type Subject } from '../../core/policy/policy.js';
import { toPlain } from '../redact/to-json.js';
import { Viewer } from '../redact/viewer.js';
import { ALL_SEEING } from '../redact/visible-values.js';
import { isInstance, type Instance } from '../internals/index.js';
import { buildOptionsOf } from '../internals/private-members.js';
import { isArray } from '../../core/support.js';
import { asShown } from './causes.js';
import { Comparison } from './compare.js';
import type { DryRun } from './dry-run.js';

/** The actor whose reported call gave a row. That call has said all there is to say of it. */
const loaders = new WeakMap<Instance, Actor>();

export function noteReported(result: unknown, actor: Actor | undefined): void {
  if (isArray(result)) for (const row of result) noteReported(row, actor);
  if (!actor || !isInstance(result) || loaders.get(result) === actor) return;
  loaders.set(result, actor);
  for (const key of Object.keys(buildOptionsOf(result).includeMap ?? {})) noteReported(result.dataValues[key], actor);
}

export function wasReportedFor(instance: Instance, subject: Subject): boolean {
  const loader = loaders.get(instance)?.subject;
  return loader !== undefined && isSameSubject(loader, subject);
}

export function judgeJson(run: DryRun, instance: Instance, subject: Subject): void {
  const viewer = Viewer.of(subject, instance);
  const { symptoms } = new Comparison().results(toPlain(instance, ALL_SEEING), toPlain(instance, viewer), viewer.view);
  for (const symptom of symptoms) run.add(asShown(symptom));
  run.explain(new Decider(subject, 'lenient'));
}
