import { currentScope, within, type Actor, type Scope, type ServedRequest } from '../../runtime/scope.js';
import { copy } from '../../sequelize/redact/trim.js';
import { isPlainObject, type Dictionary } from '../../core/support.js';
import { forClient } from '../refusals.js';
import type { Identity, RequestScopes } from '../request-scopes.js';
import type { Context, Info, Path } from './types.js';

const rootOf = (path: Path): Path => (path.prev ? rootOf(path.prev) : path);

const isSubscription = ({ operation }: Info): boolean => operation.operation === 'subscription';

/** The scope of a field at the root of an operation, and of all fields below it. */
export class RootField implements Scope {
  readonly actor: Actor | undefined;
  readonly request: ServedRequest;
  /** The rows that have been found to hold no more than the actor may see. */
  readonly cleared = new WeakSet<object>();
  #pending = 0;
  #isIdle = false;
  #isCheckDue = false;

  /** Over a WebSocket there is no response. The actor then expires once nothing is being resolved any more. */
  constructor(identity: Identity, expires: boolean, hasResponseEnded?: () => boolean) {
    const hasEnded = hasResponseEnded ?? (() => this.#isIdle && this.#pending === 0);
    this.actor = identity.actor;
    this.request = { ...identity, hasEnded: expires ? hasEnded : undefined };
  }

  hold(): void {
    this.#pending++;
    this.#isIdle = false;
  }

  release(): void {
    this.#pending--;
    if (this.#pending > 0 || this.#isCheckDue) return;
    this.#isCheckDue = true;
    // GraphQL goes from one field to the next within a turn of the event loop.
    setImmediate(() => {
      this.#isCheckDue = false;
      this.#isIdle = this.#pending === 0;
    });
  }

  holding(step: () => Promise<unknown>): Promise<unknown> {
    return this.after(step(), () => undefined);
  }

  /** A refusal becomes Nest's exception. Any other error is sent with its extensions, which may hold rows. */
  outgoingError(error: unknown): unknown {
    const { extensions } = Object(error) as Dictionary;
    if (isPlainObject(extensions)) within(this, () => Reflect.set(error as object, 'extensions', copy(extensions)));
    return forClient(error, this);
  }

  /** Runs the application's code as the actor. */
  run<T>(work: () => T): T {
    this.hold();
    try {
      return within(this, work);
    } catch (error) {
      throw this.outgoingError(error);
    } finally {
      this.release();
    }
  }

  /** Waits for a promise or any other thenable, which may do its work only now, and goes on as the actor. */
  after<T>(thenable: unknown, next: (value: unknown) => T): Promise<T> {
    this.hold();
    return within(this, () => Promise.resolve(thenable)).then(
      (value) => {
        this.release();
        return this.run(() => next(value));
      },
      (error: unknown) => {
        this.release();
        throw this.outgoingError(error);
      },
    );
  }
}

/** Each field at the root of an operation has guards of its own, and so an actor of its own. */
export class RootFields {
  readonly #byPath = new WeakMap<Path, RootField>();

  constructor(private readonly scopes: RequestScopes) {}

  find({ path }: Info): RootField | undefined {
    return this.#byPath.get(rootOf(path));
  }

  register({ path }: Info, root: RootField): RootField {
    this.#byPath.set(rootOf(path), root);
    return root;
  }

  /** For a resolver of Nest's, once its guards have passed. */
  async open(context: Context, info: Info): Promise<RootField> {
    const req = context?.req;
    if (!req) return this.openUnguarded(context, info);
    return this.#openFor(info, req, await this.scopes.identify(req, isSubscription(info)));
  }

  /**
   * For a field that came into the schema past Nest, or whose context has no request. The application's `actor` may not
   * be written for these, so where it fails the field has no rights.
   */
  async openUnguarded(context: Context, info: Info): Promise<RootField> {
    const { actor } = currentScope();
    const req = context?.req ?? context ?? {};
    // The application has executed the schema by itself, inside `actor.run()`.
    if (actor && !context?.req) return this.#openFor(info, req, { actor, isAnonymous: false });
    const identity = await this.scopes.identify(req, isSubscription(info)).catch(() => this.scopes.visitor(true));
    return this.#openFor(info, req, identity);
  }

  #openFor(info: Info, req: object, identity: Identity): RootField {
    const request = this.scopes.find(req);
    // The server's plugins and its serialization of errors have only the scope of the whole request.
    if (request && (!identity.isAnonymous || !request.actor)) Object.assign(request, identity);
    return this.register(info, new RootField(identity, this.scopes.expires, request?.hasEnded));
  }
}
