import { Config, Context, Effect, type Layer, Schedule, type Scope } from "effect"
import { Lifecycle } from "effect-ensemble"
import { expectTypeOf } from "vitest"

interface Connection {
  readonly end: Effect.Effect<void>
}
interface Pooled extends Connection {
  readonly pool: number
}
class Db extends Context.Service<Db, Connection>()("Db") {}
class Mail extends Context.Service<Mail, { readonly send: Effect.Effect<void, "mail"> }>()("Mail") {}
declare const connect: (url: string) => Effect.Effect<Pooled, "connect", Mail>
declare const cleanUp: Effect.Effect<void, never, Scope.Scope>
type Needs<R = never> = R | Lifecycle.Lifecycle
const url = Config.String("URL")

// A bootstrap in data-first style keeps its errors and its requirements. Its hooks get the service, or what they declare.
expectTypeOf(
  Lifecycle.subsystem("db", {
    provides: Db,
    bootstrap: Effect.flatMap(url, connect),
    close: (db) => (expectTypeOf(db).toEqualTypeOf<Connection>(), db.end)
  })
).toEqualTypeOf<Layer.Layer<Db, Config.ConfigError | "connect", Needs<Mail>>>()
expectTypeOf(
  Lifecycle.subsystem("db", {
    bootstrap: url.pipe(Effect.flatMap(connect)),
    close: (db) => (expectTypeOf(db).toEqualTypeOf<Pooled>(), db.end)
  })
).toEqualTypeOf<Layer.Layer<never, Config.ConfigError | "connect", Needs<Mail>>>()
expectTypeOf(
  Lifecycle.subsystem("db", { provides: Db, bootstrap: Effect.acquireRelease(connect(""), (db) => db.end) })
).toEqualTypeOf<Layer.Layer<Db, "connect", Needs<Mail>>>()
expectTypeOf(
  Lifecycle.subsystem("db", {
    provides: Db,
    bootstrap: Effect.andThen(cleanUp, connect("")),
    check: (db: Pooled) => Effect.succeed(db.pool > 0)
  })
).toEqualTypeOf<Layer.Layer<Db, "connect", Needs<Mail>>>()
expectTypeOf(
  Lifecycle.subsystem("size", {
    bootstrap: Effect.map(url, (text) => text.length),
    close: (size: number) => Effect.log(size.toFixed())
  })
).toEqualTypeOf<Layer.Layer<never, Config.ConfigError, Needs>>()
expectTypeOf(
  Lifecycle.subsystem("db", { provides: Db, bootstrap: Effect.tap(connect(""), (db) => Effect.log(db.pool)) })
).toEqualTypeOf<Layer.Layer<Db, "connect", Needs<Mail>>>()

// An `Effect.fn` as a hook gets the value's type, and adds its requirements.
expectTypeOf(
  Lifecycle.subsystem("db", {
    provides: Db,
    bootstrap: connect(""),
    close: Effect.fn("close")(function* (db) {
      expectTypeOf(db).toEqualTypeOf<Pooled>()
      yield* Db
    }),
    check: Effect.fnUntraced(function* (db) {
      expectTypeOf(db).toEqualTypeOf<Pooled>()
      return yield* Effect.succeed(db.pool > 0)
    })
  })
).toEqualTypeOf<Layer.Layer<Db, "connect", Needs<Mail | Db>>>()
expectTypeOf(
  Lifecycle.subsystem("db", {
    provides: Db,
    bootstrap: Effect.flatMap(url, connect),
    close: Effect.fn(function* (db) {
      expectTypeOf(db).toEqualTypeOf<Connection>()
      yield* db.end
    })
  })
).toEqualTypeOf<Layer.Layer<Db, Config.ConfigError | "connect", Needs<Mail>>>()
Lifecycle.subsystem("db", {
  bootstrap: Effect.gen(function* () {
    return yield* connect(yield* url)
  }),
  close: Effect.fn("close")(function* (db) {
    expectTypeOf(db).toEqualTypeOf<Pooled>()
    yield* db.end
  })
})
declare const MailLive: Layer.Layer<Mail, "smtp">
expectTypeOf(
  Lifecycle.adopt("mail", MailLive, {
    critical: false,
    check: Effect.fn("check")(function* (services) {
      expectTypeOf(services).toEqualTypeOf<Context.Context<Mail>>()
      yield* Db
    })
  })
).toEqualTypeOf<Layer.Layer<Mail, "smtp", Needs<Db>>>()

// The error of a Schedule is the Layer's.
declare const failing: Schedule.Schedule<number, unknown, "schedule">
expectTypeOf(Lifecycle.subsystem("db", { bootstrap: connect(""), retry: failing })).toEqualTypeOf<
  Layer.Layer<never, "connect" | "schedule", Needs<Mail>>
>()
Lifecycle.subsystem("db", { bootstrap: Effect.flatMap(url, connect), retry: Schedule.cron("* * * * *") })

// Where nothing gives a type, a hook's value is `unknown`.
Lifecycle.subsystem("db", {
  bootstrap: Effect.flatMap(url, connect),
  close: Effect.fn(function* (db) {
    expectTypeOf(db).toEqualTypeOf<unknown>()
    yield* Effect.void
  })
})
declare const flush: (force?: boolean) => Effect.Effect<void>
Lifecycle.subsystem("flush", { close: flush })

// @ts-expect-error Nothing makes the service.
Lifecycle.subsystem("db", { provides: Db })
// @ts-expect-error Nothing makes the service.
Lifecycle.subsystem("db", { provides: Db, close: () => Effect.void })

// A function of the user's can pass on a key and a bootstrap of any type.
export const service = <I, S, E, R>(
  key: Context.Key<I, S>,
  bootstrap: Effect.Effect<S, E, R>
): Layer.Layer<I, E, Needs<Exclude<R, Scope.Scope>>> => Lifecycle.subsystem(key.key, { provides: key, bootstrap })
export const resource = <A>(
  bootstrap: Effect.Effect<A>,
  close: (value: A) => Effect.Effect<void>
): Layer.Layer<never, never, Needs> =>
  Lifecycle.subsystem("resource", { bootstrap, close, notify: (value) => close(value) })

// With no bootstrap, a hook is given nothing.
Lifecycle.subsystem("plain", { close: (nothing: void) => Effect.succeed(nothing) })
