/**
 * The commands `pause` and `resume`: a member's own hook, and for a group those of its actors.
 */
import * as Cause from "effect/Cause"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import { failed, type Outcome, refusal, timedOut, wrongState } from "./eligibility.ts"
import { wait } from "../shared/flag.ts"
import type { Member, Toggle } from "./member.ts"

/** Runs the member's own hook. */
export const runHook = (command: Toggle, member: Member, millis: number = member.pauseTimeout): Outcome => {
  const { application, path } = member
  const { leaving } = member.tenure!
  member.busy = command
  const job = member.forkChore(member.hook(command)!)
  return wait([job.done, leaving], millis).pipe(
    Effect.flatMap((inTime) => {
      const exit = job.exit
      if (exit?._tag === "Failure" && !(leaving.isSet && Cause.hasInterruptsOnly(exit.cause))) {
        member.warn(exit.cause, `The ${command} hook of ${path} failed`)
        return failed(command, member, exit.cause)
      }
      if (!inTime) return timedOut(command, member)
      if (leaving.isSet) return Effect.fail(wrongState(member, command))
      member.paused = command === "pause"
      application.events.publish({ _tag: member.paused ? "Paused" : "Resumed", at: application.date(), path })
      return Effect.void
    }),
    Effect.ensuring(
      Effect.sync(() => {
        job.interrupt()
        // A hook that outlasts its interruption keeps the member busy.
        job.done.on(() => {
          if (member.busy === command) member.busy = undefined
          member.updateHold?.()
        })
      })
    )
  )
}

/** A member that is down takes any command for later, unless the application is stopping or it has one in hand. */
const refusalEvenIfDown = (member: Member, command: Toggle): Outcome | undefined => {
  const refused = refusal(member, command)
  const isOnlyStopping = member.busy === undefined && member.application.reason === undefined
  return refused === undefined || isOnlyStopping ? undefined : Effect.fail(refused)
}

/** The member's own part: now, or when it is next ready. */
const own = (command: Toggle, member: Member, millis: number | undefined): Outcome => {
  if (member.state !== "running") {
    member.defer!(command)
    return Effect.void
  }
  return member.paused === (command === "pause") ? Effect.void : runHook(command, member, millis)
}

/** Each actor has the whole timeout, and one that fails does not hold back the rest. The first error is the result. */
const passOn = (command: Toggle, group: Member, millis: number | undefined): Outcome => {
  const actors = group.actors.filter((actor) => actor.hook(command) !== undefined)
  const one = (actor: Member): Outcome => refusalEvenIfDown(actor, command) ?? toggle(command, actor, millis)
  // A group that is down may become ready meanwhile, and be busy with its own hook.
  const isUp = group.state === "running"
  if (isUp) group.busy = command
  return Effect.forEach(command === "pause" ? actors.toReversed() : actors, (actor) =>
    Effect.exit(Effect.suspend(() => one(actor)))
  ).pipe(
    Effect.flatMap((exits) => {
      if (isUp) group.busy = undefined
      return exits.find(Exit.isFailure) ?? Effect.void
    })
  )
}

/** Carries out a command that the member can take. A group pauses after its actors, and resumes before them. */
export const toggle = (command: Toggle, member: Member, millis: number | undefined): Outcome => {
  if (member.kind !== "group") return own(command, member, millis)
  const [first, second] = command === "pause" ? [passOn, own] : [own, passOn]
  return Effect.flatMap(
    first(command, member, millis),
    () => refusalEvenIfDown(member, command) ?? second(command, member, millis)
  )
}
