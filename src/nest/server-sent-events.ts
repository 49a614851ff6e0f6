import type { ExecutionContext } from '@nestjs/common';
import { concatMap, of, type Observable } from 'rxjs';
import { within, type Scope } from '../runtime/scope.js';
import { decideEvent } from './events.js';

/** What `@Sse()` puts on a handler. */
const SSE_METADATA = '__sse__';

export const sendsEvents = (context: ExecutionContext): boolean =>
  Reflect.getMetadata(SSE_METADATA, context.getHandler()) === true;

/** On an `@Sse()` route, each event is decided in its turn. One that waits for the database holds back those behind it. */
export function decidingEvents<T>(context: ExecutionContext, scope: Scope, events: Observable<T>): Observable<T> {
  if (!sendsEvents(context)) return events;
  return events.pipe(concatMap((event) => within(scope, () => decideEvent(event))?.then(() => event) ?? of(event)));
}
