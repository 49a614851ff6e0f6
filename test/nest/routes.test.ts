import { Readable } from 'node:stream';
import {
  BadRequestException,
  Body,
  Catch,
  ClassSerializerInterceptor,
  ConflictException,
  Controller,
  Get,
  Module,
  Param,
  Patch,
  Req,
  Res,
  SerializeOptions,
  Sse,
  StreamableFile,
  UseFilters,
  UseGuards,
  UseInterceptors,
} from '@nestjs/common';
import { APP_INTERCEPTOR } from '@nestjs/core';
import { Expose, Transform, Type } from 'class-transformer';
import { map, mergeMap, Subject, take, timer } from 'rxjs';
import { afterAll, beforeAll, describe, expect, it, onTestFinished } from 'vitest';
import { CurrentActor, GrantsModule } from '../../src/nest/index.js';
import {
  actor,
  ANN,
  create,
  database,
  gate,
  listen,
  Login,
  Order,
  policy,
  system,
  User,
  type Client,
} from './application.js';

const news = new Subject<User>();
let listening = gate();
let later = gate();
let started = gate();
let outcome: Promise<unknown>;
const counted: unknown[] = [];
const countOrCode = () => Order.count().catch(({ code }) => code);

/** Of the root module, and so before any that an imported module provides. */
class Counting {
  async intercept(context, next) {
    if (!context.getArgByIndex(0).url.includes('counted')) return next.handle();
    counted.push(await countOrCode());
    return next.handle().pipe(mergeMap(async (value) => (counted.push(await countOrCode()), value)));
  }
}

@Catch(ConflictException)
class OwnFilter {
  catch(_, host) {
    host.getArgByIndex(1).status(409).send(host.getArgByIndex(0).user);
  }
}

class Page {
  constructor(readonly rows: unknown) {}
}

class Profile {
  @Expose() name: string;
  @Expose() secret: string;
}

