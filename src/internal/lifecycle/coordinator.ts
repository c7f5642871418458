/**
 * Takes an application from its start to its result, for `run`, `use` and `layer`.
 */
import * as Cause from "effect/Cause"
import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import * as Layer from "effect/Layer"
import * as Scope from "effect/Scope"
import type { Options as LifecycleOptions, Report } from "../../Lifecycle.ts"
import * as Options from "../shared/options.ts"
import { Application, CurrentApplication, Host, InsideLayers } from "./application.ts"
import { type AnyCause, errorsOf } from "../shared/causes.ts"
import { ShutdownError } from "./errors.ts"
import { Flag, wait } from "../shared/flag.ts"
import { Job } from "../shared/job.ts"
import { CurrentHost, type Form, type Host as NewHost } from "./host.ts"
import { stop } from "./shutdown.ts"
import { type AnyLayer, start } from "./startup.ts"
import { reportOf } from "./status.ts"

type Work = Effect.Effect<unknown, unknown, unknown>

const rules: Options.Rules<LifecycleOptions> = {
  startTimeout: Options.duration,
  delay: Options.duration,
  grace: Options.duration,
  cleanup: Options.duration,
  checkTimeout: Options.duration
}

export const layerRule: Options.Rule = Options.rule("a Layer", Layer.isLayer)

/** One application, driven by a fiber of its own, so that no interruption of its caller can cut the stop short. */
class Course {
  readonly application: Application
  /** Set once `services` is. */
  readonly started = new Flag()
  readonly finished = new Flag()
  services: Context.Context<never> | undefined
  guest: Job | undefined
  /** Defined once `finished` is set. */
  result: Exit.Exit<Report, unknown> | undefined
  private host: ((application: Application) => void) | undefined

  private readonly newHost: NewHost | undefined
  private form: Form = "run"

  constructor(caller: string, context: Context.Context<never>, layer: AnyLayer, options: LifecycleOptions | undefined) {
    Options.checkValue(caller, "the application", layer, layerRule)
    Options.check(caller, options, rules)
    this.application = new Application(Context.add(context, InsideLayers, false), options)
    this.host = Context.get(context, Host)
    this.newHost = Context.get(context, CurrentHost)
  }

  /** From here on signals go to this application, and not to the main fiber. */
  takeSignals(): void {
    this.host?.(this.application)
    this.host = undefined
  }

  begin(form: Form, isUninterruptible: boolean, layer: AnyLayer, guest?: Work): void {
    this.form = form
    this.newHost?.starting(this.application, { form, isCleanup: form !== "run" && isUninterruptible })
    this.application.fork(
      Effect.gen(() => this.drive(this.application.reason === undefined ? layer : Layer.empty, guest))
    )
  }

  /** Asks for the stop on behalf of a caller that is leaving, and waits for it. */
  leave(exit: Exit.Exit<unknown, unknown>): Effect.Effect<unknown> {
    return Effect.suspend(() => {
      this.takeSignals()
      this.newHost?.leaving(this.application)
      this.application.requestStop(
        Exit.hasInterrupts(exit) ? { _tag: "Interrupted" } : { _tag: "Requested", label: undefined }
      )
      return wait([this.finished])
    })
  }

  /** Waits for one of the flags. If `restore` lets an interruption in, it fails once the application has stopped. */
  *attend(
    flags: ReadonlyArray<Flag>,
    restore: (waiting: Effect.Effect<boolean>) => Effect.Effect<boolean>
  ): Effect.gen.Return<void, unknown> {
    const waited = yield* Effect.exit(restore(wait(flags)))
    if (waited._tag === "Success") return
    yield* this.leave(waited)
    const result = this.result!
    return yield* Effect.failCause(result._tag === "Success" ? waited.cause : Cause.combine(result.cause, waited.cause))
  }

