import type { Actor } from '../../actors/actor.js';
import { within } from '../../actors/scope.js';
import { AccessControlError } from '../../errors.js';
import type { Service } from '../service.js';

export type FindActor = (request: unknown) => Promise<Actor | undefined>;

/** A request without an actor gets an empty scope, and not that of whoever started the server. */
export const runAs = <T>(actor: Actor | undefined, work: () => T): T => within({ actor }, work);

/** Route options often demand a login, so they must not be dropped in silence. */
export function refuseConfig({ router }: Service, framework: string): void {
  if (router.routes.some(({ config }) => config))
    throw new AccessControlError(`"config" holds route options of hapi or Fastify, which ${framework} would ignore.`);
}
