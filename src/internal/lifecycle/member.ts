/**
 * What subsystems and actors have in common: a place in the application, a record, and one way to be stopped.
 */
import * as Cause from "effect/Cause"
import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import type * as Exit from "effect/Exit"
import * as Metric from "effect/Metric"
import * as References from "effect/References"
import type { Availability, Ending, Problem, Reason, Run, State } from "../../Lifecycle.ts"
import { CurrentPath, join } from "../shared/path.ts"
import { type Application, InsideLayers, logProblem } from "./application.ts"
import type { AnyCause } from "../shared/causes.ts"
import { Job } from "../shared/job.ts"
import * as metrics from "./metrics.ts"
import { type Patience, retire, Tenure } from "./tenure.ts"

/** How many runs, warnings and unreported problems a member remembers. */
const memory = 16

const remember = <A>(list: Array<A>, item: A): void => {
  if (list.push(item) > memory) list.shift()
}

export const CurrentMember = Context.Reference<Member | undefined>("effect-ensemble/CurrentMember", {
  defaultValue: () => undefined
})

/** Adds to the count of work that the current member had to cut off, which its entry in the Report shows. */
export const reportCut = (count: number): Effect.Effect<void> =>
  Effect.withFiber((fiber) => {
    const member = fiber.getRef(CurrentMember)
    if (member !== undefined) member.cut += count
    return Effect.void
  })

export const pathIn = (context: Context.Context<never>, name: string): string =>
  join(Context.get(context, CurrentPath), name)

export type Toggle = "pause" | "resume"

export abstract class Member {
  abstract readonly kind: "subsystem" | "actor" | "group"
  protected abstract readonly patience: Patience

  readonly application: Application
  readonly path: string
  /** The member in whose bootstrap or body this one was made. */
  readonly parent: Member | undefined
  /** The group that starts and stops it. */
  readonly group: Member | undefined
  readonly context: Context.Context<never>
  /** The members whose `parent` it is. */
  children: Set<Member> | undefined
  /** A group's actors, in their listed order. */
  readonly actors: ReadonlyArray<Member> = []
  /** Whether it was made after the application's start. Such members come and go. */
  private readonly isLate: boolean
  /** Its path, but late members share a label, so that the series stay few. */
  readonly label: string

  /** The current or last stretch from a start to an end. */
  tenure: Tenure | undefined
  state: Exclude<State, "paused"> = "idle"
  paused = false
  /** The command that it is carrying out. */
  busy: string | undefined
  /** True while readiness does not depend on it: it is not meant to run, or is a late member that comes or goes. */
  optional = true
  /** What it says of itself while it runs or waits for its next run. */
  availability: Availability = "available"
  /** What it shares with the members that it stops together with. */
  cohort: unknown = this
  /** Set when its Scope begins to close. From then on it does not start. */
  isDismissed = false
  /** Set when its Scope has closed. It stays listed for the Report, but its path is free. */
  released = false

  restarts = 0
  cut = 0
  nextRunAt: number | undefined
  ending: Ending = "skipped"
  lastFailure: AnyCause | undefined
  startedAt: number | undefined
  startMillis: number | undefined
  stopMillis: number | undefined
  readonly history: Array<Run> = []
  readonly warnings: Array<unknown> = []
  warningCount = 0
  /** Problems from before the stop. They join the result if this member goes on to end the application. */
  readonly unreported: Array<Problem> = []
  private runBegan = 0

  constructor(application: Application, context: Context.Context<never>, name: string, group?: Member) {
    const parent = Context.get(context, CurrentMember)
    this.application = application
    this.path = pathIn(context, name)
    this.parent = parent?.application === application ? parent : undefined
    this.group = group
    this.isLate = application.phase !== "starting"
    this.label = this.isLate ? sharedLabel(this.parent?.label ?? "") : this.path
    this.context = context.pipe(
      Context.add(CurrentMember, this),
      Context.add(CurrentPath, this.path),
      Context.add(References.CurrentLogAnnotations, {
        ...Context.get(context, References.CurrentLogAnnotations),
        path: this.path
      })
    )
  }

