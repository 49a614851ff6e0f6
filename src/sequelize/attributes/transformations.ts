import type { ModelAttributeColumnOptions } from 'sequelize';
import { isExpression, type Attribute } from '../internals/index.js';
import type { Dictionary } from '../../core/support.js';

/** Runs on each attribute whose definition has its name, with a value other than `false`. */
// eslint-disable-next-line @typescript-eslint/no-explicit-any -- the application knows its attributes' types
export type Transformation = (value: any, definition: ModelAttributeColumnOptions & Record<string, any>) => unknown;

const onText =
  (change: (text: string) => string): Transformation =>
  (value: unknown) =>
    typeof value === 'string' ? change(value) : value;

/** In the order in which they run. The application's own follow. */
export const BUILT_IN: Readonly<Record<string, Transformation>> = {
  trim: onText((text) => text.trim()),
  lowercase: onText((text) => text.toLowerCase()),
  uppercase: onText((text) => text.toUpperCase()),
};

export type Transform = (value: unknown) => unknown;

/** All that an attribute asks for, as one function. Null and SQL expressions pass as they are. */
export function transformOf(
  attribute: Attribute,
  known: Readonly<Record<string, Transformation>>,
): Transform | undefined {
  const definition = attribute as unknown as ModelAttributeColumnOptions & Dictionary;
  const steps = Object.entries(known).filter(([name]) => (definition[name] ?? false) !== false);
  if (steps.length === 0) return undefined;
  return (given) =>
    steps.reduce(
      (value, [, step]) =>
        value === null || value === undefined || isExpression(value) ? value : step(value, definition),
      given,
    );
}
