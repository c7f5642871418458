/**
 * Takes each request to stop to the applications of a process, or else to its main fiber, and sees that none is lost.
 * It also keeps what the exit code needs to know of how the applications ended.
 */
import * as Context from "effect/Context"
import type { Call, Host, Hosted, Outcome } from "../lifecycle/host.ts"
import type { Reason } from "../lifecycle/model.ts"
import type { AnyCause } from "../shared/causes.ts"

/** The program around the applications. */
export interface MainFiber {
  readonly id: number
  /** A request has found no application to take it. */
  readonly takeRequest: (isFirst: boolean) => void
  /** The program cannot go on. */
  readonly interrupt: () => void
  /** The program should end, but may not know it. It gets a moment to do so by itself. */
  readonly interruptSoon: () => void
}

/**
 * - `"mounted"`: a `Lifecycle.layer` in use. Requests go to the main fiber, whose interruption closes it.
 * - `"listening"`: requests go to it.
 * - `"forked"`: it listens, but is a `use` in another fiber, whose interruption may never reach the main one.
 * - `"owing"`: it listens, and has taken a request that its result will not pass on to the program.
 */
type Role = "mounted" | "listening" | "forked" | "owing"

export class Stops implements Host {
  /** The first request from outside the process. */
  request: Reason | undefined
  /** Whether an application had to force or abandon anything. */
  hasForced = false
  /** The first failure of an application that no caller got. */
  unreturned: AnyCause | undefined
  /** Whether an application has begun that the program waits for. */
  hasRunApplication = false
  /** What stops an application that starts later. */
  private held: Reason | undefined
  private readonly roles = new Map<Hosted, Role>()
  private readonly main: MainFiber | undefined

  /** No request goes to an application inside another. But if it is a `Lifecycle.layer`, its failure has no other way out. */
  readonly nested: Host = {
    starting: (application, { form }) => {
      if (form === "layer") this.roles.set(application, "mounted")
    },
    leaving: (application) => this.roles.delete(application),
    stopped: (application, { unreturned }) => this.stopped(application, { forced: false, unreturned }),
    get nested() {
      return this
    }
  }

  constructor(main?: MainFiber) {
    this.main = main
  }

  /** Whether the process, or an application in it, has begun to stop. */
  get isUnderWay(): boolean {
    return this.held !== undefined || [...this.roles.keys()].some(({ reason }) => reason !== undefined)
  }

  /** The first request begins the stop, and hurries none that is under way. Each further one skips a phase. */
  receive(reason: Reason): void {
    const isFirst = this.request === undefined
    this.request ??= reason
    this.held ??= reason
    const applications = this.listening()
    if (applications.length === 0) this.main?.takeRequest(isFirst)
    for (const application of applications) {
      if (this.roles.get(application) === "forked") this.roles.set(application, "owing")
      if (application.reason === undefined) application.requestStop(reason)
      else if (isFirst) this.roles.set(application, "owing")
      else application.skipPhase()
    }
  }

  /** Stops the applications because of an uncaught error. False if there is none to report it. */
  failUncaught(error: unknown): boolean {
    this.held ??= { _tag: "Requested", label: "after an uncaught error" }
    const applications = this.listening()
    for (const application of applications) {
      this.roles.set(application, "owing")
      application.failUncaught(error)
    }
    return applications.length > 0
  }

  starting(application: Hosted, { fiberId, form, isCleanup }: Call): void {
    this.hasRunApplication ||= form !== "layer"
    // A finalizer is part of the stop, and what it flushes must not be skipped.
    const held = isCleanup ? undefined : this.held
    const isForked = form === "use" && fiberId !== this.main?.id
    const role = form === "layer" ? "mounted" : isForked ? "forked" : "listening"
    this.roles.set(application, held !== undefined ? "owing" : role)
    if (held !== undefined) application.requestStop(held)
  }

  leaving(application: Hosted): void {
    this.hasRunApplication = true
    if (this.roles.get(application) === "mounted") this.roles.set(application, "listening")
  }

  stopped(application: Hosted, { forced, unreturned }: Outcome): void {
    const role = this.roles.get(application)
    this.roles.delete(application)
    this.hasForced ||= forced
    this.unreturned ??= unreturned
    if (role === "mounted" && unreturned !== undefined) this.main?.interrupt()
    if (role === "owing") this.main?.interruptSoon()
  }

  private listening(): Array<Hosted> {
    return [...this.roles].flatMap(([application, role]) => (role === "mounted" ? [] : [application]))
  }
}

/** For a request to stop that is no signal. There is none outside `runMain` and `layerTest`. */
export const CurrentStops = Context.Reference<Stops | undefined>("effect-ensemble/Signals/Stops", {
  defaultValue: () => undefined
})
