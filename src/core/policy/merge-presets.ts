import { invalidRule } from '../errors.js';
import { isSameData } from '../same-data.js';
import type { Presets } from './decision.js';

export function mergePresets(
  sources: readonly (Presets | undefined)[],
  names: () => readonly string[],
): Presets | undefined {
  const given = sources.filter((presets) => presets !== undefined);
  if (given.length <= 1) return given[0];
  const merged = new Map<string, unknown>();
  for (const [field, value] of given.flatMap((presets) => [...presets])) {
    if (merged.has(field) && !isSameData(merged.get(field), value)) {
      throw invalidRule(
        `The rules "${names().join('", "')}" set "${field}" to different values. Make them agree, or keep them apart.`,
      );
    }
    merged.set(field, value);
  }
  return merged;
}
