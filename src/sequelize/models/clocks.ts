import { DataTypes } from 'sequelize';
import type { Clock } from '../../core/conditions/schema.js';

const OFFSET = /^([-+ ])(\d\d):(\d\d)$/;

export const isOffset = (timezone: string): boolean => OFFSET.test(timezone);

const nameOf = (zone: string): string => (/^(Etc\/)?(UTC|GMT)$/.test(zone) ? 'UTC' : zone);

/** A wall time as SQL spells it. */
export const wallText = (wall: number): string => new Date(wall).toISOString().slice(0, -1).replace('T', ' ');

function fixedClock(timezone: string): Clock {
  const [, sign, hours = 0, minutes = 0] = OFFSET.exec(timezone) ?? [];
  const offset = (sign === '-' ? -1 : 1) * (Number(hours) * 60 + Number(minutes)) * 60_000;
  return { name: () => (offset === 0 ? 'UTC' : timezone), offsetAt: () => offset };
}

/** The zone of this process, in which `pg` and `mariadb` read a TIMESTAMP. */
export const PROCESS_CLOCK: Clock = {
  name: () => nameOf(String(new Intl.DateTimeFormat().resolvedOptions().timeZone)),
  offsetAt: (wall) => wall - new Date(new Date(wall).toISOString().slice(0, -1)).getTime(),
};

/** How `mysql2` reads a TIMESTAMP. It takes a named zone for UTC. */
export const mysql2Clock = (timezone: string): Clock => (timezone === 'local' ? PROCESS_CLOCK : fixedClock(timezone));

interface Parsers {
  readonly mysql: { readonly DATE: { parse(field: { string(): string }, options: { timezone: string }): Date } };
}

/** How Sequelize reads a DATETIME of MySQL or MariaDB. A named zone goes through its parser, which has its own zone data. */
export function sequelizeClock(timezone: string): Clock {
  if (isOffset(timezone)) return fixedClock(timezone);
  const { DATE } = (DataTypes as unknown as Parsers).mysql;
  return {
    name: () => nameOf(timezone),
    offsetAt: (wall) => wall - DATE.parse({ string: () => wallText(wall) }, { timezone }).getTime(),
  };
}

/** Further than any zone is from UTC, and nearer than two changes of a zone are to each other. */
const REACH = 2 * 86_400_000;
const LAST_WALL = Date.UTC(9999, 11, 31, 23, 59, 59, 999);

/** The offsets before and after the wall times that could be read as this instant. */
const offsetsAround = (clock: Clock, instant: number): [before: number, after: number] => [
  clock.offsetAt(instant - REACH),
  clock.offsetAt(Math.min(instant + REACH, LAST_WALL)),
];

/** Whether the clock is not put back or forward near this instant. */
export function isSteady(clock: Clock, instant: number): boolean {
  const [before, after] = offsetsAround(clock, instant);
  return before === after;
}

/**
 * The wall times that are read as this instant or a later one: all from the last bound on, and those between the first
 * two where there are three. There are three in the hour after the clock is put forward, since the times that it skipped
 * are read as that hour too.
 */
export function wallsFrom(clock: Clock, instant: number): [number] | [number, number, number] {
  const [before, after] = offsetsAround(clock, instant);
  if (before === after) return [instant + before];
  let early = instant - REACH;
  let change = instant + REACH;
  while (change - early > 1) {
    const middle = Math.floor((early + change) / 2);
    if (clock.offsetAt(middle) === before) early = middle;
    else change = middle;
  }
  if (instant + before >= change) return [Math.max(change, instant + after)];
  return instant + after <= change ? [instant + before] : [instant + before, change, instant + after];
}