  /** What the command runs for the member itself, or `undefined` if it cannot do that. */
  abstract hook(command: Toggle): Effect.Effect<unknown, unknown, unknown> | undefined
  /** Has it run its own hook when it is next ready. */
  defer?(command: Toggle): void
  /** Lets it take work, or keeps it from that, by whether it is paused or is to be. */
  updateHold?(): void
  /** Called as it becomes ready, before anyone who waits for that. */
  protected onReady?(): void
  /** Starts it, unless it is running. Absent where a stop is final. */
  start?(): Tenure
  /** Whether something is there to supervise it, were it started. */
  canStart?(): boolean
  /** Tells it that the stop is coming. */
  notify?(): void
  /** Begins to bring `availability` up to date, and gives the wait for that. */
  check?(): Effect.Effect<void> | undefined

  /** The limit on `pause` and `resume`, in milliseconds, where the command gives none. */
  get pauseTimeout(): number {
    return Infinity
  }

  get availabilityWhenPaused(): Availability {
    return "unavailable"
  }

  /** Whether `resume` has something to undo. */
  get isAnyPaused(): boolean {
    return this.paused
  }

  get isActive(): boolean {
    return this.tenure !== undefined && !this.tenure.over.isSet
  }

  /** Whether `other` is this member, or was made inside it. */
  contains(other: Member | undefined): boolean {
    return other !== undefined && (other === this || this.contains(other.parent))
  }

  fork<A>(work: Effect.Effect<A, unknown, unknown>): Job<A> {
    return new Job(this.context, work)
  }

  /** Forks a check, the hook of a command or a step of a Schedule, which a stop interrupts before it does anything else. */
  forkChore<A>(work: Effect.Effect<A, unknown, unknown>): Job<A> {
    const job = this.fork(work)
    const tenure = this.tenure!
    const interrupt = (): void => job.interrupt()
    tenure.leaving.on(interrupt)
    const chores = (tenure.chores ??= new Set()).add(job)
    job.done.on(() => {
      tenure.leaving.off(interrupt)
      chores.delete(job)
    })
    return job
  }

  traced<A, E, R>(span: string, work: Effect.Effect<A, E, R>): Effect.Effect<A, E, R> {
    return Effect.withSpan(work, span, { attributes: { path: this.path }, captureStackTrace: false })
  }

  register(): void {
    this.application.members.delete(this.path)
    this.application.members.set(this.path, this)
    if (this.parent !== undefined) (this.parent.children ??= new Set()).add(this)
  }

  release(): void {
    this.released = true
    for (const child of this.children ?? []) if (child.group === this) child.release()
    this.parent?.children?.delete(this)
    const { members, phase } = this.application
    if (phase !== "running") return
    if (members.get(this.path) === this) members.delete(this.path)
    if (Context.get(this.context, InsideLayers)) return
    for (const problem of this.unreported.splice(0)) remember(this.application.guestProblems, problem)
  }

  /** Asks it to end, and holds it to its limits. The tenure's `over` tells when that is done. */
  stop(reason: Reason): Tenure | undefined {
    const tenure = this.tenure
    if (tenure === undefined || tenure.over.isSet || tenure.reason !== undefined) return tenure
    tenure.reason = reason
    this.state = "stopping"
    if (this.isLate) this.optional = true
    this.fork(retire(this, tenure, this.patience))
    return tenure
  }

  /** The reason to give a member whose Scope is closing with `exit`. */
  reasonFor(exit: Exit.Exit<unknown, unknown>): Reason {
    if (this.application.reason !== undefined) return this.application.reason
    return exit._tag === "Failure" ? { _tag: "Failed", path: undefined } : { _tag: "Requested", label: undefined }
  }

