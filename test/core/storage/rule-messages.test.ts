import { DataTypes } from 'sequelize';
import { describe, expect, it } from 'vitest';
import { AccessControl } from '../../../src/index.js';
import { connect, sqlite } from '../../support/databases.js';

const ROW = { role: 'clerk', action: 'update', resource: 'note' };
const explained = (ac) => ac.can('clerk').execute('update').sync().on('note').explain();
const messageIn = (ac) => explained(ac).rules[0].message;

describe("a rule's stored message", () => {
  it.each(['[1]', '{ no', '"a"', 'null', ' a, b; c ', '$.user.id', '/Function(1)/', 'Für \uFFFD\n'])(
    'stays the text %j',
    (message) => {
      const ac = new AccessControl([{ ...ROW, message }]);
      const copies = [
        AccessControl.fromJSON(ac.toJSON()),
        AccessControl.fromJSON([{ ...ROW, message }] as never),
        new AccessControl(ac.getGrants()),
        new AccessControl([{ ...ROW, message: Buffer.from(message) as never }]),
      ];
      for (const one of [ac, ...copies]) expect(messageIn(one)).toBe(message);
    },
  );

  it('is none in an empty cell, in an ignored column, and in one that was not loaded', () => {
    const { sequelize } = connect(sqlite);
    const { STRING } = DataTypes;
    const Grant = sequelize.define('Grant', { role: STRING, action: STRING, resource: STRING, message: STRING });
    const unloaded = Grant.build(ROW, { isNewRecord: false, raw: true });
    for (const row of [{ ...ROW, message: '' }, { ...ROW, message: null }, unloaded])
      expect(messageIn(new AccessControl([row as never]))).toBeUndefined();
    const ac = new AccessControl().setGrants([{ ...ROW, message: 'Asked for by Ann' }], { ignore: ['message'] });
    expect(messageIn(ac)).toBeUndefined();
    expect(ac.toJSON()).not.toContain('message');
  });

  it('must be text, on a rule', () => {
    const rule = () => new AccessControl().grant('clerk').execute('update');
    expect(() => rule().message(undefined as never)).toThrow('.message() cannot take');
    expect(() => rule().message('').on('note')).toThrow('its message must be text');
    expect(() => new AccessControl([{ ...ROW, message: 1 as never }])).toThrow('its message must be text');
    expect(() => new AccessControl([ROW, { role: 'a', extend: 'clerk', message: 'x' }])).toThrow('"message"');
  });

  it('is explained on one line that a terminal does not obey', () => {
    const ac = new AccessControl([{ ...ROW, message: 'a\n\x1b[2J' }]);
    expect(String(explained(ac))).toContain('message:   a\\u000a\\u001b[2J');
  });
});
