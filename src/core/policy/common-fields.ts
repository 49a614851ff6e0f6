import type { Schema } from '../conditions/schema.js';
import { FieldList, NO_FIELDS, type Pattern, type Step } from './fields.js';

/** The paths that two lists both hold. One list of patterns could not say which of them both spell out. */
class CommonFields extends FieldList {
  override readonly self: boolean;
  override readonly all: boolean;
  override readonly any = true;
  override readonly key: string;
  /** Those of both lists. They tell which names matter, and do not define the set. */
  override readonly patterns: readonly Pattern[];
  override readonly isAsWritten = false;

  constructor(
    private readonly first: FieldList,
    private readonly second: FieldList,
  ) {
    super([], 0);
    this.self = first.self && second.self;
    this.all = first.all && second.all;
    this.key = `(${first.key})&(${second.key})`;
    this.patterns = [...first.patterns, ...second.patterns];
  }

  override child(step: Step): FieldList {
    return commonFields(this.first.child(step), this.second.child(step));
  }

  override mentions(step: Step): boolean {
    return this.first.mentions(step) || this.second.mentions(step);
  }

  override explicit(step: Step): FieldList {
    return commonFields(this.first.explicit(step), this.second.explicit(step));
  }

  override hiding(schema: Schema | undefined): FieldList {
    return commonFields(this.first.hiding(schema), this.second.hiding(schema));
  }

  override spelled(): string[] {
    return [...new Set([...this.first.spelled(), ...this.second.spelled()])];
  }
}

export function commonFields(first: FieldList, second: FieldList): FieldList {
  if (first.key === second.key) return first;
  return first.any && second.any ? new CommonFields(first, second) : NO_FIELDS;
}
