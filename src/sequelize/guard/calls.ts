import type { CheckedRead, KeyComparison, ReadCall } from '../read/read-call.js';
import type { ReportedCall } from '../report/reported-call.js';
import type { AssociationCall } from '../write/association-call.js';
import type { WriteCall } from '../write/write-call.js';

/**
 * The guarded call that Sequelize is carrying out. Sequelize stands between a model's method and the query interface,
 * and passes nothing on that a caller could not forge. So the call travels in the scope, and its `type` tells it apart.
 */
export type Call = ReadCall | CheckedRead | KeyComparison | WriteCall | AssociationCall | ReportedCall;

declare module '../../runtime/scope.js' {
  interface Scope {
    /** The application's hooks run without one, so what they do is a call of its own. */
    readonly call?: Call | undefined;
  }
}
