import { readFileSync } from 'node:fs';
import { createRequire } from 'node:module';
import { compileFunction } from 'node:vm';
import { describe, expect, it } from 'vitest';
import * as library from '../../../src/index.js';

/** These store a function as source text and evaluate it again, which toJSON and fromJSON refuse to do. */
const EVALUATE_STORED_CODE = [
  'should stringfy and restore ACL with async custom condition function',
  'should stringfy and restore ACL with async custom named condition function',
  'should stringfy and restore ACL with sync custom condition function',
];

const specs: [string, (this: object) => unknown][] = [];
const setUps: ((this: object) => void)[] = [];
const jasmine = {
  require: () => library,
  exports: {},
  describe: (_, body) => body.call({}),
  beforeEach: (setUp) => setUps.push(setUp),
  it: (name, body) => specs.push([name, body]),
  expect,
  // The spec calls fail() inside a try block, so a throw would be swallowed there.
  fail: (message) => expect.soft(message).toBeUndefined(),
  jasmine: { any: (type) => expect.any(type) },
};
const file = createRequire(import.meta.url).resolve('role-acl/lib/test/acl.spec.js');
compileFunction(readFileSync(file, 'utf8'), Object.keys(jasmine), { filename: file }).call(
  {},
  ...Object.values(jasmine),
);

describe("role-acl's own spec", () => {
  it('is run whole', () => expect(specs).toHaveLength(107));

  for (const [name, body] of specs) {
    const run = async () => {
      const state = {};
      for (const setUp of setUps) setUp.call(state);
      await body.call(state);
    };
    if (!EVALUATE_STORED_CODE.includes(name)) it(name, run);
    else
      it(`fails by design: ${name}`, () =>
        expect(run()).rejects.toThrow(/inline function|"custom:isOwner" was not found/));
  }
});
