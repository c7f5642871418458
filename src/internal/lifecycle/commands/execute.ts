/**
 * Carries out one command on one member.
 */
import * as Effect from "effect/Effect"
import type { Command } from "../model.ts"
import { failed, isPossible, type CommandEffect, refusal, answerAtOnce, timedOut, wrongState } from "./eligibility.ts"
import { commandError } from "../errors.ts"
import { Flag, wait } from "../../shared/flag.ts"
import type { Member } from "../member/member.ts"
import { stopMember } from "../member/stopping.ts"
import { toggle } from "./pausing.ts"
import type { Activation } from "../member/activation.ts"

/** Waits until a member that has been started is ready. */
export const awaitReady = (
  command: Command | "spawn",
  member: Member,
  activation: Activation,
  millis?: number
): CommandEffect =>
  Effect.flatMap(wait([activation.ready, activation.over], millis), (inTime) => {
    if (!inTime) return timedOut(command, member)
    if (activation.ready.isSet) return Effect.void
    if (activation.startFailure !== undefined) return failed(command, member, activation.startFailure)
    const reason = member.application.reason === undefined ? "WrongState" : "ShuttingDown"
    return Effect.fail(commandError(command, member.path, reason, "it was stopped before it was ready"))
  })

const stop = (command: Command, member: Member, millis: number): CommandEffect => {
  const wasActive = member.isActive
  const activation = stopMember(member, { _tag: "Requested", label: command })
  if (!wasActive || activation === undefined) return Effect.void
  return Effect.flatMap(wait([activation.over], millis), (inTime) => {
    if (!inTime) return timedOut(command, member)
    return activation.problem === undefined ? Effect.void : failed(command, member, activation.problem)
  })
}

/** The new run follows the old one whenever that ends, even if the command has timed out by then. */
const restart = (member: Member, millis: number): CommandEffect => {
  const { application } = member
  const deadline = application.now() + millis
  const stopped = new Flag()
  let next: Activation | undefined
  const startAgain = (): void => {
    member.state.endCommand("restart")
    if (application.reason === undefined && isPossible(member, "start")) next = member.start!()
    stopped.set()
  }
  member.state.beginCommand("restart")
  const wasActive = member.isActive
  const activation = stopMember(member, { _tag: "Requested", label: "restart" })
  if (activation === undefined) startAgain()
  // On a fresh stack, since the new run may ask for a restart at once.
  else activation.over.on(() => application.fork(Effect.yieldNow).done.on(startAgain))
  return Effect.flatMap(wait([stopped], millis), (inTime) => {
    if (!inTime) return timedOut("restart", member)
    if (next === undefined) return Effect.fail(refusal(member, "restart") ?? wrongState(member, "restart"))
    const ready = awaitReady("restart", member, next, deadline - application.now())
    const problem = wasActive ? activation?.problem : undefined
    return problem === undefined ? ready : Effect.andThen(ready, failed("restart", member, problem))
  })
}

export const execute = (command: Command, member: Member, timeout?: number): CommandEffect =>
  Effect.uninterruptibleMask((restore) =>
    Effect.suspend(() => {
      const outcome = answerAtOnce(command, member)
      if (outcome !== undefined) return outcome
      switch (command) {
        case "start":
          return restore(awaitReady(command, member, member.start!(), timeout))
        case "stop":
          return restore(stop(command, member, timeout ?? Infinity))
        case "restart":
          return restore(restart(member, timeout ?? Infinity))
        default:
          return toggle(command, member, timeout)
      }
    })
  )
