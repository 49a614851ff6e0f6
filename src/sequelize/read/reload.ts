import { currentScope, within } from '../../runtime/scope.js';
import type { Fields } from '../../core/policy/fields.js';
import { isSameSubject } from '../../core/policy/policy.js';
import { dropAnswers } from '../redact/abilities.js';
import { computedKeys, handOver, selectedNames } from '../redact/aliased.js';
import { factsOf, Loaded, markLeftOver, markLoaded, partsHeld, redactionOf } from '../redact/loaded.js';
import { VETTED } from '../rewrite/find-options.js';
import { includesOf, isExpression, type Instance, type Options } from '../internals/index.js';
import { buildOptionsOf, isLinkInclude } from '../internals/private-members.js';
import { keyOf } from '../stored-rows/keys.js';
import { extended, isArray } from '../../core/support.js';
import { enter } from '../guard/enter.js';
import type { Entry } from '../guard/entry.js';

/** The includes that an instance was loaded with. Values that were computed for someone else are not computed again. */
export function includesToRepeat(options: Options, sameActor: boolean): Options[] {
  const isRepeatable = (item: unknown): boolean => sameActor || !isExpression(isArray(item) ? item[0] : item);
  return includesOf(options).map((include) => ({
    ...include,
    [VETTED]: true,
    ...(isArray(include.attributes) && { attributes: include.attributes.filter(isRepeatable) }),
    ...(include.include && { include: includesToRepeat(include, sameActor).filter((inner) => !isLinkInclude(inner)) }),
  }));
}

/** With `attributes`, a reload leaves the other columns as they were. The instance must still know what those lack. */
async function keepingRedaction(
  instance: Instance,
  options: Options | undefined,
  reload: () => unknown,
): Promise<unknown> {
  if (!options?.attributes) return reload();
  const before = redactionOf(instance);
  const loader = factsOf(instance)?.subject;
  const computed = computedKeys(instance);
  const values = { ...instance.dataValues };
  const result = await reload();
  const facts = factsOf(instance);
  const selected = selectedNames(instance);
  const stale = computed.filter((key) => !selected.includes(key));
  handOver(instance, stale, loader, facts);
  if (!before) return result;
  const isLeft = ([name]: [string, unknown]): boolean => instance.dataValues[name] === values[name];
  const left = [...(before.altered ?? [])].filter(isLeft);
  const parts = new Map<string, Fields>();
  for (const [name] of left) {
    const held = partsHeld(before, name);
    if (held) parts.set(name, held);
  }
  const altered = new Map([...left, ...(facts?.altered ?? [])]);
  const handles = new Map([...[...(before.handles ?? [])].filter(isLeft), ...(facts?.handles ?? [])]);
  if (facts) markLoaded(instance, new Loaded({ ...facts, altered, handles, parts }));
  else markLeftOver(instance, { visibleFields: before.visibleFields, altered, handles, parts });
  return result;
}

type Reload = (this: Instance, options?: Options) => Promise<unknown>;

export const guardReload = (original: Reload): Reload =>
  function reload(given) {
    const { hook } = currentScope();
    const unchecked = (options: Options | undefined): Promise<unknown> => {
      if (hook?.occasion.caller?.subject) hook.keepRedacted(this);
      return keepingRedaction(this, options, () => original.call(this, options));
    };
    const checked = async ({ actor, subject, options }: Entry): Promise<unknown> => {
      keyOf(this);
      const loader = factsOf(this)?.subject;
      dropAnswers(this.dataValues);
      if (buildOptionsOf(this).include)
        options.include ??= includesToRepeat(buildOptionsOf(this), !!loader && isSameSubject(loader, subject));
      const scope = extended(currentScope(), { actor, call: undefined });
      return keepingRedaction(this, options, () => within(scope, () => original.call(this, options)));
    };
    return enter(this.constructor, given, { instance: this, unchecked, checked });
  };
