import type { Actor } from '../../runtime/actor.js';
import type { RawResponse, RequestScope } from '../../runtime/request.js';
import { AccessControlError } from '../../core/errors.js';
import type { Service } from '../service.js';

/** What `actorScope` gives each adapter. */
export interface Scoping {
  find(request: unknown): Promise<Actor | undefined>;
  /** A scope that has no actor yet, and so not that of whoever started the server. */
  open(response: RawResponse): RequestScope;
}

/** Route options often demand a login, so they must not be dropped in silence. */
export function refuseConfig({ router }: Service, framework: string): void {
  if (router.routes.some(({ config }) => config))
    throw new AccessControlError(
      `"config" holds route options of hapi or Fastify, which ${framework} would ignore. Remove it, and put your own middleware in front of the API.`,
    );
}
