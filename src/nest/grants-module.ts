import { Inject, Module, type DynamicModule } from '@nestjs/common';
import { ApplicationConfig, HttpAdapterHost, ModulesContainer } from '@nestjs/core';
import { getConnectionToken } from '@nestjs/sequelize';
import type { Sequelize } from 'sequelize';
import type { Actor } from '../runtime/actor.js';
import { guard } from '../sequelize/guard/guard.js';
import { installationOf } from '../sequelize/guard/installation.js';
import { toActor } from '../http/actors.js';
import type { AnyRequest } from '../http/types.js';
import type { Database } from '../sequelize/internals/index.js';
import { ActorInterceptor } from './actor-interceptor.js';
import { coverClassSerializer } from './class-serializer.js';
import { RootFields } from './graphql/root-fields.js';
import { coverGraphql } from './graphql/schema.js';
import {
  checkModuleOptions,
  checkObject,
  connectionNames,
  wrongOption,
  type ConnectionOption,
  type GrantsModuleAsyncOptions,
  type GrantsModuleOptions,
} from './options.js';
import { RequestScopes } from './request-scopes.js';

const OPTIONS = Symbol('options of GrantsModule');

function install(given: GrantsModuleOptions, ...connections: Sequelize[]): RequestScopes {
  const { policy, actor, guard: guardOptions, expire } = checkModuleOptions(given);
  for (const sequelize of connections) guard(sequelize, policy, guardOptions);
  const installation = installationOf(connections[0] as unknown as Database)!;
  const findActor = async (request: object): Promise<Actor | undefined> => toActor(await actor(request), installation);
  coverClassSerializer();
  return new RequestScopes(expire, findActor, installation.paranoia ? policy.can([]) : undefined);
}

/**
 * Guards the connection of `@nestjs/sequelize`, and runs each request as its actor.
 *
 * @example GrantsModule.forRoot({ policy: ac, actor: (req) => req.user && ac.can(req.user.role).context(req) })
 */
export class GrantsModule {
  readonly #scopes: RequestScopes;
  readonly #host: HttpAdapterHost;

  /** @internal */
  constructor(scopes: RequestScopes, host: HttpAdapterHost, config: ApplicationConfig, modules: ModulesContainer) {
    this.#scopes = scopes;
    this.#host = host;
    const rootFields = new RootFields(scopes);
    // An APP_INTERCEPTOR would come after those of the root module, which would then run without the actor.
    config.getGlobalInterceptors().unshift(new ActorInterceptor(scopes, rootFields));
    coverGraphql(modules, config, rootFields);
  }

  /** Import it once, beside `SequelizeModule.forRoot`. */
  static forRoot<Request = AnyRequest>(options: GrantsModuleOptions<Request> & ConnectionOption): DynamicModule {
    checkObject(options, ['policy', 'actor', 'guard', 'expire', 'connection'], 'GrantsModule.forRoot()');
    const { connection, ...rest } = options;
    return GrantsModule.forRootAsync({ connection, useFactory: () => rest });
  }

  /** Like `forRoot`, with options that a factory makes from other providers. */
  static forRootAsync<Request = AnyRequest>(options: GrantsModuleAsyncOptions<Request>): DynamicModule {
    checkObject(options, ['imports', 'inject', 'useFactory', 'connection'], 'GrantsModule.forRootAsync()');
    const { imports = [], inject = [], useFactory } = options;
    if (typeof useFactory !== 'function') throw wrongOption('useFactory', 'a function', useFactory);
    const connections = connectionNames(options).map((name) => getConnectionToken(name));
    return {
      module: GrantsModule,
      imports,
      providers: [
        { provide: OPTIONS, inject, useFactory },
        { provide: RequestScopes, inject: [OPTIONS, ...connections], useFactory: install },
      ],
    };
  }

  /**
   * Nest calls this once it has a server, and before it adds the routes.
   * @internal
   */
  configure(): void {
    this.#scopes.openOn(this.#host.httpAdapter);
  }
}

// What the decorators would do, which this package is compiled without.
Module({})(GrantsModule);
[RequestScopes, HttpAdapterHost, ApplicationConfig, ModulesContainer].forEach((token, index) =>
  Inject(token)(GrantsModule, undefined, index),
);
