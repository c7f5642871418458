/**
 * The phase `starting`: builds the application's Layer, and accounts for whatever keeps it from being built.
 */
import * as Cause from "effect/Cause"
import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import * as Layer from "effect/Layer"
import type * as Scope from "effect/Scope"
import { type Application, InsideLayers } from "./application.ts"
import { type AnyCause, asFailure, errorsIn, errorsOf, holds } from "../shared/causes.ts"
import { wait } from "../shared/flag.ts"
import { Job } from "../shared/job.ts"
import { RollbackWatch } from "./rollback.ts"

export type AnyLayer = Layer.Layer<never, unknown, unknown>
export type Build = Job<Context.Context<never>>

export const unnamedLayer = "a Layer that is no member"

const stillStarting = (application: Application): Array<string> =>
  [...application.members.values()].filter(({ state }) => state === "starting").map(({ path }) => path)

/** Reports the errors of `cause` that are not on record yet, under the member that raised them. */
const report = (application: Application, cause: AnyCause | undefined, since?: number): void => {
  const isKnown = (error: unknown): boolean =>
    holds(application.failure, error) || application.problems.some((problem) => holds(problem.cause, error))
  const news = cause && errorsIn(cause, (error) => !isKnown(error))
  if (news === undefined) return
  const raisers = [...application.members.values()].filter(({ tenure }) =>
    holds(tenure?.startFailure, Cause.squash(news))
  )
  application.fail(raisers.at(-1)?.path, news, since)
}

/** Ends with the application running or stopping. In the second case the build may still be under way. */
export const start: (application: Application, layer: AnyLayer, scope: Scope.Scope) => Effect.Effect<Build> =
  Effect.fnUntraced(function* (application, layer, scope) {
    const watch = new RollbackWatch(application)
    const memoMap = watch.wrap(Layer.CurrentMemoMap.forkOrCreate(application.context))
    const stopping = application.reached.warning
    const deadline = application.now() + application.limits.start
    const context = Context.add(application.context, InsideLayers, true)
    const build = new Job(context, Layer.buildWithMemoMap(layer, memoMap, scope))

    application.remind([build.done, stopping], () =>
      application.retiring.size + stillStarting(application).length === 0 ? unnamedLayer : undefined
    )
    const givenUpAt = (): number => Math.min(deadline, watch.deadline)
    while (!build.done.isSet && !stopping.isSet && application.now() < givenUpAt()) {
      yield* wait([build.done, stopping, watch.changed.next], givenUpAt() - application.now())
    }

    if (build.exit?._tag === "Success") {
      if (stopping.isSet) return build
      // What failed so far was caught.
      application.problems = []
      for (const [path, member] of application.members) if (member.released) application.members.delete(path)
      application.enter("running")
      return build
    }

    // A finalizer that dies in the rollback turns the typed error into a defect. The watch has it as it was.
    const rollback = watch.current
    const errors = build.exit && errorsOf(build.exit)
    if (
      rollback !== undefined &&
      (build.exit === undefined ? watch.isUnderWay : holds(errors, Cause.squash(rollback.cause)))
    ) {
      report(application, rollback.cause, rollback.since)
    }
    build.onExit((exit) => report(application, errorsOf(exit), rollback?.since))
    if (application.reason !== undefined) return build

    if (build.exit !== undefined) {
      application.fail(undefined, asFailure(build.exit.cause, "The application's Layer"))
    } else {
      const late = stillStarting(application)
      const message = `The application did not start within ${application.limits.start} ms: it was waiting for`
      application.fail(late.at(-1), Cause.fail(new Cause.TimeoutError(`${message} ${late.join(", ") || unnamedLayer}`)))
    }
    return build
  })