  private *drive(layer: AnyLayer, guest: Work | undefined): Effect.gen.Return<void> {
    const { application } = this
    const scope = Scope.makeUnsafe()
    const build = yield* start(application, layer, scope)
    if (application.reached.running.isSet && build.exit?._tag === "Success") {
      this.services = Context.add(build.exit.value, CurrentApplication, application)
      if (guest !== undefined) this.admit(guest, this.services)
      this.started.set()
    }
    yield* wait([application.reached.warning])
    yield* stop(application, { build, scope, guest: this.guest })

    const report = reportOf(application)
    const problems = [...new Set([...application.problems, ...application.strays])]
    const errors: Array<AnyCause> = application.failure === undefined ? [] : [application.failure]
    if (problems.length > 0) errors.push(Cause.fail(new ShutdownError({ report, problems })))
    this.result =
      errors.length === 0 ? Exit.succeed(report) : Exit.failCause(errors.reduce((a, b) => Cause.combine(a, b)))
    application.enter("stopped")
    application.events.ended.set()
    yield* Scope.close(application.epilogue, Exit.void)
    this.newHost?.stopped(application, {
      forced: problems.some(({ kind }) => kind !== "failed"),
      unreturned: this.form === "layer" && this.services !== undefined ? errorsOf(this.result) : undefined
    })
    this.finished.set()
  }

  private admit(guest: Work, services: Context.Context<never>): void {
    const { application } = this
    this.guest = new Job(Context.merge(application.context, services), guest)
    this.guest.onExit((exit) => {
      const errors = errorsOf(exit)
      application.problems.push(...application.guestProblems)
      if (errors !== undefined) application.fail(undefined, errors)
      else if (exit._tag === "Failure") application.requestStop({ _tag: "Interrupted" })
      else application.requestStop({ _tag: "Ended", path: undefined, value: exit.value })
    })
  }
}

/** Where the fiber was uninterruptible already, a mask has nothing to restore, and gives an Effect back as it is. */
const wasUninterruptible = (restore: (work: Effect.Effect<void>) => Effect.Effect<void>): boolean =>
  restore(Effect.void) === Effect.void

const toTheEnd = (
  caller: string,
  layer: AnyLayer,
  guest: Work | undefined,
  options: LifecycleOptions | undefined
): Effect.Effect<unknown, unknown> =>
  Effect.uninterruptibleMask((restore) =>
    Effect.withFiber(({ context }) => {
      const course = new Course(caller, context, layer, options)
      course.takeSignals()
      course.begin(guest === undefined ? "run" : "use", wasUninterruptible(restore), layer, guest)
      return Effect.flatMap(
        Effect.gen(() => course.attend([course.finished], restore)),
        () => {
          if (guest === undefined || course.result!._tag === "Failure") return course.result!
          return course.guest?.exit ?? Effect.interrupt
        }
      )
    })
  )

export const run = (caller: string, layer: AnyLayer, options: LifecycleOptions | undefined): Work =>
  toTheEnd(caller, layer, undefined, options)

export const use = (layer: AnyLayer, guest: Work, options: LifecycleOptions | undefined): Work =>
  Effect.suspend(() => {
    Options.checkValue("Lifecycle.use", "the effect", guest, Options.effect)
    return toTheEnd("Lifecycle.use", layer, guest, options)
  })

/** Starts an application that stops with `scope`, and gives its services. */
export const mount = (
  layer: AnyLayer,
  options: LifecycleOptions | undefined,
  scope: Scope.Scope
): Effect.Effect<Context.Context<never>, unknown> =>
  Effect.uninterruptibleMask((restore) =>
    Effect.gen(function* () {
      const course = new Course("Lifecycle.layer", yield* Effect.context<never>(), layer, options)
      course.begin("layer", wasUninterruptible(restore), layer)
      yield* course.attend([course.started, course.finished], restore)
      if (course.services === undefined) return yield* Effect.andThen(course.result!, Effect.interrupt)
      // Nobody awaits the result. Problems were logged as they came, which leaves the error that began the stop.
      course.finished.on(() => {
        const { failure } = course.application
        if (failure !== undefined) course.application.fork(Effect.logError("The application has stopped", failure))
      })
      yield* Scope.addFinalizerExit(scope, (exit) => course.leave(exit))
      return course.services
    })
  )