  protected beginTenure(): Tenure {
    this.optional &&= this.isLate
    this.stopMillis = undefined
    this.ending = "stopped"
    return (this.tenure = new Tenure())
  }

  /** Records that a bootstrap, or one run of a body, begins. */
  beginRun(): void {
    this.state = "starting"
    this.availability = "available"
    this.startedAt = this.application.date()
    this.runBegan = this.application.now()
    this.ending = "stopped"
    this.tenure!.problem = undefined
    this.unreported.length = 0
    this.measure(metrics.starts, 1)
  }

  markReady(): void {
    if (this.state !== "starting") return
    this.state = "running"
    this.optional = false
    this.startMillis = this.application.now() - this.runBegan
    this.measure(metrics.timeToStart, this.startMillis)
    this.application.events.publish({ _tag: "Started", at: this.application.date(), path: this.path })
    this.fork(Effect.logDebug(`${this.path} has started`))
    this.onReady?.()
    this.tenure!.ready.set()
  }

  /** Records how a run ended. `failure` is the part of its Exit that counts against it. */
  endRun(exit: Exit.Exit<unknown, unknown>, failure: AnyCause | undefined): void {
    const at = this.application.date()
    remember(this.history, { startedAt: this.startedAt!, endedAt: at, exit })
    if (failure !== undefined) {
      this.lastFailure = failure
      this.measure(metrics.failures, 1)
    }
    this.application.events.publish({ _tag: "Ended", at, path: this.path, exit })
    this.fork(Effect.logDebug(`${this.path} has ended`))
  }

  measure(metric: Metric.Metric<number, unknown>, value: number): void {
    Metric.withAttributes(metric, { path: this.label }).updateUnsafe(value, this.application.context)
  }

  /** Records a side error, which is no failure. */
  note(error: unknown): void {
    remember(this.warnings, error)
    this.warningCount++
    this.application.events.publish({ _tag: "Warned", at: this.application.date(), path: this.path, error })
  }

  warn(cause: AnyCause, message: string): void {
    this.note(Cause.squash(cause))
    this.fork(Effect.logWarning(message, cause))
  }

  /** Records something that went wrong while it was ending. */
  problem(problem: Problem): void {
    if (this.ending !== "abandoned") this.ending = problem.kind
    this.lastFailure = problem.cause
    if (this.tenure !== undefined) this.tenure.problem ??= problem.cause
    for (let { group } = this as Member; group !== undefined; group = group.group) {
      if (group.tenure?.reason !== undefined) group.tenure.problem ??= problem.cause
    }
    this.fork(logProblem(problem))
    if (this.application.phase !== "running") this.application.problems.push(problem)
    else remember(outermost(this).unreported, problem)
  }

  failed(cause: AnyCause): void {
    this.problem({ path: this.path, kind: "failed", cause })
  }
}

const sharedLabel = (parent: string): string => (parent.endsWith("*") ? parent : join(parent, "*"))

const outermost = (member: Member): Member => (member.group === undefined ? member : outermost(member.group))

/** The first of these members whose path another one has. */
export const findDuplicate = (application: Application, members: ReadonlyArray<Member>): Member | undefined => {
  const seen = new Set<string>()
  return members.find(
    ({ path }) => application.members.get(path)?.released === false || seen.size === seen.add(path).size
  )
}

/** Lists the members of a Layer. Once the drain has begun, no further Layer's members start. */
export const enrol = (application: Application, members: ReadonlyArray<Member>): Effect.Effect<never> | undefined => {
  if (application.reached.draining.isSet) return Effect.interrupt
  const duplicate = findDuplicate(application, members)
  if (duplicate !== undefined) {
    const advice = "rename one, or define the Layer once and use that value in both places"
    return Effect.die(new Error(`Two members have the path "${duplicate.path}": ${advice}`))
  }
  for (const member of members) member.register()
  return undefined
}
