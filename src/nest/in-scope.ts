import { Observable } from 'rxjs';
import { within, type Scope } from '../runtime/scope.js';

/** Subscribes in the scope, and passes each value on in it. A shared subject emits in the scope of whoever feeds it. */
export const inScope = <T>(scope: Scope, source: () => Observable<T>): Observable<T> =>
  new Observable((subscriber) =>
    within(scope, () =>
      source().subscribe({
        next: (value) => within(scope, () => subscriber.next(value)),
        error: (error) => within(scope, () => subscriber.error(error)),
        complete: () => within(scope, () => subscriber.complete()),
      }),
    ),
  );
