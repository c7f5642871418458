/**
 * The commands `pause` and `resume`: a member's own hook, and for a group those of its actors.
 */
import * as Cause from "effect/Cause"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import { wait } from "../../shared/flag.ts"
import type { Member } from "../member/member.ts"
import type { Toggle } from "../member/pause.ts"
import { type CommandEffect, failed, refusal, timedOut, wrongState } from "./eligibility.ts"

/** Runs the member's own hook, while it takes no work. */
const runHook = (command: Toggle, member: Member, millis: number = member.pauseTimeout): CommandEffect => {
  const { activation, application, path, pause, state } = member
  const hook = member.hook(command)
  if (activation === undefined || hook === undefined) return Effect.fail(wrongState(member, command))
  const { leaving } = activation
  const subject = `The ${command} hook of ${path}`
  state.beginCommand(command)
  const job = member.fork(Effect.andThen(pause.beginHook(command), hook))
  activation.addHook(job)
  return wait([job.done, leaving], millis).pipe(
    Effect.flatMap((inTime) => {
      const exit = job.exit
      if (exit === undefined) member.dropHook(job, subject)
      if (exit?._tag === "Failure" && !(leaving.isSet && Cause.hasInterruptsOnly(exit.cause))) {
        member.warn(exit.cause, `${subject} failed`)
        return failed(command, member, exit.cause)
      }
      if (!inTime) return timedOut(command, member)
      if (leaving.isSet) return Effect.fail(wrongState(member, command))
      pause.hookSucceeded(command)
      application.events.publish({ _tag: command === "pause" ? "Paused" : "Resumed", at: application.date(), path })
      return Effect.void
    }),
    Effect.ensuring(
      // A hook that outlasts its interruption keeps the member busy.
      Effect.sync(() =>
        job.done.on(() => {
          state.endCommand(command)
          // A member that is leaving takes nothing more. Its next start opens the gate.
          if (!leaving.isSet) pause.endHook()
        })
      )
    )
  )
}

/** Runs the hook of a command that was left for when the member is ready. */
export const runOwedHook = (member: Member): void => {
  const command = member.pause.takeOwed()
  if (command === undefined) return
  const leaving = member.activation?.leaving
  // Nobody waits for this hook, so one that is cut short is still owed.
  member.fork(runHook(command, member)).onExit((exit) => {
    if (exit._tag === "Failure" && leaving?.isSet === true) member.pause.owe(command)
  })
}

/** A member that is down takes any command for later, unless the application is stopping or it has one in hand. */
const refusalEvenIfDown = (member: Member, command: Toggle): CommandEffect | undefined => {
  const refused = refusal(member, command)
  const isOnlyStopping = member.state.command === undefined && member.application.reason === undefined
  return refused === undefined || isOnlyStopping ? undefined : Effect.fail(refused)
}

/** The member's own part: now, or when it is next ready. */
const own = (command: Toggle, member: Member, millis: number | undefined): CommandEffect => {
  if (member.state.stage !== "running") {
    member.pause.owe(command)
    return Effect.void
  }
  return member.pause.isPaused === (command === "pause") ? Effect.void : runHook(command, member, millis)
}

/** Each actor has the whole timeout, and one that fails does not hold back the rest. The first error is the result. */
const passOn = (command: Toggle, group: Member, millis: number | undefined): CommandEffect => {
  const actors = group.actors.filter((actor) => actor.hook(command) !== undefined)
  const one = (actor: Member): CommandEffect => refusalEvenIfDown(actor, command) ?? toggle(command, actor, millis)
  // A group that is down may become ready meanwhile, and be busy with its own hook.
  const isUp = group.state.stage === "running"
  if (isUp) group.state.beginCommand(command)
  return Effect.forEach(command === "pause" ? actors.toReversed() : actors, (actor) =>
    Effect.exit(Effect.suspend(() => one(actor)))
  ).pipe(
    Effect.flatMap((exits) => {
      if (isUp) group.state.endCommand(command)
      return exits.find(Exit.isFailure) ?? Effect.void
    })
  )
}

/** Carries out a command that the member can take. A group pauses after its actors, and resumes before them. */
export const toggle = (command: Toggle, member: Member, millis: number | undefined): CommandEffect => {
  if (member.kind !== "group") return own(command, member, millis)
  const [first, second] = command === "pause" ? [passOn, own] : [own, passOn]
  return Effect.flatMap(
    first(command, member, millis),
    () => refusalEvenIfDown(member, command) ?? second(command, member, millis)
  )
}
