/**
 * How every member ends: it is asked, then forced, then cut off, and at last abandoned.
 */
import * as Effect from "effect/Effect"
import type * as Exit from "effect/Exit"
import type { Reason } from "../../Lifecycle.ts"
import { lateness } from "./application.ts"
import type { AnyCause } from "../shared/causes.ts"
import { Flag, settle, wait } from "../shared/flag.ts"
import type { Job } from "../shared/job.ts"
import type { Member } from "./member.ts"
import * as metrics from "./metrics.ts"

/** One stretch of a member's life, from a start to an end. The member's own fiber follows these flags. */
export class Tenure {
  readonly ready: Flag = new Flag()
  /** Set just before `asked`, or as it ends by itself. */
  readonly leaving: Flag = new Flag()
  readonly asked: Flag = new Flag()
  /** Its time for work in flight is up. */
  readonly forced: Flag = new Flag()
  /** Its time for cleaning up is up. */
  readonly cut: Flag = new Flag()
  /** All of its work and finalizers have ended. */
  readonly ended: Flag = new Flag()
  /** It has ended or was abandoned: what it depends on may close. */
  readonly over: Flag = new Flag()
  /** What `forkChore` has under way. */
  chores: Set<Job> | undefined
  /** Why it was asked to stop. */
  reason: Reason | undefined
  /** Why it never became ready. */
  startFailure: AnyCause | undefined
  /** The first thing that went wrong as it ended. */
  problem: AnyCause | undefined

  /** Called by the member's fiber as its last step. */
  end(): void {
    const isRetiring = this.reason !== undefined
    this.leaving.set()
    this.ended.set()
    if (!isRetiring) this.over.set()
  }
}

/** In milliseconds from the request to stop. */
export interface Patience {
  /** Until it is forced. */
  readonly grace: number
  /** Until it is cut off, whatever the phase. */
  readonly limit: number
}

const holdToLimits = Effect.fnUntraced(function* (member: Member, tenure: Tenure, patience: Patience) {
  const { application } = member
  const { forcing } = application.reached
  const { ended } = tenure
  const began = application.now()
  const until = (time: number): number => Math.min(time, began + patience.limit) - application.now()

  application.remind([ended, tenure.over], () => `${member.path} to stop`)
  yield* wait([ended, tenure.forced, forcing], until(began + patience.grace))
  if (ended.isSet) return
  tenure.forced.set()

  // A group only waits for its actors, and each of those is a step of its own.
  const share = member.kind === "group" ? 1 : 0.5
  const stepEnd = member.kind === "group" ? Infinity : application.now() + application.limits.forcing * share
  yield* wait([ended, forcing], until(stepEnd))
  if (forcing.isSet) {
    yield* wait([ended, application.expired], Math.min(until(stepEnd), application.timeLeft() * share))
  }
  if (ended.isSet) return
  tenure.cut.set()
  yield* settle(ended)
})

/** Reports work that is left running. No stop is clean until it has `ended`. */
const abandon = (member: Member, subject: string, ended: Flag): void => {
  const { strays } = member.application
  const problem = lateness(member.path, "abandoned", subject)
  member.problem(problem)
  strays.add(problem)
  ended.on(() => strays.delete(problem))
}

/** Interrupts a member's chores and waits for them, for half of a step at most: its own cleanup is still to come. */
export function* endChores(member: Member, tenure: Tenure, limit: number = Infinity): Effect.gen.Return<void> {
  tenure.leaving.set()
  if (tenure.chores === undefined || tenure.chores.size === 0) return
  const { application } = member
  const { done } = member.fork(Effect.forEach([...tenure.chores], (job) => wait([job.done])))
  const cleanup = application.reached.forcing.isSet ? application.timeLeft() : application.limits.forcing
  application.remind([done, tenure.asked, tenure.over], () => `a hook of ${member.path}`)
  yield* wait([done, application.expired], Math.min(limit / 2, cleanup / 4))
  if (!done.isSet) abandon(member, `A hook of ${member.path}`, done)
}

export const retire: (member: Member, tenure: Tenure, patience: Patience) => Effect.Effect<void> = Effect.fnUntraced(
  function* (member, tenure, patience) {
    const { application } = member
    const began = application.now()
    application.retiring.add(member)
    application.retiringChanged.fire()
    tenure.leaving.set()
    tenure.asked.set()
    if (!tenure.ended.isSet) yield* holdToLimits(member, tenure, patience)

    if (!tenure.ended.isSet) {
      member.state = "abandoned"
      abandon(member, member.path, tenure.ended)
      // What would have stopped the members inside it is stuck.
      if (member.kind !== "subsystem") yield* stopInReverse([...(member.children ?? [])], tenure.reason!)
    }
    member.stopMillis = application.now() - began
    member.measure(metrics.timeToStop, member.stopMillis)
    application.retiring.delete(member)
    tenure.over.set()
    application.retiringChanged.fire()
  }
)

export const awaitOver = (tenures: ReadonlyArray<Tenure | undefined>): Effect.Effect<void> =>
  Effect.forEach(tenures, (tenure) => (tenure === undefined ? Effect.void : wait([tenure.over])), { discard: true })

/** Stops members that no Scope will: the last first, and neighbours of one cohort together. */
export const stopInReverse = (members: ReadonlyArray<Member>, reason: Reason): Effect.Effect<void> => {
  const stages: Array<Array<Member>> = []
  for (const member of members) {
    if (stages.at(-1)?.[0].cohort === member.cohort) stages.at(-1)!.push(member)
    else stages.push([member])
  }
  return Effect.forEach(stages.toReversed(), (stage) => awaitOver(stage.map((member) => member.stop(reason))), {
    discard: true
  })
}

/** The finalizer of the Scope that these members live in. */
export const dismiss = (members: ReadonlyArray<Member>, exit: Exit.Exit<unknown, unknown>): Effect.Effect<void> =>
  Effect.suspend(() => {
    for (const member of members) {
      member.isDismissed = true
      if (member.application.phase === "running") member.optional = true
    }
    const over = awaitOver(members.map((member) => member.stop(member.reasonFor(exit))))
    return Effect.map(over, () => members.forEach((member) => member.release()))
  })
