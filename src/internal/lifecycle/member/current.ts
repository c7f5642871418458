/**
 * Finds the application and the member that a fiber runs in.
 */
import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import type { AnyFiber } from "../../shared/fiber.ts"
import { ApplicationKey } from "../application/application.ts"
import type { Lifecycle } from "../model.ts"
import { type Application, CurrentMember, type Member } from "./member.ts"

export const CurrentApplication = ApplicationKey as Context.Key<Lifecycle, Application>

/** Runs `use` with the current application. Without one, it is a defect that names `caller`. */
export const withApplication = <A, E, R>(
  caller: string,
  use: (application: Application, context: Context.Context<never>) => Effect.Effect<A, E, R>
): Effect.Effect<A, E, R | Lifecycle> =>
  Effect.withFiber(({ context }) => {
    const application = Context.getOrUndefined(context, CurrentApplication)
    if (application !== undefined) return use(application, context)
    const advice = "run it inside Lifecycle.run, Lifecycle.use, Lifecycle.layer or Actor.run"
    return Effect.die(new Error(`${caller} needs a Lifecycle: ${advice}`))
  })

/** Work that runs in the context of the member `outside`, or of none, although it is `member` that waits for it. */
const WaitedForBy = Context.Reference<{ readonly member: Member; readonly outside: Member | undefined } | undefined>(
  "effect-ensemble/WaitedForBy",
  { defaultValue: () => undefined }
)

/** Gives `context` with one difference: the stacks of its fibers are shown under the current member. */
export const withCurrentStacks = <R>(context: Context.Context<R>): Effect.Effect<Context.Context<R>> =>
  Effect.withFiber((fiber) => {
    const member = fiber.getRef(CurrentMember)
    const outside = Context.get(context, CurrentMember)
    return Effect.succeed(member === undefined ? context : Context.add(context, WaitedForBy, { member, outside }))
  })

/** The member of `application` that a fiber works for. An application inside a member is part of that member. */
export const memberOf = (application: Application, fiber: AnyFiber): Member | undefined => {
  let member = fiber.getRef(CurrentMember)
  const waiter = fiber.getRef(WaitedForBy)
  if (waiter !== undefined && waiter.outside === member) member = waiter.member
  while (member !== undefined && member.application !== application) {
    member = Context.get(member.application.context, CurrentMember)
  }
  return member
}

/** Adds to the count of work that the current member had to cut off, which its entry in the Report shows. */
export const reportCut = (count: number): Effect.Effect<void> =>
  Effect.withFiber((fiber) => Effect.sync(() => fiber.getRef(CurrentMember)?.history.countCut(count)))