/** Each of its keys reaches the user in a way that no search of properties finds. */
class Indirect {
  #user: User;
  constructor(user: User) {
    this.#user = user;
  }
  @Expose() get getter() {
    return this.#user;
  }
  @Expose() method() {
    return [this.#user];
  }
  @Expose() @Transform(({ obj }) => obj.getter) transformed: unknown;
}

class Converted {
  @Expose() @Type(() => Profile) user: Profile;
}

class Lazy {
  #user: User;
  constructor(user: User) {
    this.#user = user;
  }
  @Expose() get user() {
    return this.#user;
  }
}

class Counted {
  #count = 1;
  constructor(readonly user: User) {}
  @Expose() get summary() {
    return `${this.#count}/${this.user.secret}`;
  }
}

let kept: Counted;

@Controller()
@UseGuards(Login)
class Routes {
  @Get(['orders', 'counted']) orders() {
    return Order.findAll({ attributes: ['product', 'margin'], order: ['id'] });
  }
  @Patch('orders/:id') async update(@Param('id') id, @Body() body) {
    return (await Order.findByPk(id))!.update(body);
  }
  @Get('piped') piped(@Param({ transform: countOrCode }) count) {
    return { count };
  }
  @Get('actor') async actor(@CurrentActor() current) {
    return { roles: (await current?.execute('read').on('Order'))?.roles };
  }
  @Get(['me', 'lost']) me(@Req() { user }) {
    return user;
  }
  @Get('own-response') ownResponse(@Req() { user }, @Res() response) {
    response.send(user);
  }
  @Get('thrown') thrown(@Req() { user }) {
    throw new BadRequestException({ user });
  }
  @Get('filtered') @UseFilters(OwnFilter) filtered() {
    throw new ConflictException();
  }
  @Get('observed') observed() {
    return timer(1).pipe(mergeMap(async () => ({ count: await Order.count() })));
  }
  @Get('file') file(@Req() { user }) {
    async function* lines() {
      // Each is more than a socket takes at once, so the stream is resumed from outside the handler.
      for (let line = 0; line < 4; line++)
        yield `${' '.repeat(2 ** 21)}${await Order.count()}${JSON.stringify(user)}\n`;
    }
    return new StreamableFile(Readable.from(lines(), { objectMode: false }));
  }
  @Sse('news') news() {
    setImmediate(listening.open);
    return news.pipe(
      take(1),
      map((data) => ({ data })),
    );
  }
  @Sse('serialized/news') @UseInterceptors(ClassSerializerInterceptor) serializedNews() {
    return this.news();
  }
  @Get('publish') async publish() {
    news.next((await User.findByPk(1))!);
  }
  @Get('leave-running') leaveRunning(@CurrentActor() current) {
    outcome = Promise.all([later.passed.then(countOrCode), later.passed.then(current.bind(countOrCode))]);
  }
  @Get('slow') async slow(@Req() request) {
    const closed = new Promise((resolve) => request.socket.once('close', resolve));
    outcome = closed.then(() => new Promise(setImmediate)).then(countOrCode);
    started.open();
    await outcome;
  }
}

@Controller('serialized')
@UseGuards(Login)
@UseInterceptors(ClassSerializerInterceptor)
class Serialized {
  @Get('me') me(@Req() { user }) {
    return user;
  }
  @Get('page') async page() {
    const rows = await Order.findAll({ include: 'user', abilities: ['update'], limit: 1 });
    return Object.freeze(new Page(new Map([['first', rows]])));
  }
  @Get('profile') @SerializeOptions({ type: Profile, excludeExtraneousValues: true }) profile(@Req() { user }) {
    return user;
  }
  @Get('lazy') lazy(@Req() { user }) {
    return new Lazy(user);
  }
  @Get('lazy-prefixes') @SerializeOptions({ excludePrefixes: ['_'] }) lazyPrefixes(@Req() { user }) {
    return new Lazy(user);
  }
  @Get('lazy-login') async lazyLogin() {
    return new Lazy((await User.findByPk(1, system))!);
  }
  @Get('exposed') @SerializeOptions({ excludeExtraneousValues: true }) exposed(@Req() { user }) {
    return new Indirect(user);
  }
  @Get('converted') @SerializeOptions({ type: Converted, excludeExtraneousValues: true }) converted(@Req() { user }) {
    return new Lazy(user);
  }
  @Get('private') withPrivate(@Req() { user }) {
    kept = new Counted(user);
    return kept;
  }
  @Get('lazy-json') lazyJson(@Req() { user }) {
    return new Lazy(user.toJSON());
  }
}

describe.each(['Express', 'Fastify'])('GrantsModule on %s', (platform) => {
  let app;
  let send: Client['send'];
  let open: Client['open'];

  beforeAll(async () => {
    const imports = [database(), GrantsModule.forRoot({ policy, actor })];
    const providers = [{ provide: APP_INTERCEPTOR, useClass: Counting }];
    // As a session store does that calls back from a connection which another request opened.
    const losingScope = (_, __, next) => policy.can('admin').run(next);
    app = await create(platform, { imports, providers, controllers: [Routes, Serialized] }, (consumer) =>
      consumer.apply(losingScope).forRoutes('lost'),
    );
    ({ send, open } = await listen(app));
  });
  afterAll(() => app.close());

  it('runs each request as the user that the guards have found', async () => {
    const users = [1, 2, 3, 1, 2, 3];
    const answers = await Promise.all(users.map((user) => send('GET /orders', user)));
    expect(answers.map(({ body }) => body.length)).toEqual([2, 1, 3, 2, 1, 3]);
    expect([answers[1].body, answers[2].body[0]]).toEqual([[{ product: 'Sofa' }], { product: 'Desk', margin: 5 }]);
  });

  it('covers pipes, observables, and the interceptors of the root module', async () => {
    expect((await send('GET /piped', 1)).body).toEqual({ count: 2 });
    expect((await send('GET /observed', 2)).body).toEqual({ count: 1 });
    await send('GET /counted', 1);
    expect(counted.splice(0)).toEqual([2, 2]);
  });

  it('gives the actor to a parameter', async () => {
    expect([(await send('GET /actor', 3)).body, (await send('GET /actor')).body]).toEqual([{ roles: ['admin'] }, {}]);
  });

  it.each(['me', 'lost', 'own-response', 'filtered', 'thrown'])(
    'redacts the user of the login at /%s',
    async (path) => {
      const { body } = await send(`GET /${path}`, 1);
      expect(body.user ?? body).toEqual(ANN);
      expect((await send(`GET /${path}`, 3)).text).toContain('hush');
    },
  );

  it("answers a refusal with 403 and no rule's name, and a visitor with 401", async () => {
    expect((await send('PATCH /orders/2', 1, { product: 'Lamp' })).status).toBe(200);
    const refused = await send('PATCH /orders/1', 1, { product: 'Bed' });
    expect([refused.status, refused.body]).toEqual([403, { statusCode: 403, message: 'Forbidden' }]);
    const visitor = await send('GET /orders');
    expect([visitor.status, visitor.body]).toEqual([401, { statusCode: 401, message: 'Unauthorized' }]);
  });

  it('covers a stream to its end', async () => {
    const lines = (await send('GET /file', 1)).text.trim().split(/\n */);
    expect(lines).toEqual(Array(4).fill(`2${JSON.stringify(ANN)}`));
  });

  it.each(['news', 'serialized/news'])(
    'redacts an event at /%s for each listener, not for the sender',
    async (path) => {
      const streams: Promise<{ text: string }>[] = [];
      for (const user of [1, 2, 3, undefined]) {
        listening = gate();
        streams.push(send(`GET /${path}`, user));
        await listening.passed;
      }
      await send('GET /publish', 3);
      const shown = (await Promise.all(streams)).map(({ text }) => [text.includes('Ann'), text.includes('hush')]);
      expect(shown).toEqual([
        [true, false],
        [false, false],
        [true, true],
        [false, false],
      ]);
    },
  );

  it('expires with the response, unless the work is bound', async () => {
    later = gate();
    await send('GET /leave-running', 1);
    later.open();
    expect(await outcome).toEqual(['MISSING_ACTOR', 2]);
  });

  it('lets a handler finish when the client hangs up', async () => {
    started = gate();
    const client = new AbortController();
    const request = open('GET /slow', 1, undefined, client.signal).catch(() => 'aborted');
    await started.passed;
    client.abort();
    expect([await request, await outcome]).toEqual(['aborted', 2]);
  });

  describe('under ClassSerializerInterceptor', () => {
    const SHOWN = { id: 1, name: 'Ann', role: 'client', greeting: 'Ann/undefined' };

    it("redacts first, and then follows the model's decorators", async () => {
      expect((await send('GET /serialized/me', 1)).body).toEqual(SHOWN);
      expect((await send('GET /serialized/me', 3)).body).toMatchObject({ secret: 'hush', greeting: 'Cy/hush' });
    });

    it('finds rows inside other classes, with their includes and abilities', async () => {
      const order = { id: 1, product: 'Desk', userId: 1, user: SHOWN, $can: { update: false }, $writable: [] };
      expect((await send('GET /serialized/page', 1)).body).toEqual({ rows: { first: [order] } });
    });

    it('converts to another class from what may be shown', async () => {
      expect((await send('GET /serialized/profile', 1)).body).toEqual({ name: 'Ann' });
      expect((await send('GET /serialized/profile', 3)).body).toEqual({ name: 'Cy', secret: 'hush' });
    });

    it("keeps the private fields of the application's objects, and leaves those as they were", async () => {
      expect((await send('GET /serialized/private', 1)).body).toEqual({ user: SHOWN, summary: '1/undefined' });
      expect(kept.user.secret).toBe('hush');
    });

    it.each(['lazy', 'lazy-prefixes'])('redacts an instance behind a getter, at /%s', async (path) => {
      expect((await send(`GET /serialized/${path}`, 1)).body).toEqual({ user: SHOWN });
      expect((await send(`GET /serialized/${path}`, 3)).body.user.secret).toBe('hush');
      expect((await send('GET /serialized/lazy-json', 1)).body).toEqual({ user: ANN });
    });

    it('shows a visitor what a login has loaded, without the insides of the instance', async () => {
      const user = { ...SHOWN, secret: 'hush', greeting: 'Ann/hush' };
      expect((await send('GET /serialized/lazy-login')).body).toEqual({ user });
    });

    it('redacts where only exposed keys are copied', async () => {
      const answer = (user) => ({ getter: user, method: [user], transformed: user });
      expect((await send('GET /serialized/exposed', 1)).body).toEqual(answer({ greeting: 'Ann/undefined' }));
      expect((await send('GET /serialized/exposed', 3)).body).toEqual(answer({ greeting: 'Cy/hush' }));
      expect((await send('GET /serialized/converted', 1)).body).toEqual({ user: { name: 'Ann' } });
      expect((await send('GET /serialized/converted', 3)).body).toEqual({ user: { name: 'Cy', secret: 'hush' } });
    });
  });
});

describe("GrantsModule's options", () => {
  async function start(...imports) {
    const app = await create('Express', { imports, controllers: [Routes] });
    onTestFinished(() => app.close());
    return (await listen(app)).send;
  }

  it('takes them from a factory, for a named connection', async () => {
    @Module({ providers: [{ provide: 'policy', useValue: policy }], exports: ['policy'] })
    class Policies {}
    const grants = GrantsModule.forRootAsync({
      connection: 'shop',
      imports: [Policies],
      inject: ['policy'],
      useFactory: async (injected) => ({
        policy: injected,
        actor: ({ user }) => user,
        guard: { strict: true, actor: (user) => actor({ user }) },
        expire: false,
      }),
    });
    const send = await start(grants, database({ name: 'shop' }));
    expect([(await send('GET /orders', 1)).status, (await send('GET /orders', 3)).status]).toEqual([403, 200]);
    later = gate();
    await send('GET /leave-running', 1);
    later.open();
    expect(await outcome).toEqual([2, 2]);
    expect(await Order.count(system)).toBe(3);
  });

  it.each([
    [{ actor }, /"policy" of GrantsModule must be an AccessControl, not undefined/],
    [{ policy }, /"actor" of GrantsModule must be a function of the request/],
    [{ policy, actor, strict: true }, /has no option "strict"/],
    [{ policy, actor, guard: { strct: true } }, /guard\(\) has no option "strct"/],
    [{ policy, actor, expire: 'yes' }, /"expire" of GrantsModule must be true or false/],
    [{ policy, actor, connection: [] }, /"connection" of GrantsModule must be a name or a list of names/],
  ])('refuses bad options %#', async (options, message) => {
    await expect(async () => start(database(), GrantsModule.forRoot(options as never))).rejects.toThrow(message);
  });
});
